"""Telling a spreadsheet's total or average from a person's row, in a file without ids."""

import re
from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flwr_mvu.study.reader.ids import ALSO_NAMES, SUMMARIES, TOTALS

_LAST_ROWS = 10


class _Row(NamedTuple):
    line: int
    label: str
    place: int
    cell: str


class Summaries:
    """Refuses a row that is labelled as a summary, or that ends the file and sums up the rest."""

    def __init__(self) -> None:
        self._labelled: deque[_Row] = deque(maxlen=1000)
        self._last: deque[_Row] = deque(maxlen=_LAST_ROWS)

    def note(self, line: int, label: str, place: int, cell: str) -> None:
        """Look at the value at `place`, whose row's first other text is `label`."""
        if (key := _summary_key(label)) is None:
            return
        if key in TOTALS:
            _refuse(line)
        self._last.append(_Row(line, key, place, cell))
        if key:
            self._labelled.append(self._last[-1])

    def check(self, values: np.ndarray) -> None:
        """Judge the noted rows, now that all values are known."""
        first = len(values) - len(self._last)
        ending = [row for place, row in enumerate(self._last, first) if row.place == place]
        people = values[: len(values) - len(ending)]
        categories = {row.label for row in self._labelled if row.place < len(people)}
        for row in ending:
            is_plain = row.label in SUMMARIES - categories
            if is_plain or _sums_up(row, values, people, ending=True):
                _refuse(row.line)
        start, total = 0, values.sum()
        for row in self._labelled:
            value = values[row.place]
            heads_the_file = row.place == 0 and len(values) > 2 and np.isclose(2 * value, total)
            is_subtotal = _sums_up(row, values, values[start : row.place], ending=False)
            if value and (heads_the_file or is_subtotal):
                _refuse(row.line)
            start = row.place + 1


@lru_cache(maxsize=4096)
def _summary_key(label: str) -> str | None:
    """Return a label in its plain form, if a summary might have it."""
    if label.isdigit():
        return None
    words = re.findall(r"[^\W\d_]+", label.casefold())
    is_known = any(word in SUMMARIES or word in ALSO_NAMES for word in words[:1] + words[-1:])
    return " ".join(words) if is_known or not label.strip(" -") else None


def _sums_up(row: _Row, values: np.ndarray, others: np.ndarray, ending: bool) -> bool:
    if len(others) < 2:
        return False
    statistics = [others.sum()]
    if ending:
        named = {"min": others.min(), "max": others.max(), "count": len(others), "n": len(others)}
        statistics = [named[row.label]] if row.label in named else [*statistics, others.mean()]
    decimals = len(found[1]) if (found := re.search(r"[.,](\d+)$", row.cell)) else 0
    return any(abs(values[row.place] - each) <= 0.5 * 10.0**-decimals for each in statistics)


def _refuse(line: int) -> None:
    raise ValueError(
        f"Line {line} looks like a total or an average, not a person. Remove it, or pass "
        "--all-rows if it is a person."
    )

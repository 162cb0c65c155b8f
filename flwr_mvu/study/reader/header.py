"""Which of a file's first rows is its header."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from flwr_mvu.queries.text_cells import key

HEADER_WITHIN = 200
"""Lines, where the settings do not name one."""


class TableHeader(NamedTuple):
    line: int
    last_line: int
    separator: str
    headings: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(text.strip()) for text in self.headings)

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.headings)


def find_header(rows: Sequence[TableHeader], name: str) -> TableHeader | None:
    """Return the first row with this heading that is no title. `rows` has each under any separator.

    A row with three filled cells is no title, so nothing below it plays a part. Without a name,
    return the widest of the first rows that holds no number.
    """
    rows = sorted(rows, key=lambda row: (row.line, -row.filled))
    if not name:
        wordy = [row for row in rows if not any(map(_starts_as_a_number, row.headings))]
        return max(wordy or rows, key=lambda row: row.filled, default=None)
    best = None
    for _, readings in groupby(rows, key=lambda row: row.line):
        line = [*readings]
        if best and (best.filled >= 3 or any(_is_a_row_of(best, row) for row in line)):
            break
        least = best.filled if best else 0
        best = next((row for row in line if row.filled > least and row.has(name)), best)
    return best


def _is_a_row_of(header: TableHeader, row: TableHeader) -> bool:
    """Tell whether a narrow header has a person's row here, so that it cannot be a title."""
    if row.separator != header.separator or row.line <= header.last_line:
        return False
    is_as_wide = len(row.headings) == len(header.headings) == header.filled > 1
    return is_as_wide or any(map(_starts_as_a_number, row.headings[:2]))


def _starts_as_a_number(text: str) -> bool:
    return text.strip(' "+-')[:1].isdigit()

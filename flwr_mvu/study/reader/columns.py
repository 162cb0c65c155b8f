"""A column as a study declares it, and its cells as numbers."""

import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from flwr_mvu.queries.text_cells import (
    AmbiguousCell,
    BadCell,
    Cell,
    is_missing,
    key,
    matcher,
    number,
    plain_number,
    truth,
)
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.rows import Vectorised
from flwr_mvu.study.reader.source import FileSettings, listed

_REMEMBERED = 2**14


@dataclass(frozen=True)
class DeclaredColumn:
    """It has public bounds, or else public `values`."""

    name: str
    low: float = 0.0
    high: float = 0.0
    values: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    """The codes that stand for a missing value."""
    combine: str = ""
    """How a person's rows become one."""

    @property
    def width(self) -> int:
        """The inputs that it gives a model, or the outputs that it needs as the label."""
        return len(self.values) if len(self.values) > 2 else 1


class Converter(dict[Cell, float]):
    """Turns cells into numbers, each distinct one once. A bad cell is NaN, and a finding.

    `of_plain` does to an array of plain numbers what `meaning` would do to their cells.
    """

    def __init__(
        self,
        name: str,
        meaning: Callable[[Cell], float],
        marks: str = "",
        of_plain: Callable[[Any], Any] | None = None,
    ) -> None:
        self._name, self._meaning, self._marks, self._of_plain = name, meaning, marks, of_plain
        self._bad: dict[Cell, tuple[str, str]] = {}

    def __missing__(self, cell: Cell) -> float:
        try:
            value = self._meaning(cell)
        except BadCell as error:
            value, kind = math.nan, f"A cell of {self._name!r} {error}."
            self._bad[cell] = kind, error.setting if isinstance(error, AmbiguousCell) else ""
        self[cell] = value
        return value

    def convert(self, cells: Sequence[Cell], lines: Sequence[int], findings: Findings) -> array:
        if len(self) > _REMEMBERED:
            self.clear()
            self._bad.clear()
        if isinstance(cells, Vectorised):
            values, seen = cells.numbers(self.__getitem__, self._marks, self._of_plain)
        else:
            values, seen = array("d", [*map(self.__getitem__, cells)]), cells  # type: ignore[assignment]
        if self._bad and not self._bad.keys().isdisjoint(seen):
            for line, cell in zip(lines, cells, strict=True):
                if fault := self._bad.get(cell):
                    findings.add(fault[0], line, cell, fault[1])
        return values


def converter_for(column: DeclaredColumn, source: FileSettings, marks: str) -> Converter:
    """A cell goes through the site's codes, then the codes for missing, then the site's units."""
    codes, (before, factor, after) = source.codes(column.name), source.units(column.name)
    missing = [*column.missing, *filter(None, listed(source["missing", column.name]))]
    missing_keys, missing_numbers = {*map(key, missing)}, {*map(plain_number, missing)}
    code_of, meanings = matcher([*codes], marks), [*codes.values()]
    read, read_declared = (_reader(column, each) for each in (marks, ""))

    def is_a_missing_code(cell: Cell, marks: str) -> bool:
        value = plain_number(cell, marks)
        return key(cell) in missing_keys if value is None else value in missing_numbers

    def meaning(cell: Cell) -> float:
        for part in cell[::-1] if isinstance(cell, tuple) else [cell]:
            if codes and (place := code_of(part)) is not None:
                meant = meanings[place]
                return math.nan if is_a_missing_code(meant, "") else read_declared(meant)
            if missing and is_a_missing_code(part, marks):
                return math.nan
        return read(cell) if column.values else (read(cell) + before) * factor + after

    def of_plain(values: Any) -> Any:
        converted = (values + before) * factor + after
        for code in missing_numbers - {None}:
            converted[values == code] = math.nan
        return converted

    return Converter(column.name, meaning, marks, None if column.values or codes else of_plain)


def _reader(column: DeclaredColumn, marks: str) -> Callable[[Cell], float]:
    """Return a function from a cell to its number, or to its place among the categories.

    Other words for yes and no count where the column is a yes and a no, or from 0 to 1. A value
    label comes before its code.
    """
    place_of, yes_or_no = matcher(column.values, marks), {}
    if not column.values and (column.low, column.high) == (0, 1):
        yes_or_no = {0.0: 0, 1.0: 1}
    elif len(column.values) == 2 and {*map(_truth_or_number, column.values)} == {0, 1}:
        yes_or_no = {_truth_or_number(v): place for place, v in enumerate(column.values)}
    unknown = f"is none of {', '.join(column.values):.200}. Mend it, or map it with codes"

    def read(cell: Cell) -> float:
        if isinstance(cell, tuple):
            code, label = cell
            is_meant = place_of(label) is not None or truth(label) in yes_or_no
            return read(label if is_meant or plain_number(label) is not None else code)
        if (place := place_of(cell) if column.values else None) is not None:
            return place
        if yes_or_no and (value := _truth_or_number(cell, marks)) in yes_or_no:
            return yes_or_no[value]
        if not column.values or is_missing(cell):
            return number(cell, marks)
        raise BadCell(unknown)

    return read


def _truth_or_number(cell: Cell, marks: str = "") -> Any:
    return plain_number(cell, marks) if (value := truth(cell)) is None else value

"""A column as a study declares it, and its cells as numbers."""

import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
from flwr_mvu.study.reader.dates import LENGTH_OF_TIME
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.labels import LabelledColumn
from flwr_mvu.study.reader.source import FileSettings, listed
from flwr_mvu.study.reader.stand_ins import MERGED, cause_of
from flwr_mvu.study.reader.typed_cells import Labels

_MAX_CELLS_REMEMBERED = 2**14


@dataclass(frozen=True)
class DeclaredColumn:
    """A column of a study: a number with public bounds, or else one of some public `values`."""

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
    """Turns the cells of the column `name` into numbers. A bad cell is NaN, and a finding.

    It is a dict that fills itself, so `meaning` is called once for each distinct cell. A finding
    quotes the cell's label, if `labels` has one.
    """

    def __init__(
        self, name: str, meaning: Callable[[Cell], float], labels: Labels | None = None
    ) -> None:
        self._name = name
        self._meaning = meaning
        self._labels = labels or {}
        self._faults: dict[Cell, tuple[str, str]] = {}

    def __missing__(self, cell: Cell) -> float:
        if cell == MERGED:  # Another person's cell decides this, so it counts as the blank it is.
            self._faults[cell] = (bad_cell_finding(self._name, cause_of(cell)), "")
            return self[""]
        try:
            value = self._meaning(cell)
        except BadCell as error:
            value = math.nan
            choice = error.setting if isinstance(error, AmbiguousCell) else ""
            self._faults[cell] = (bad_cell_finding(self._name, cause_of(cell) or error), choice)
        self[cell] = value
        return value

    def convert(self, cells: Sequence[Cell], lines: Sequence[int], findings: Findings) -> array:
        """Return each cell's number, and add a finding with its line for each bad one."""
        if len(self) > _MAX_CELLS_REMEMBERED:
            self.clear()
            self._faults.clear()
        values = array("d", list(map(self.__getitem__, cells)))
        if self._faults and not self._faults.keys().isdisjoint(cells):
            for line, cell in zip(lines, cells, strict=True):
                if cell in self._faults:
                    kind, choice = self._faults[cell]
                    findings.add(kind, line, self._labels.get(cell, cell), choice)
        return values


def bad_cell_finding(name: str, cause: object) -> str:
    """Return the kind of finding for a bad cell in a column."""
    return f"A cell of {name!r} {cause}."


def converter_for(
    column: DeclaredColumn, source: FileSettings, marks: str, labels: Labels | None = None
) -> Converter:
    """Return the converter of a column at this site, with its decimal `marks` and value `labels`.

    A cell goes through the site's codes, then the codes for missing, then the site's units.
    """
    coded = _coded_reader(column, source, marks)
    uncoded = _uncoded_reader(column, source, marks)
    if labels:
        bounds = None if column.values else (column.low, column.high)
        labelled = LabelledColumn(labels, coded, uncoded, bounds)
        return Converter(column.name, labelled.meaning, labels)

    def meaning(cell: Cell) -> float:
        value = coded(cell)
        return uncoded(cell) if value is None else value

    has_codes = column.missing or source["codes", column.name] or source["missing", column.name]
    return Converter(column.name, meaning if has_codes else uncoded)


def _coded_reader(
    column: DeclaredColumn, source: FileSettings, marks: str
) -> Callable[[Cell], float | None]:
    """Return a function from a cell to the value that a code gives it, or None if none does."""
    codes = source.codes(column.name)
    index_of_code = matcher(list(codes), marks)
    meanings_of_codes = list(codes.values())
    read_setting = _cell_reader(column, marks="")

    own_missing = [code for code in listed(source["missing", column.name]) if code]
    missing_codes = [*column.missing, *own_missing]
    missing_keys = set(map(key, missing_codes))
    missing_numbers = set(map(plain_number, missing_codes))

    def is_a_missing_code(cell: Cell, marks: str) -> bool:
        value = plain_number(cell, marks)
        return key(cell) in missing_keys if value is None else value in missing_numbers

    def read(cell: Cell) -> float | None:
        index = index_of_code(cell) if codes else None
        if index is not None:
            meant = meanings_of_codes[index]
            return math.nan if is_a_missing_code(meant, marks="") else read_setting(meant)
        return math.nan if missing_codes and is_a_missing_code(cell, marks) else None

    return read


def _uncoded_reader(
    column: DeclaredColumn, source: FileSettings, marks: str
) -> Callable[[Cell], float]:
    """Return a function from a cell to its value in the study's units."""
    read_cell = _cell_reader(column, marks)
    if column.values or not source["units", column.name]:
        return read_cell
    offset_before, factor, offset_after = source.units(column.name)

    def read(cell: Cell) -> float:
        converted = (read_cell(cell) + offset_before) * factor + offset_after
        return float(f"{converted:.15g}")  # Or a tenth of 61 would be more than 6.1.

    return read


def _cell_reader(column: DeclaredColumn, marks: str) -> Callable[[Cell], float]:
    """Return a function from a cell to its number, or to its index among the categories."""
    index_of = matcher(column.values, marks)
    yes_and_no = _values_of_yes_and_no(column)
    no_category = f"is none of {', '.join(column.values):.200}. Mend it, or map it with codes"
    no_unit = (
        f'is a length of time. Name its unit, as with durations.{column.name} = "hours in HEADING"'
    )

    def read(cell: Cell) -> float:
        if column.values:
            index = index_of(cell)
            if index is not None:
                return index
        if yes_and_no:
            answer = _truth_or_number(cell, marks)
            if answer in yes_and_no:
                return yes_and_no[answer]
        if column.values and not is_missing(cell):
            raise BadCell(no_category)
        if isinstance(cell, str) and ":" in cell and LENGTH_OF_TIME.fullmatch(cell.strip()):
            raise BadCell(no_unit)
        return number(cell, marks)

    return read


def _values_of_yes_and_no(column: DeclaredColumn) -> dict[float | None, int]:
    """Return the column's values for 1 and 0, if it is a yes and a no, or from 0 to 1."""
    if not column.values:
        return {0.0: 0, 1.0: 1} if (column.low, column.high) == (0, 1) else {}
    if len(column.values) != 2:
        return {}
    indices = {_truth_or_number(value): index for index, value in enumerate(column.values)}
    return indices if indices.keys() == {0, 1} else {}


def _truth_or_number(cell: Cell, marks: str = "") -> float | None:
    value = truth(cell)
    return plain_number(cell, marks) if value is None else value

"""Reading an app's table for private statistics, from a DataFrame or from rows that are dicts."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example import UnsupportedInputError
from flwr_mvu.per_example.datasets import distinct_rows, indexer
from flwr_mvu.per_example.persons import NO_ID, NOBODY, person_numbers, row_weights
from flwr_mvu.per_example.reading import ExampleSource, units_in_batch
from flwr_mvu.per_example.summing import BatchOutcome

_Cells = Mapping[str, Any]


class ColumnTable(NamedTuple):
    """The rows that could be read, by column."""

    cells_of: Callable[[str], Any]
    """From a column's name to its cells."""
    weights: np.ndarray
    """One for each row. Those of one example or person add up to at most 1."""


def read_table(
    data: Any, names: Collection[str], persons: Any, most_rows: int, outcome: BatchOutcome
) -> ColumnTable:
    """Return the columns with these names. A row that cannot be read is left out.

    Parameters
    ----------
    data : a DataFrame, or a sized and indexable collection of dicts
    names : collection of str
    persons : sequence or None
        The id of each row's person. With None, each row stands for itself.
    most_rows : int
        A longer table is refused.
    outcome : BatchOutcome
        It gets the rows that are left out.
    """
    get_row, app_code = indexer(data, ids=None)
    if len(data) > most_rows:
        raise UnsupportedInputError(f"Statistics take at most {most_rows:,} rows on one node.")
    numbers = None if persons is None else person_numbers(persons, len(data))

    if hasattr(data, "iloc"):
        _check_columns(data, names)
        positions = np.arange(len(data))
        cells_of = data.__getitem__
    else:
        source = _dict_source(data, get_row, app_code, names)
        rows = _read_rows(source, outcome)
        positions = np.array(list(rows), int)

        def cells_of(name: str) -> list[Any]:
            return [cells.get(name) for cells in rows.values()]

    if numbers is None:
        return ColumnTable(cells_of, weights=np.ones(len(positions)))
    numbers = numbers[positions]
    for row in positions[numbers == NOBODY].tolist():
        outcome.fail(row, ValueError(NO_ID))
    return ColumnTable(cells_of, row_weights(numbers))


def _check_columns(frame: Any, names: Collection[str]) -> None:
    columns = list(frame.columns)
    for name in names:
        if columns.count(name) != 1:
            raise UnsupportedInputError(f"The table needs exactly one column named {name!r:.100}.")


def _dict_source(
    data: Any, get_row: Callable[[int], Any], app_code: list[Any], names: Collection[str]
) -> ExampleSource:
    def read(row: int) -> _Cells:
        cells = get_row(row)
        if not isinstance(cells, Mapping):
            raise TypeError("A row must be a dict from column names to cells.")
        if not app_code:
            return cells
        return {name: _own_copy(cells[name]) for name in names if name in cells}

    return ExampleSource(distinct_rows(data, range(len(data))), read, app_code)


def _own_copy(cell: Any) -> Any:
    """Copy an array, as an app's data set may fill the same one again for the next row."""
    return np.asarray(cell).copy() if getattr(cell, "ndim", 0) else cell


def _read_rows(source: ExampleSource, outcome: BatchOutcome) -> dict[int, _Cells]:
    """Return the cells of each row that can be read, by its position."""
    rows: dict[int, _Cells] = {}
    if source.app_code:
        with units_in_batch(source, outcome) as units:
            for unit in units:
                rows.update(unit)
        return rows
    for row in source.rows:
        cells = outcome.attempt(row, source.read, row)
        if cells is not None:
            rows[row] = cells
    return rows

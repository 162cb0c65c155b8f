"""A table's columns, from a DataFrame or from rows that are dicts."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example import Unsuitable
from flwr_mvu.per_example.persons import NO_ID, NOBODY, person_numbers, row_weights
from flwr_mvu.per_example.reading import ExampleSource, distinct_rows, indexer, units_in_batch
from flwr_mvu.per_example.summing import BatchOutcome


class ColumnTable(NamedTuple):
    cells_of: Callable[[str], Any]
    weights: np.ndarray
    """Those of one example or person add up to at most 1."""


def read_table(
    data: Any, names: Collection[str], persons: Any, most_rows: int, outcome: BatchOutcome
) -> ColumnTable:
    """Return the columns with these names. A row that cannot be read is left out."""
    get, code = indexer(data, None)
    if len(data) > most_rows:
        raise Unsuitable(f"Statistics take at most {most_rows:,} rows on one node.")
    numbers = None if persons is None else person_numbers(persons, len(data))
    if hasattr(data, "iloc"):
        if missing := [name for name in names if list(data.columns).count(name) != 1]:
            raise Unsuitable(f"The table needs exactly one column named {missing[0]!r:.100}.")
        cells_of = data.__getitem__
    else:

        def read(row: int) -> Mapping[str, Any]:
            if not isinstance(cells := get(row), Mapping):
                raise TypeError("A row must be a dict from column names to cells.")
            return {name: _own(cells[name]) for name in names if name in cells} if code else cells

        source = ExampleSource(distinct_rows(data, range(len(data))), read, code, None)
        rows = _rows(source, outcome)
        numbers = None if numbers is None else numbers[list(rows)]

        def cells_of(name: str) -> list[Any]:
            return [cells.get(name) for cells in rows.values()]

    places = np.arange(len(data)) if hasattr(data, "iloc") else np.array(list(rows), int)
    if numbers is None:
        return ColumnTable(cells_of, np.ones(len(places)))
    for row in places[numbers == NOBODY].tolist():
        outcome.fail(row, ValueError(NO_ID))
    return ColumnTable(cells_of, row_weights(numbers))


def _own(cell: Any) -> Any:
    """An app's data set may fill the same array again for the next row."""
    return np.asarray(cell).copy() if getattr(cell, "ndim", 0) else cell


def _rows(source: ExampleSource, outcome: BatchOutcome) -> dict[int, Mapping[str, Any]]:
    if not source.code:
        read = ((row, outcome.attempt(row, source.read, row)) for row in source.rows)
        return {row: cells for row, cells in read if cells is not None}
    with units_in_batch(source, 0, 1, outcome) as units:
        return {row: cells for unit in units for row, cells in unit}

"""A Parquet file's cells, read with pyarrow."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from flwr_mvu.queries.text_cells import UNREADABLE, Cell
from flwr_mvu.study.reader.lines import check_size
from flwr_mvu.study.reader.stand_ins import NESTED, OWN_CALENDAR
from flwr_mvu.study.reader.typed_cells import (
    ROWS_IN_A_PIECE,
    SINGLE_PRECISION_BITS,
    Labels,
    as_cell,
    as_length_of_time,
    as_typed,
)

_STEPS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class ParquetFile:
    """A Parquet file, of which only the schema is read at first."""

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet, types

        self._path = path
        # In nanoseconds, Spark's timestamps would wrap around after the year 2262.
        self._file = parquet.ParquetFile(
            path, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )
        schema = self._file.schema_arrow
        self.headings: list[str] = schema.names
        self.row_count: int = self._file.metadata.num_rows
        self.labels: Mapping[str, Labels] = {}
        self.short_precisions = {
            field.name: SINGLE_PRECISION_BITS for field in schema if types.is_float32(field.type)
        }

    def batches(self, names: list[str], max_rows: int) -> Iterator[dict[str, list[Cell]]]:
        """Yield the cells of these columns, some rows at a time. The caller stops at `max_rows`."""
        metadata = self._file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_size(self._path, sum(group.total_byte_size for group in groups))
        for batch in self._file.iter_batches(ROWS_IN_A_PIECE, columns=names, use_threads=False):
            yield {
                field.name: _readable_cells(column, field)
                for field, column in zip(batch.schema, batch.columns, strict=True)
            }


def _readable_cells(column: Any, field: Any) -> list[Cell]:
    """Return a column's cells. One that fails is halved, so a bad cell costs that cell alone."""
    from pyarrow import ArrowInvalid

    try:
        return _cells(column, field)
    except (ArrowInvalid, OverflowError, UnicodeError):
        if len(column) == 1:
            return [UNREADABLE]
    half = len(column) // 2
    return _readable_cells(column[:half], field) + _readable_cells(column[half:], field)


def _cells(column: Any, field: Any) -> list[Cell]:
    import numpy as np
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if _holds_periods(field):
        return _in_place_of_each_value(column, OWN_CALENDAR)
    if types.is_nested(getattr(kind, "storage_type", kind)):
        return _in_place_of_each_value(column, NESTED)
    if types.is_float32(kind) or types.is_float16(kind):
        precision = np.float32 if types.is_float32(kind) else np.float16
        return [as_typed(value, precision) for value in column.to_pylist()]
    if types.is_decimal(kind):
        return [None if value is None else _decimal_cell(value) for value in column.to_pylist()]
    if types.is_duration(kind):
        second = _STEPS_IN_A_SECOND[kind.unit]
        lengths = column.cast(pyarrow.int64()).to_pylist()
        return [None if steps is None else as_length_of_time(steps / second) for steps in lengths]

    if types.is_timestamp(kind):  # Drop the time zone, which leaves UTC.
        column = column.cast(pyarrow.timestamp(kind.unit))
    if types.is_temporal(kind):
        column = column.cast(pyarrow.string())
    elif types.is_string(kind) or types.is_large_string(kind):  # It may hold stray bytes.
        column = column.cast(pyarrow.large_binary())
    return [as_cell(value) for value in column.to_pylist()]


def _holds_periods(field: Any) -> bool:
    """Return whether a column has the periods of pandas, which are stored as counts from 1970."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode("latin1")
    return getattr(field.type, "extension_name", unregistered) == "pandas.period"


def _in_place_of_each_value(column: Any, stand_in: str) -> list[Cell]:
    return [None if is_null else stand_in for is_null in column.is_null().to_pylist()]


def _decimal_cell(value: Decimal) -> Cell:
    """Return a decimal as a cell. A whole one keeps all its digits, as it may be an id."""
    return as_cell(int(value) if value == int(value) else float(value))

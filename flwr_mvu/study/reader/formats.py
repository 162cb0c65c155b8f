"""The formats that have types, each read by its library: Parquet, workbooks, SPSS, Stata and SAS.

`typed_table` runs in the helper process of `isolation`. Dates become ISO text here, as the
libraries would fail on a whole column for one impossible date.
"""

import datetime
import math
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from flwr_mvu.queries.text_cells import UNREADABLE, Cell, key, text_of
from flwr_mvu.study.reader.header import HEADER_WITHIN, TableHeader, find_header
from flwr_mvu.study.reader.limits import check_shape
from flwr_mvu.study.reader.lines import (
    STRAY_BYTES,
    ZIP_SIGNATURE,
    check_size,
    is_stateless,
    naming_damage,
)
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.source import FileSettings

_ROWS_IN_A_PIECE = 2**13
_FIRST_INEXACT_INTEGER = 10**15
_SIGNATURE_BYTES = 64
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "excel": rb"\xd0\xcf\x11\xe0",
    "spss": rb"\$FL[23]",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "sas": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
}
_LIBRARIES = {"parquet": "pyarrow", "excel": "python-calamine"}
_SAS_TRANSPORT_RECORD_BYTES = 80


class _TimeScale(NamedTuple):
    """How a statistics package counts time, in a variable with one of these display formats."""

    display_formats: str
    epoch: datetime.datetime
    seconds_in_a_step: float


_1582 = datetime.datetime(1582, 10, 14)
_1960 = datetime.datetime(1960, 1, 1)
_DAY = 24 * 3600
_TIME_SCALES = {
    "spss": [_TimeScale(r"[AEJS]?DATE|YMDHMS", _1582, 1)],
    "stata": [_TimeScale(r"%-?t[cC]", _1960, 1e-3), _TimeScale(r"%-?t?d", _1960, _DAY)],
    "sas": [
        _TimeScale(r"DATETIME|DATEAMPM|([BE]|IS)8601DT", _1960, 1),
        _TimeScale(r"(NL|WEEK|WORD)?DATE|DDMMYY|MMDDYY|YYMMDD|([BE]|IS)8601DA", _1960, _DAY),
    ],
}


def format_of(path: Path) -> str:
    """Return the file's format, as the setting `format` names it. Its first bytes decide."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    if start.startswith(ZIP_SIGNATURE):
        with naming_damage(path), zipfile.ZipFile(path) as archive:
            if any(re.match(r"xl/|content\.xml", name) for name in archive.namelist()):
                return "excel"
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return name
    return "csv"


def label_catalog(path: Path) -> Path | None:
    """Return the file in which SAS keeps a data set's value labels, if it has one."""
    if path.suffix.lower() != ".sas7bdat":
        return None
    candidates = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    return next((catalog for catalog in candidates if catalog.is_file()), None)


def as_cell(value: Any) -> Cell:
    """Return a library's value as text, a float or None.

    Cells that are equal must mean the same, so 1, 1.0 and True do not stay side by side.
    """
    if isinstance(value, str) or value is None:
        return value
    is_an_exact_integer = type(value) is int and abs(value) < _FIRST_INEXACT_INTEGER
    if isinstance(value, float) or is_an_exact_integer:
        return None if math.isnan(value) else value + 0.0  # The sum also turns -0.0 into 0.0.
    if isinstance(value, bytes):
        return value.decode(errors=STRAY_BYTES)
    return str(value)


def typed_table(
    source: FileSettings, heading: str, wanted: Collection[str] | None, max_rows: int
) -> Iterator[Any]:
    """Yield the header with the names of the sheets that have it, and then the pieces.

    The arguments are those of `open_table`.
    """
    file_format = format_of(source.path)
    try:
        if file_format == "excel":
            yield from _workbook_table(source, heading, max_rows)
        else:
            yield from _table_with_a_schema(source, file_format, wanted, max_rows)
    except ImportError:
        library = _LIBRARIES.get(file_format, "pyreadstat")
        raise ValueError(
            f'{source.path} needs {library}. Install that or "flwr-mvu[formats]", or save the '
            "table as CSV."
        ) from None


def _table_with_a_schema(
    source: FileSettings, file_format: str, wanted: Collection[str] | None, max_rows: int
) -> Iterator[Any]:
    path = source.path
    file = _ParquetFile(path) if file_format == "parquet" else _StatisticalFile(source, file_format)
    headings = file.headings
    yield TableHeader(line=0, last_line=0, separator="", headings=headings), []

    # The rows decide whether a limit is passed, so that is checked only after the header.
    check_size(path, path.stat().st_size)
    check_shape(path, file.row_count, len(headings), max_rows)
    names = [heading for heading in headings if wanted is None or key(heading) in wanted]
    rows_read = 0
    for columns in file.batches(names):
        first_line = rows_read + 1
        rows_read += len(columns[names[0]])
        check_shape(path, rows_read, len(headings), max_rows)
        lines = range(first_line, rows_read + 1)
        yield Piece(lines, [columns.get(heading, ()) for heading in headings])


def _workbook_table(source: FileSettings, heading: str, max_rows: int) -> Iterator[Any]:
    found = _sheets_with_a_header(source, heading, max_rows)
    if not found:
        raise ValueError(f"{source.path} has no sheet with a header.")
    fitting = [(sheet, header) for sheet, header in found if header.has(heading)] or found[:1]
    sheet_names = [sheet.name for sheet, _ in fitting]
    sheet, header = fitting[0]

    # The widest row sets a sheet's width, so the table is cut to its header's.
    filled = [index for index, text in enumerate(header.headings) if text] or [0]
    table_columns = slice(filled[0], filled[-1] + 1)
    yield header._replace(headings=header.headings[table_columns]), sheet_names

    rows = (row[table_columns] for row in islice(_sheet_rows(sheet), header.line, None))
    first_line = header.line + 1
    for batch in iter(lambda: list(islice(rows, _ROWS_IN_A_PIECE)), []):
        columns: list[Sequence[Cell]] = [
            list(map(as_cell, column)) for column in zip(*batch, strict=True)
        ]
        yield Piece(range(first_line, first_line + len(batch)), columns)
        first_line += len(batch)


def _sheets_with_a_header(
    source: FileSettings, heading: str, max_rows: int
) -> list[tuple[Any, TableHeader]]:
    from python_calamine import CalamineWorkbook

    _check_archive(source.path)
    with source.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    found = []
    for name in _names_of_possible_sheets(book, source):
        sheet = book.get_sheet_by_name(name)
        if sheet.end is None:
            continue
        last_row, last_column = sheet.end
        check_shape(source.path, last_row + 1, last_column + 1, max_rows)
        header = find_header(_first_rows(sheet, int(source["header"] or 0)), heading)
        if header is not None:
            found.append((sheet, header))
    return found


def _names_of_possible_sheets(book: Any, source: FileSettings) -> list[str]:
    """Return the sheet that the settings name, or else all that are visible."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not source["sheet"]:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if not any(sheet.name == source["sheet"] for sheet in sheets):
        raise ValueError(f"{source.path} has the sheets {book.sheet_names}. Set sheet to one.")
    return [source["sheet"]]


def _first_rows(sheet: Any, header_line: int) -> list[TableHeader]:
    """Return all that could be the header: the row in this line, or the first rows if it is 0."""
    first_rows = islice(_sheet_rows(sheet), header_line or HEADER_WITHIN)
    candidates = []
    for line, row in enumerate(first_rows, start=1):
        if header_line in (0, line):
            texts = [text_of(as_cell(value)) for value in row]
            candidates.append(TableHeader(line, last_line=line, separator="", headings=texts))
    return candidates


def _sheet_rows(sheet: Any) -> Iterator[list[Any]]:
    """Yield each row. The library fails on an impossible time, and then goes on below it."""
    rows = sheet.iter_rows()
    last_row, _ = sheet.end
    for _ in range(last_row + 1):
        try:
            row = next(rows)
        except StopIteration:
            return
        except (KeyboardInterrupt, MemoryError):
            raise
        except BaseException:  # A panic in Rust is no Exception.
            row = [UNREADABLE] * sheet.width
        yield row


def _check_archive(path: Path) -> None:
    """Refuse a workbook that is damaged, or that unpacks to too much.

    The sizes that it states are binding: zipfile stops at them, and then finds a wrong checksum.
    """
    if not zipfile.is_zipfile(path):
        return
    with naming_damage(path), zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        damaged_member = archive.testzip()
        if damaged_member:
            raise zipfile.BadZipFile(f"in {damaged_member!r}")


class _ParquetFile:
    """A Parquet file, of which only the schema is read at first."""

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        self._path = path
        self._file = parquet.ParquetFile(path)
        self.headings: list[str] = self._file.schema_arrow.names
        self.row_count: int = self._file.metadata.num_rows

    def batches(self, names: list[str]) -> Iterator[dict[str, list[Cell]]]:
        """Yield the cells of these columns, some rows at a time."""
        metadata = self._file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_size(self._path, sum(group.total_byte_size for group in groups))
        for batch in self._file.iter_batches(_ROWS_IN_A_PIECE, columns=names, use_threads=False):
            columns = map(_readable_arrow_cells, batch.columns)
            yield dict(zip(batch.schema.names, columns, strict=True))


def _readable_arrow_cells(column: Any) -> list[Cell]:
    """Return a column's cells. One that fails is halved, so a bad cell costs that cell alone."""
    from pyarrow import ArrowInvalid

    try:
        return _arrow_cells(column)
    except (ArrowInvalid, OverflowError, UnicodeError):
        if len(column) == 1:
            return [UNREADABLE]
    half = len(column) // 2
    return _readable_arrow_cells(column[:half]) + _readable_arrow_cells(column[half:])


def _arrow_cells(column: Any) -> list[Cell]:
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_nested(kind):
        return ["(a list)"] * len(column)
    if types.is_timestamp(kind):  # Drop the time zone, which leaves UTC.
        column = column.cast(pyarrow.timestamp(kind.unit))
    if types.is_temporal(kind):
        column = column.cast(pyarrow.string())
    elif types.is_float32(kind) or types.is_decimal(kind):  # As they are printed: 0.1 is 0.1.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif types.is_string(kind) or types.is_large_string(kind):  # It may hold stray bytes.
        column = column.cast(pyarrow.large_binary())
    return [as_cell(value) for value in column.to_pylist()]


class _StatisticalFile:
    """A file of SPSS, Stata or SAS. A value that it declares as missing is missing."""

    def __init__(self, source: FileSettings, file_format: str) -> None:
        self._path = str(source.path)
        self._read = _pyreadstat_function(source.path, file_format)
        self._time_scales = _TIME_SCALES[file_format]

        stated_encoding = source["encoding"] or None
        metadata = self._metadata(stated_encoding)
        self.headings = [str(name) for name in metadata.column_names]
        self.row_count: int = metadata.number_rows or 0
        self._display_formats = metadata.original_variable_types
        self._labels = _value_labels(source.path, metadata, stated_encoding)

        # The library fails on the whole file for one stray byte. So it is told that the text is
        # Latin-1, which keeps every byte, and each cell is decoded here.
        self._encoding = stated_encoding or metadata.file_encoding or "utf-8"
        self._decodes_here = is_stateless(self._encoding)
        self._library_encoding = "latin1" if self._decodes_here else stated_encoding
        library_names = self._metadata(self._library_encoding).column_names
        self._library_names = dict(zip(metadata.column_names, library_names, strict=True))

    def batches(self, names: list[str]) -> Iterator[dict[str, list[Cell]]]:
        """Yield the cells of these columns, some rows at a time."""
        table, _ = self._read(
            self._path,
            output_format="dict",
            encoding=self._library_encoding,
            usecols=[self._library_names[name] for name in names],
            disable_datetime_conversion=True,
        )
        columns = {name: table[self._library_names[name]] for name in names}
        for start in range(0, len(columns[names[0]]), _ROWS_IN_A_PIECE):
            rows = slice(start, start + _ROWS_IN_A_PIECE)
            yield {name: self._cells(name, columns[name][rows]) for name in names}

    def _metadata(self, encoding: str | None) -> Any:
        _, metadata = self._read(
            self._path, metadataonly=True, output_format="dict", encoding=encoding
        )
        return metadata

    def _cells(self, name: str, values: Any) -> list[Cell]:
        cells: list[Any] = [self._decoded(value) for value in values]
        for scale in self._time_scales:
            if re.match(scale.display_formats, self._display_formats.get(name) or ""):
                return [_as_iso_time(cell, scale) for cell in cells]
        labels = self._labels.get(name)
        if not labels:
            return cells
        return [(cell, labels[cell]) if cell in labels else cell for cell in cells]

    def _decoded(self, value: Any) -> Cell:
        if self._decodes_here and isinstance(value, str):
            return value.encode("latin1").decode(self._encoding, STRAY_BYTES)
        return as_cell(value)


def _pyreadstat_function(path: Path, file_format: str) -> Any:
    import pyreadstat

    if file_format == "spss":
        return pyreadstat.read_sav
    if file_format == "stata":
        return pyreadstat.read_dta
    with path.open("rb") as file:
        is_transport_file = file.read(1) == b"H"
    if not is_transport_file:
        return pyreadstat.read_sas7bdat
    if path.stat().st_size % _SAS_TRANSPORT_RECORD_BYTES:  # It states no count of its rows.
        raise ValueError(f"{path} is damaged: its end is lacking. Copy it again.")
    return pyreadstat.read_xport


def _value_labels(path: Path, metadata: Any, encoding: str | None) -> dict[str, dict[Any, str]]:
    """Return for each variable the labels of its codes."""
    import pyreadstat

    catalog = label_catalog(path)
    if catalog is None:
        return dict(metadata.variable_value_labels)
    _, catalog_metadata = pyreadstat.read_sas7bcat(
        str(catalog), output_format="dict", encoding=encoding
    )
    label_sets = catalog_metadata.value_labels
    return {
        variable: label_sets.get(set_name, {})
        for variable, set_name in metadata.variable_to_label.items()
    }


def _as_iso_time(steps: Cell, scale: _TimeScale) -> Cell:
    if not isinstance(steps, int | float):
        return steps
    try:
        return str(scale.epoch + datetime.timedelta(seconds=steps * scale.seconds_in_a_step))
    except OverflowError:
        return "(an impossible date)"

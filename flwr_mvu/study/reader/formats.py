"""The formats that are not text, through their libraries. Each reader yields headings, then pieces.

Dates become ISO text here. The libraries would fail on a whole column for one impossible date.
"""

import datetime
import math
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from flwr_mvu.queries.text_cells import UNREADABLE, Cell, key, text_of
from flwr_mvu.study.reader.header import HEADER_WITHIN, TableHeader, find_header
from flwr_mvu.study.reader.lines import STRAY_BYTES, check_size, is_stateless, naming_damage
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.source import FileSettings

MAX_COLUMNS, MAX_CELLS = 2**15, 2**30
_ROWS_IN_A_PIECE = 2**13
_LAST_EXACT_WHOLE = 10**15
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "excel": rb"\xd0\xcf\x11\xe0",
    "spss": rb"\$FL[23]",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "sas": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
}
_LIBRARIES = {"parquet": "pyarrow", "excel": "python-calamine"}
_1960 = datetime.datetime(1960, 1, 1)
_CLOCKS: dict[str, list[tuple[str, datetime.datetime, float]]] = {
    "spss": [(r"[AEJS]?DATE|YMDHMS", datetime.datetime(1582, 10, 14), 1)],
    "stata": [(r"%-?t[cC]", _1960, 1e-3), (r"%-?t?d", _1960, 86400)],
    "sas": [
        (r"DATETIME|DATEAMPM|([BE]|IS)8601DT", _1960, 1),
        (r"(NL|WEEK|WORD)?DATE|DDMMYY|MMDDYY|YYMMDD|([BE]|IS)8601DA", _1960, 86400),
    ],
}
"""For a variable's display format: when its count starts, and the seconds in a step."""


def format_of(path: Path) -> str:
    """A file's first bytes decide, and not its name."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"PK\x03\x04"):
        with naming_damage(path), zipfile.ZipFile(path) as archive:
            if any(re.match(r"xl/|content\.xml", name) for name in archive.namelist()):
                return "excel"
    return next((name for name, magic in _SIGNATURES.items() if re.match(magic, start)), "csv")


def label_catalog(path: Path) -> Path | None:
    """Return the file in which SAS keeps a data set's value labels."""
    beside = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next(filter(Path.is_file, beside), None) if path.suffix.lower() == ".sas7bdat" else None


def check_shape(path: Path, rows: int, columns: int, most_rows: int) -> None:
    if rows > most_rows:
        raise ValueError(f"{path} has over {most_rows:,} rows, which is the limit. Give fewer.")
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} has over {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells, which are the "
            "limits. Leave out some columns."
        )


def typed_table(
    source: FileSettings, name: str, wanted: Collection[str] | None, most_rows: int
) -> Iterator[Any]:
    """Yield the header with the sheets that have it, and then the pieces.

    A limit on size is checked after the header, as the rows decide it.
    """
    kind = format_of(source.path)
    try:
        if kind == "excel":
            yield from _workbook(source, name, most_rows)
            return
        headings, rows, read = (_parquet if kind == "parquet" else _statistical)(source, kind)
        yield TableHeader(0, 0, "", headings), []
        check_size(source.path, source.path.stat().st_size)
        check_shape(source.path, rows, len(headings), most_rows)
        line, names = 1, [text for text in headings if wanted is None or key(text) in wanted]
        for columns in read(names):
            lines = range(line, line := line + len(columns[names[0]]))
            check_shape(source.path, line - 1, len(headings), most_rows)
            yield Piece(lines, [columns.get(text, ()) for text in headings])
    except ImportError:
        library = _LIBRARIES.get(kind, "pyreadstat")
        raise ValueError(
            f'{source.path} needs {library}. Install that or "flwr-mvu[formats]", or save the '
            "table as CSV."
        ) from None


def _workbook(source: FileSettings, name: str, most_rows: int) -> Iterator[Any]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    _check_archive(source.path)
    with source.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    if source["sheet"] and not (names := [s.name for s in sheets if s.name == source["sheet"]]):
        raise ValueError(f"{source.path} has the sheets {book.sheet_names}. Set sheet to one.")
    found: dict[str, tuple[TableHeader, Any]] = {}
    for sheet in map(book.get_sheet_by_name, names):
        if sheet.end is None:
            continue
        check_shape(source.path, sheet.end[0] + 1, sheet.end[1] + 1, most_rows)
        line = int(source["header"] or 0)
        rows = enumerate(islice(_sheet_rows(sheet), line or HEADER_WITHIN), 1)
        first = [
            TableHeader(n, n, "", [text_of(as_cell(cell)) for cell in row])
            for n, row in rows
            if line in (0, n)
        ]
        if header := find_header(first, name) or find_header(first, ""):
            found[sheet.name] = header, sheet
    if not found:
        raise ValueError(f"{source.path} has no sheet with a header.")
    fitting = [each for each in found if found[each][0].has(name)] or [next(iter(found))]
    header, sheet = found[fitting[0]]
    # The widest row sets a sheet's width, so the table is cut to its header's.
    filled = [place for place, text in enumerate(header.headings) if text] or [0]
    own = slice(filled[0], filled[-1] + 1)
    yield header._replace(headings=header.headings[own]), fitting
    line, below = header.line + 1, islice(_sheet_rows(sheet), header.line, None)
    while some := [row[own] for row in islice(below, _ROWS_IN_A_PIECE)]:
        columns = [[*map(as_cell, column)] for column in zip(*some, strict=True)]
        yield Piece(range(line, line := line + len(some)), [*columns])


def _sheet_rows(sheet: Any) -> Iterator[list[Any]]:
    """Yield each row. The library fails on an impossible time, and then goes on below it."""
    rows = sheet.iter_rows()
    for _ in range(sheet.end[0] + 1):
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
    """Its stated sizes bind: zipfile stops at them, and then finds that the checksum is wrong."""
    if zipfile.is_zipfile(path):
        with naming_damage(path), zipfile.ZipFile(path) as archive:
            check_size(path, sum(each.file_size for each in archive.infolist()))
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"in {damaged!r}")


def as_cell(value: Any) -> Cell:
    """Cells that are equal must mean the same, so 1, 1.0 and True do not stay side by side."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, float) or (type(value) is int and abs(value) < _LAST_EXACT_WHOLE):
        return None if math.isnan(value) else value + 0.0
    return value.decode(errors=STRAY_BYTES) if isinstance(value, bytes) else str(value)


_Opened = tuple[list[str], int, Callable[[list[str]], Iterator[dict[str, list[Cell]]]]]
"""The headings, the number of rows if it is known, and a reader of columns."""


def _parquet(source: FileSettings, _: str) -> _Opened:
    import pyarrow as arrow
    from pyarrow import parquet, types

    file = parquet.ParquetFile(source.path)

    def cells(column: Any) -> list[Cell]:
        column = column.dictionary_decode() if types.is_dictionary(column.type) else column
        if types.is_nested(kind := column.type):
            return ["(a list)"] * len(column)
        if types.is_timestamp(kind):
            column = column.cast(arrow.timestamp(kind.unit))
        if types.is_temporal(kind):
            column = column.cast(arrow.string())
        elif types.is_float32(kind) or types.is_decimal(kind):  # As they are printed: 0.1 is 0.1.
            column = column.cast(arrow.string()).cast(arrow.float64())
        elif types.is_string(kind) or types.is_large_string(kind):
            column = column.cast(arrow.large_binary())
        return [*map(as_cell, column.to_pylist())]

    def readable_cells(column: Any) -> list[Cell]:
        """Halve a column that cannot be converted, so that a bad cell costs that cell alone."""
        try:
            return cells(column)
        except (arrow.ArrowInvalid, OverflowError, UnicodeError):
            if len(column) == 1:
                return [UNREADABLE]
        half = len(column) // 2
        return readable_cells(column[:half]) + readable_cells(column[half:])

    def read(names: list[str]) -> Iterator[dict[str, list[Cell]]]:
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        check_size(source.path, sum(group.total_byte_size for group in groups))
        for batch in file.iter_batches(_ROWS_IN_A_PIECE, columns=names, use_threads=False):
            yield dict(zip(batch.schema.names, map(readable_cells, batch.columns), strict=True))

    return file.schema_arrow.names, file.metadata.num_rows, read


def _statistical(source: FileSettings, kind: str) -> _Opened:
    """A value that the file declares as missing is missing."""
    import pyreadstat

    with source.path.open("rb") as file:
        is_transport = file.read(1) == b"H"
    if is_transport and source.path.stat().st_size % 80:  # It states no count of its rows.
        raise ValueError(f"{source.path} is damaged: its end is lacking. Copy it again.")
    sas = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    readers: dict[str, Any] = {
        "spss": pyreadstat.read_sav,
        "stata": pyreadstat.read_dta,
        "sas": sas,
    }
    options: dict[str, Any] = {"output_format": "dict", "encoding": source["encoding"] or None}
    about = readers[kind](str(source.path), metadataonly=True, **options)[1]
    formats, labels = about.original_variable_types, about.variable_value_labels
    if catalog := label_catalog(source.path):
        known = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
        labels = {name: known.get(each, {}) for name, each in about.variable_to_label.items()}

    # The library fails on the whole file for one stray byte. So it hands over bytes as Latin-1.
    encoding = source["encoding"] or about.file_encoding or "utf-8"
    decodes_here = is_stateless(encoding)
    if decodes_here:
        options["encoding"] = "latin1"
    own_names = readers[kind](str(source.path), metadataonly=True, **options)[1].column_names
    own_name = dict(zip(about.column_names, own_names, strict=True))

    def decoded(value: Any) -> Cell:
        if decodes_here and isinstance(value, str):
            return value.encode("latin1").decode(encoding, STRAY_BYTES)
        return as_cell(value)

    def cells(name: str, values: Any) -> list[Cell]:
        found, own = [*map(decoded, values)], labels.get(name)
        for pattern, start, seconds in _CLOCKS[kind]:
            if re.match(pattern, formats.get(name) or ""):
                return [_moment(start, seconds, each) for each in found]
        return [(each, own[each]) if each in own else each for each in found] if own else found  # type: ignore[misc]

    def read(names: list[str]) -> Iterator[dict[str, list[Cell]]]:
        more = {"usecols": [own_name[name] for name in names], "disable_datetime_conversion": True}
        found = readers[kind](str(source.path), **options, **more)[0]
        columns = {name: found[own_name[name]] for name in names}
        for start in range(0, len(columns[names[0]]), _ROWS_IN_A_PIECE):
            yield {n: cells(n, columns[n][start : start + _ROWS_IN_A_PIECE]) for n in names}

    return [*map(str, about.column_names)], about.number_rows or 0, read


def _moment(start: datetime.datetime, seconds: float, count: Cell) -> Cell:
    if not isinstance(count, int | float):
        return count
    try:
        return str(start + datetime.timedelta(seconds=count * seconds))
    except OverflowError:
        return "(an impossible date)"

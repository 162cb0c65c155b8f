"""A file of any format as a header and rows of cells, whose meaning is still open."""

import codecs
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from flwr_mvu.files import detect_encoding
from flwr_mvu.queries.text_cells import EITHER, UNREADABLE, Cell, key
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.formats import format_of
from flwr_mvu.study.reader.header import HEADER_WITHIN, TableHeader, find_header
from flwr_mvu.study.reader.isolation import isolated_table
from flwr_mvu.study.reader.limits import MAX_COLUMNS, MAX_ROWS, check_shape
from flwr_mvu.study.reader.lines import (
    MAX_LINE,
    check_size,
    count_lines,
    is_compressed,
    skip_lines,
    text_blocks,
    unpacked,
)
from flwr_mvu.study.reader.rows import Piece, Splitter
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.typed_cells import Doubt, Labels

_SEPARATORS = ";,\t|"
_LONGEST_BYTE_ORDER_MARK = 4
_COUNT_FIRST_FROM_BYTES = 2**27
_START_OF_NO_TABLE = re.compile(
    r"SQLite format|%PDF|PAR1|\s*<(\?xml|html|!DOCTYPE|table)|\s*[\[{]\s*[{\"]"
)
_CONTROL_CHARACTERS = re.compile("[\0-\x08\x0e-\x1f]")
_CHARACTERS_SEEN = 256
_MAX_CONTROLS_IN_TEXT = 8
_BROKEN_HEADING = (
    "A heading goes on in the next line. Set multiline = true if that is right, or multiline = "
    "false if its quote is stray."
)
_OTHER_ORDER = (
    'A row repeats the header in another order. Set repeated-header = "follow" if the rows below '
    'it have that order, or "skip" if they keep the first.'
)


class RawTable(NamedTuple):
    """A file whose header is found, and whose rows are read as `pieces` is iterated, once."""

    format: str
    header: TableHeader
    marks: str
    """The decimal marks that a cell may have."""
    pieces: Iterator[Piece]
    labels: Mapping[str, Labels]
    """The value labels of each column that has any, by its heading's key."""
    sheet: str = ""

    @property
    def keys(self) -> list[str]:
        """The headings in the form by which they are compared."""
        return self.header.keys


def open_table(
    source: FileSettings,
    heading: str,
    findings: Findings,
    *,
    wanted: Collection[str] | None = None,
    max_rows: int = MAX_ROWS,
    show_progress: bool = False,
) -> RawTable:
    """Find a file's header, and return its table.

    Where the settings give the header's line, a text file is read no further until a piece is.

    Parameters
    ----------
    source
        The file and its settings.
    heading
        A heading by which the header is found, or empty. It must not come from a server.
    findings
        It collects what looks wrong, also while the pieces are read.
    wanted
        The keys of the columns that will be used, or None for all. Others may stay unread.
    max_rows
        The pieces refuse a file with more rows.
    show_progress
        Whether to draw a bar while a large text file is read.

    Raises
    ------
    ValueError
        If the file is no table, or lacks the heading. The message may quote a row.
    """
    path = source.path
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the path of a table.")
    file_format = format_of(path)
    if source["format"] not in ("", file_format):
        raise ValueError(f"{path} is {file_format}, and its settings are for {source['format']}.")

    sheets: list[str] = []
    labels: Mapping[str, Labels] = {}
    if file_format == "csv":
        encoding = encoding_of(source)
        header = _text_header(source, encoding, heading)
        pieces = _text_pieces(source, encoding, header, findings, max_rows, show_progress)
    else:
        items = isolated_table(source, heading, wanted, max_rows)
        header, sheets, labels = next(items)
        pieces = _without_doubts(items, findings)
    if heading and not header.has(heading):
        raise ValueError(
            f"No column is headed {heading!r} in {path}. The headings seem to be "
            f"{header.headings!r:.1000}. If they are not, set header, separator or encoding."
        )

    if len(sheets) > 1:
        findings.add(
            f"The sheets {sheets!r:.300} could each be the table, and only the first is read. Set "
            "sheet to the right one.",
            choice="sheet",
        )
    if header.last_line > header.line and not source["multiline"]:
        findings.add(_BROKEN_HEADING, header.line, choice="multiline")
    if header.line:
        pieces = _without_other_rows(pieces, header, source["repeated-header"], findings)
    sheet = sheets[0] if sheets else ""
    return RawTable(file_format, header, _decimal_marks(source, header), pieces, labels, sheet)


def _without_doubts(items: Iterator[Piece | Doubt], findings: Findings) -> Iterator[Piece]:
    for item in items:
        if isinstance(item, Doubt):
            findings.add(item.kind, item.line)
        else:
            yield item


def encoding_of(source: FileSettings) -> str:
    """Return the encoding with which a text file is opened. No row has a say in it.

    That is the setting alone. Without one it is Unicode, in the form that the first bytes show.
    """
    with unpacked(source.path) as file:
        start = file.read(_LONGEST_BYTE_ORDER_MARK)
    encoding = source["encoding"]
    if not encoding:
        detected = detect_encoding(start)
        return detected if detected in ("utf-16", "utf-32") else "utf-8"
    if start.startswith(codecs.BOM_UTF8) and not re.match("(?i)utf.?8", encoding):
        raise ValueError(
            f"{source.path} is marked as UTF-8, and its settings are for {encoding}. Set "
            'encoding = "utf-8".'
        )
    return encoding


def _decimal_marks(source: FileSettings, header: TableHeader) -> str:
    if source.decided("decimal"):
        return source.decided("decimal")
    # Where commas or tabs separate, or nothing does, 1.234 is not taken for a thousand.
    has_semicolons = header.separator == ";" and len(header.headings) > 1
    return EITHER if has_semicolons else ""


def _text_header(source: FileSettings, encoding: str, heading: str) -> TableHeader:
    """Return the header, or else the likeliest row."""
    path = source.path
    header = find_header(_first_rows(source, encoding), heading)
    if header is None or not header.filled:
        raise ValueError(f"No column has a heading in {path}. Is it empty?")
    is_found = heading and header.has(heading)
    if not is_found and _is_no_table(next(text_blocks(path, encoding))):
        raise ValueError(
            f"{path} is binary, or no table, or its encoding is not {encoding}. Give CSV, which "
            "may be compressed, or Parquet, Excel, SPSS, Stata or SAS. If it is text, set encoding "
            "or save it as UTF-8."
        )
    check_shape(path, 0, len(header.headings), MAX_ROWS)
    return header


def _is_no_table(start: str) -> bool:
    if start.startswith(UNREADABLE) or _START_OF_NO_TABLE.match(start):
        return True
    controls = _CONTROL_CHARACTERS.findall(start[:_CHARACTERS_SEEN])
    return len(controls) > _MAX_CONTROLS_IN_TEXT


def _first_rows(source: FileSettings, encoding: str) -> list[TableHeader]:
    """Return all that could be the header: the first rows, under each separator."""
    lines_above = int(source["header"]) - 1 if source["header"] else 0
    max_lines = 1 if source["header"] else HEADER_WITHIN
    rows = []
    for separator in source["separator"] or _SEPARATORS:
        lines = skip_lines(text_blocks(source.path, encoding, line_by_line=True), lines_above)
        first_lines = _first_lines(lines, max_lines)
        splitter = Splitter(lines, separator, source["multiline"] or "true", line=lines_above)
        for record in splitter.records(first_lines):
            last_line = record.line + len(record.texts) - 1
            cells = record.cells[: MAX_COLUMNS + 1]
            rows.append(TableHeader(record.line, last_line, separator, cells))
    return rows


def _first_lines(lines: Iterator[str], max_lines: int) -> list[str]:
    first = []
    characters = 0
    for line in islice(lines, max_lines):
        first.append(line.removesuffix("\n"))
        characters += len(line)
        if characters > MAX_LINE:
            break
    return first


def _text_pieces(
    source: FileSettings,
    encoding: str,
    header: TableHeader,
    findings: Findings,
    max_rows: int,
    show_progress: bool,
) -> Iterator[Piece]:
    path = source.path
    width = len(header.headings)
    size = path.stat().st_size
    check_size(path, size)
    if size > _COUNT_FIRST_FROM_BYTES or is_compressed(path):  # So that a refusal is quick.
        line_count = count_lines(path, encoding, limit=max_rows + header.last_line)
        check_shape(path, line_count - header.last_line, width, max_rows)

    blocks = text_blocks(path, encoding, show_progress=show_progress)
    below_the_header = skip_lines(blocks, header.last_line)
    splitter = Splitter(below_the_header, header.separator, source["multiline"], header.last_line)
    for piece in splitter.pieces(header.headings, source["short-rows"], findings):
        check_shape(path, splitter.line - header.last_line, width, max_rows)
        yield piece


def _without_other_rows(
    pieces: Iterator[Piece], header: TableHeader, repeated_header: str, findings: Findings
) -> Iterator[Piece]:
    """Drop blank rows, and the header where joined files repeat it.

    A header in another order moves the columns below it only if `repeated_header` is "follow".
    """
    keys = header.keys
    order = list(range(len(keys)))
    for piece in pieces:
        start = 0
        for index, row in _blank_rows_and_headers(piece, header.headings, keys):
            if start < index:
                yield _part_of(piece, slice(start, index), order)
            start = index + 1
            if not any(row):
                continue
            if row != keys:
                findings.ask("repeated-header", repeated_header, _OTHER_ORDER, piece.lines[index])
            if repeated_header == "follow":
                order = _columns_of(keys, row)
        if start < len(piece.lines):
            yield _part_of(piece, slice(start, None), order)


def _blank_rows_and_headers(
    piece: Piece, headings: list[str], keys: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the keys of each row that is blank, or has the headings in any order."""
    possible_starts = {"", *(heading.strip().lower() for heading in headings)}
    for index, first_cell in enumerate(piece.columns[0]):
        if first_cell is not None and str(first_cell).strip().lower() not in possible_starts:
            continue
        row = _keys_if_among(piece.columns, index, keys)
        if row is not None and (not any(row) or sorted(row) == sorted(keys)):
            yield index, row


def _keys_if_among(columns: list[Sequence[Cell]], index: int, keys: list[str]) -> list[str] | None:
    """Return the keys of a row's cells, or None as soon as one is neither blank nor a heading."""
    row = []
    for column in columns:
        cell_key = key(column[index]) if column[index] != "" else ""
        if cell_key and cell_key not in keys:
            return None
        row.append(cell_key)
    return row


def _columns_of(keys: list[str], other_header: list[str]) -> list[int]:
    """Return where another header has each of the `keys`. One that is in its place stays there."""
    return [
        column if other_header[column] == name else other_header.index(name)
        for column, name in enumerate(keys)
    ]


def _part_of(piece: Piece, rows: slice, order: list[int]) -> Piece:
    return Piece(piece.lines[rows], [piece.columns[column][rows] for column in order])

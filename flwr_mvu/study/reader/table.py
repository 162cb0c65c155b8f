"""A file of any format as headings and rows of cells."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from importlib import import_module
from typing import NamedTuple

from flwr_mvu.queries.text_cells import EITHER, UNREADABLE, key
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.formats import MAX_COLUMNS, check_shape, format_of
from flwr_mvu.study.reader.header import HEADER_WITHIN, TableHeader, find_header
from flwr_mvu.study.reader.isolation import isolated_table
from flwr_mvu.study.reader.lines import MAX_LINE, check_size, count_lines, is_packed, text_blocks
from flwr_mvu.study.reader.rows import Piece, Splitter, Vectorised
from flwr_mvu.study.reader.source import FileSettings

MAX_ROWS = 2**22
CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949")
"""Those that people use beside Unicode and Windows-1252."""
_MANY_LINES, _LARGE_BLOCK, _SOON_READ = 50_000, 2**21, 2**27
_SEPARATORS = ";,\t|"
_NO_TABLE = re.compile(r"SQLite format|%PDF|PAR1|\s*<(\?xml|html|!DOCTYPE|table)|\s*[\[{]\s*[{\"]")
_BROKEN_HEADING = (
    "A heading goes on in the next line. Set multiline = true if that is right, or multiline = "
    "false if its quote is stray."
)
_OTHER_ORDER = (
    'A row repeats the header in another order. Set repeated-header = "follow" if the rows below '
    'it have that order, or "skip" if they keep the first.'
)
_CONTROLS = re.compile("[\0-\x08\x0e-\x1f]")


class RawTable(NamedTuple):
    format: str
    header: TableHeader
    marks: str
    """The decimal marks that a cell may have."""
    pieces: Iterator[Piece]
    """They can be read once."""
    sheet: str = ""

    @property
    def keys(self) -> list[str]:
        return [*map(key, self.header.headings)]


def open_table(
    source: FileSettings,
    names: Sequence[str],
    findings: Findings,
    wanted: Collection[str] | None = None,
    most_rows: int = MAX_ROWS,
    show_progress: bool = False,
) -> RawTable:
    """Find the header. The pieces refuse a file past the limits. Any error may quote a row.

    Where the settings give the header's line, a text file is read no further until a piece is.

    `names` are headings that the file's owner expects. The first finds the header, and all choose
    among the code pages. They must not come from a server. `wanted` only saves time.
    """
    path, name = source.path, names[0] if names else ""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the path of a table.")
    if source["format"] not in ("", kind := format_of(path)):
        raise ValueError(f"{path} is {kind}, and its settings are for {source['format']}.")
    if kind == "csv":
        (header, encoding), sheets = _text_header(source, names), []
        pieces = _text_pieces(source, header, encoding, findings, most_rows, show_progress)
    else:
        pieces = isolated_table(source, name, wanted, most_rows)
        header, sheets = next(pieces)
    if name and not header.has(name):
        raise ValueError(
            f"No column is headed {name!r} in {path}. The headings seem to be "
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
    # Where commas or tabs separate, or nothing does, 1.234 is not taken for a thousand.
    has_semicolons = header.separator == ";" and len(header.headings) > 1
    marks = source.decided("decimal") or (EITHER if has_semicolons else "")
    if header.line:
        pieces = _without_other_rows(pieces, header, source["repeated-header"], findings)
    return RawTable(kind, header, marks, pieces, sheets[0] if sheets else "")


def _text_pieces(
    source: FileSettings,
    header: TableHeader,
    encoding: str,
    findings: Findings,
    most_rows: int,
    show_progress: bool,
) -> Iterator[Piece]:
    path, width, size = source.path, len(header.headings), source.path.stat().st_size
    check_size(path, size)
    if size > _SOON_READ or is_packed(path):  # Then count first, so that a refusal is quick.
        lines = count_lines(path, encoding, most_rows + header.last_line)
        check_shape(path, lines - header.last_line, width, most_rows)
    else:
        lines = size * (first := next(text_blocks(path, encoding))).count("\n") // len(first)
    faster = _faster_way() if lines >= _MANY_LINES else None
    texts = _below(
        text_blocks(path, encoding, _LARGE_BLOCK * bool(faster), show_progress), header.last_line
    )
    splitter = Splitter(texts, header.separator, source["multiline"], header.last_line)
    for piece in splitter.pieces(header.headings, source["short-rows"], findings, faster):
        check_shape(path, splitter.line - header.last_line, width, most_rows)
        yield piece


def _text_header(source: FileSettings, names: Sequence[str]) -> tuple[TableHeader, str]:
    """Return the header, or else the likeliest row, with its encoding."""
    found, is_settled = [], source["encoding"] or "".join(names).isascii()
    for encoding in (source["encoding"], *(() if is_settled else CODE_PAGES)):
        rows = _first_rows(source, encoding)
        header = find_header(rows, "".join(names[:1])) or find_header(rows, "")
        if not (header and header.filled):
            raise ValueError(f"No column has a heading in {source.path}. Is it empty?")
        found.append((sum(map(header.has, names)), header, encoding))
        if found[-1][0] == len(names):
            break
    matches, header, encoding = max(found, key=lambda each: each[0])
    if not matches and _is_no_table(next(text_blocks(source.path, ""))):
        raise ValueError(
            f"{source.path} is binary, or no table. Give CSV, which may be compressed, or Parquet, "
            "Excel, SPSS, Stata or SAS."
        )
    check_shape(source.path, 0, len(header.headings), 0)
    return header, encoding


def _is_no_table(start: str) -> bool:
    if start.startswith(UNREADABLE) or _NO_TABLE.match(start):
        return True
    return len(_CONTROLS.findall(start, 0, 256)) > 8


def _first_rows(source: FileSettings, encoding: str) -> list[TableHeader]:
    """Return all that could be the header: the first rows, under each separator."""
    skipped = max(int(source["header"] or 0) - 1, 0)
    most_lines = 1 if source["header"] else HEADER_WITHIN
    rows: list[TableHeader] = []
    for separator in source["separator"] or _SEPARATORS:
        texts = _below(text_blocks(source.path, encoding, size=1), skipped)
        lines = _first_lines(texts, most_lines)
        splitter = Splitter(texts, separator, source["multiline"] or "true", skipped)
        for each in splitter.records(lines):
            last_line = each.line + len(each.texts) - 1
            rows.append(TableHeader(each.line, last_line, separator, each.cells[: MAX_COLUMNS + 1]))
    return rows


def _first_lines(texts: Iterator[str], most: int) -> list[str]:
    lines: list[str] = []
    size = 0
    for text in itertools.islice(texts, most):
        lines.append(text[:-1])
        size += len(text)
        if size > MAX_LINE:
            break
    return lines


def _below(texts: Iterator[str], lines: int) -> Iterator[str]:
    for text in texts:
        if lines:
            *passed, text = text.split("\n", lines)
            lines -= len(passed)
        if text:
            yield text


def _faster_way() -> object:
    try:
        return import_module("flwr_mvu.study.reader.arrow").regular_columns
    except ImportError:
        return None


def _without_other_rows(
    pieces: Iterator[Piece], header: TableHeader, repeated: str, findings: Findings
) -> Iterator[Piece]:
    """Drop blank rows, and the header where joined files repeat it.

    A header in another order moves the columns below it only if `repeated` is "follow".
    """
    keys = [*map(key, header.headings)]
    starts, order = {"", *(text.strip().lower() for text in header.headings)}, [*range(len(keys))]
    for lines, columns in pieces:
        first = columns[0]
        places = first.maybe_among(starts) if isinstance(first, Vectorised) else range(len(lines))
        odd = [n for n in places if first[n] is None or str(first[n]).strip().lower() in starts]
        start = 0
        for place in itertools.chain(odd, [len(lines)]):
            row = [] if place == len(lines) else _keys_if_among(columns, place, keys)
            if row is None or (any(row) and sorted(row) != sorted(keys)):
                continue
            if start < place:
                yield Piece(lines[start:place], [columns[c][start:place] for c in order])
            start = place + 1
            if any(row) and row != keys:
                findings.ask("repeated-header", repeated, _OTHER_ORDER, lines[place])
            if any(row) and repeated == "follow":
                order = [c if row[c] == name else row.index(name) for c, name in enumerate(keys)]


def _keys_if_among(columns: list, place: int, keys: list[str]) -> list[str] | None:
    row = []
    for column in columns:
        row.append(key(column[place]) if column[place] != "" else "")
        if row[-1] and row[-1] not in keys:
            return None
    return row

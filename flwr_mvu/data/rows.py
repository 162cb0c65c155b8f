"""A file's header, and its rows. A damaged row costs that row."""

import csv
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from flwr_mvu.data.cells import EITHER, key
from flwr_mvu.data.lines import NOT_A_LINE, looks_binary, open_lines

CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949")
"""Beside Unicode and Windows-1252. One is taken for right if it gives the headings."""
_SEPARATORS = ";,\t|"
_HEADER_SEARCH_ROWS = 50
_MOST_LINES_IN_A_ROW = 1000
_OPEN_QUOTE = "opens a quote that does not close. Close it"


class Row(NamedTuple):
    line: int
    """Its last."""
    cells: list[str]
    """Empty if the row cannot be read."""
    fault: str = ""


class Header(NamedTuple):
    code_page: str | None
    separator: str
    line: int
    headings: list[str]
    """As `key` gives them."""

    @property
    def marks(self) -> str:
        """Where commas or tabs separate, or nothing does, 1.234 is not taken for a thousand."""
        return EITHER if self.separator == ";" and len(self.headings) > 1 else ""


def find_header(path: Path, names: list[str], code_page: str | None = None) -> Header:
    """Return the first row with the first name that is no title, or raise ValueError.

    The other names only choose among the code pages, so they cannot make a header of another row.
    The error may quote a row.
    """
    wanted, found = {key(name) for name in names}, []
    for page in (code_page, *(() if code_page or "".join(names).isascii() else CODE_PAGES)):
        if header := _first_with(key(names[0]), min(len(names), 3), _first_rows(path, page)):
            found.append(header)
            if wanted <= {*header.headings}:
                break
    if found:
        return max(found, key=lambda each: len(wanted & {*each.headings}))
    if looks_binary(path):
        raise ValueError(f"{path} is binary, or has a line of over 1 MB. Give a CSV file.")
    widest = max((each.headings for each in _first_rows(path, None)), key=len, default=[])
    raise ValueError(f"No column is headed {names[0]!r}. The headings seem to be {widest}.")


def _first_rows(path: Path, code_page: str | None) -> list[Header]:
    """Return all that could be the header: the first rows in order, under each separator."""
    with open_lines(path, code_page) as lines:
        whole = itertools.takewhile(lambda line: line is not NOT_A_LINE, lines)
        start = list(itertools.islice(whole, 4 * _HEADER_SEARCH_ROWS))
    found = [
        Header(code_page, separator, row.line, [key(cell) for cell in row.cells])
        for separator in _SEPARATORS
        for row in itertools.islice(_split(start, separator), _HEADER_SEARCH_ROWS)
    ]
    return sorted(found, key=lambda each: each.line)


def _first_with(heading: str, least: int, rows: list[Header]) -> Header | None:
    """No title has three filled cells. A narrower row is a title if a wider one follows."""
    best = None
    for match in (each for each in rows if heading in each.headings and _widths(each)[0] >= least):
        if best and _widths(best)[0] >= 3:
            break
        # Rows from the first number on are people's, and must not become the header.
        index = best.headings.index(heading) if best else 0
        has_people = best and any(
            "".join(each.headings[index : index + 1])[:1].isdigit()
            for each in rows
            if each.separator == best.separator and best.line < each.line <= match.line
        )
        if not (best and (has_people or _widths(match) <= _widths(best))):
            best = match
    return best


def _widths(header: Header) -> tuple[int, int]:
    return sum(map(bool, header.headings)), len(header.headings)


def rows_under(path: Path, header: Header, show_progress: bool = False) -> Iterator[Row]:
    """Yield the rows below the header, each with its width. Comments and blank rows are skipped."""
    width = len(header.headings)
    with open_lines(path, header.code_page, show_progress) as lines:
        below = itertools.islice(lines, header.line, None)
        for row in _split(below, header.separator, width, header.line):
            if len(cells := row.cells) in (width, 0):
                yield row
            elif cells[0].startswith("#"):
                continue
            elif "".join(cells[width:]).strip():
                cure = f"Put quotes around cells that hold {header.separator!r}"
                yield Row(row.line, [], f"has more cells than there are headings. {cure}")
            else:
                yield row._replace(cells=(cells + [""] * width)[:width])


def _split(lines: Iterable[str], separator: str, width: int = 0, line: int = 0) -> Iterator[Row]:
    """Yield the rows that are not blank. `line` is the number of the line before the first."""
    source, waiting = iter(lines), deque[str]()
    while (text := waiting.popleft() if waiting else next(source, None)) is not None:
        line, fault = line + 1, ""
        if text is NOT_A_LINE:
            cells, fault = [], "is over 1 MB long. Shorten it"
        elif '"' not in text:
            cells = text.rstrip("\n").split(separator)
        elif (quoted := _parsed([text], separator, loose=True)) is not None:
            cells = quoted
        elif joined := _joined(text, source, waiting, separator, width):
            cells, line = joined[0], line + joined[1]
        else:
            cells, fault = [cell.strip('" \n') for cell in text.split(separator)], _OPEN_QUOTE
            cells = cells if len(cells) == width else []
        if fault or "".join(cells).strip():
            yield Row(line, cells, fault)


def _parsed(lines: Iterable[str], separator: str, loose: bool = False) -> list[str] | None:
    """Return the first row, or None if a quote stays open. With `loose`, text may follow one."""
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if not (loose and "expected after" in str(error)):
            return None
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return None


def _joined(
    first: str, source: Iterator[str], waiting: deque[str], separator: str, width: int
) -> tuple[list[str], int] | None:
    """Return a row whose quoted cell runs over several lines, and how many more lines it took.

    Otherwise the quote is a stray one, and the lines after it stay in `waiting` as rows.
    """
    taken = [first]

    def lines() -> Iterator[str]:
        yield first
        while len(taken) < _MOST_LINES_IN_A_ROW:
            if (text := waiting.popleft() if waiting else next(source, None)) is None:
                return
            taken.append(text)
            yield text

    cells = _parsed(lines(), separator)
    is_row = [text.count(separator) + 1 == width for text in taken]
    is_two_strays = width > 1 and is_row[0] and is_row[-1] and any(is_row[1:-1])
    if cells and not is_two_strays and (not width or len(cells) == width):
        return cells, len(taken) - 1
    waiting.extendleft(reversed(taken[1:]))
    return None

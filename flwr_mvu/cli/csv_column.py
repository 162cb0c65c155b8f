"""Reads one numeric column from a CSV file as people save it. What is ambiguous is refused."""

import contextlib
import csv
import itertools
import math
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.cli.csv_summaries import Summaries
from flwr_mvu.cli.text_lines import open_lines
from flwr_mvu.files import PathLike

MAX_ROWS = 10**8
_CODE_PAGES = (
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gbk",
    "cp949",
)
"""Numbers read the same in all of them, so one is right if it gives the heading."""
_SEPARATORS = ";,\t|"
_HEADER_SEARCH_ROWS = 50
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class Column(NamedTuple):
    values: np.ndarray
    missing: int


class _OpenQuote(ValueError):
    pass


class _Header(NamedTuple):
    separator: str
    line: int
    headings: list[str]


def read_column(
    path: PathLike, name: str, decimal: str | None = None, all_rows: bool = False
) -> Column:
    """Return the numbers under the heading `name`. `decimal` is "." or ",", or None to detect.

    The heading and the cell itself decide how a cell is read, and no other row does.
    """
    code_page, header = _locate(Path(path), name)
    index, width = header.headings.index(_key(name)), len(header.headings)
    # Where commas or tabs separate, or nothing does, 1.234 is not taken for a thousand.
    european = header.separator == ";" and width > 1
    values, missing, summaries = array("d"), 0, Summaries()
    with open_lines(Path(path), code_page, show_progress=True) as lines:
        for line, row in _rows(lines, header.separator):
            if line <= header.line or (len(row) != width and not _mended(line, row, header)):
                continue
            cell = row.pop(index)
            try:
                value = _value(cell, header.headings[index], decimal, european)
            except ValueError as error:
                raise ValueError(f"Line {line}: {error}") from None
            if value is None:
                continue
            if math.isnan(value):
                missing += 1
                continue
            if row and not all_rows:
                summaries.note(line, row[0] or "".join(row), len(values), cell)
            if len(values) == MAX_ROWS:
                raise ValueError(f"{path} has over {MAX_ROWS:,} rows. Split it.")
            values.append(value)
    if not values:
        raise ValueError(f"The column {name!r} of {path} holds no numbers.")
    summaries.check(np.frombuffer(values))
    return Column(np.frombuffer(values), missing)


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return cell.replace("\u200b", "").strip()


def _key(heading: str) -> str:
    return re.sub(r"[\s_-]+", " ", _clean(heading).casefold())


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its last line. Loose quotes pass, unless they run over a line's end."""
    latest, end = "", 0
    options: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
    reader = csv.reader(((latest := line) for line in lines), strict=True, **options)
    while True:
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if reader.line_num > end + 1 or "expected after" not in str(error):
                text = f"Line {end + 1} opens a quote that does not close. Close it."
                raise _OpenQuote(text) from None
            row = next(csv.reader([latest], **options))
        end = reader.line_num
        if "".join(row).strip():
            yield end, row


def _locate(path: Path, name: str) -> tuple[str | None, _Header]:
    """Return the code page, if the file needs one, and the header that has `name`."""
    widest: list[str] = []
    for code_page in (None, *_CODE_PAGES):
        with open_lines(path, code_page) as lines:
            start = list(itertools.islice(lines, 4 * _HEADER_SEARCH_ROWS))
        early = []
        for separator in _SEPARATORS:
            with contextlib.suppress(_OpenQuote):
                for line, row in itertools.islice(_rows(start, separator), _HEADER_SEARCH_ROWS):
                    early.append(_Header(separator, line, [_key(cell) for cell in row]))
        if any(_key(name) in each.headings for each in early):
            return code_page, _choose_header(early, name)
        widest = widest or max((each.headings for each in early), key=len, default=[])
        if name.isascii():
            break
    raise ValueError(f"No column is headed {name!r}. The headings seem to be {widest}.")


def _choose_header(early: list[_Header], name: str) -> _Header:
    """Return the widest of the early rows that has `name`."""
    matches = sorted((each for each in early if _key(name) in each.headings), key=lambda e: e.line)
    best = matches[0]
    for match in matches[1:]:
        # Rows from the first number on are people's, and must not become the heading.
        index = best.headings.index(_key(name))
        above = (
            row
            for mark, line, row in early
            if mark == best.separator and best.line < line <= match.line
        )
        has_people = any("".join(row[index : index + 1])[:1].isdigit() for row in above)
        if len(match.headings) > len(best.headings) and not has_people:
            best = match
    if best.headings.count(_key(name)) > 1:
        raise ValueError(f"Several columns are headed {name!r}. Rename all but one.")
    return best


def _mended(line: int, row: list[str], header: _Header) -> bool:
    """Give a row the header's width, or return False for a comment."""
    width = len(header.headings)
    if row[0].startswith("#"):
        return False
    if any(extra.strip() for extra in row[width:]):
        raise ValueError(
            f"Line {line} has {len(row)} cells under {width} headings. "
            f"Put quotes around cells that hold {header.separator!r}."
        )
    row[:] = (row + [""] * width)[:width]
    return True


@lru_cache(maxsize=2**16)
def _value(cell: str, heading: str, decimal: str | None, european: bool) -> float | None:
    """Return a cell's number, NaN if it is empty, or None if it repeats the heading."""
    if not european and decimal != "," and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = _clean(cell)
    if _key(cell) == heading and not cell.isdigit():  # Joined files repeat their headings.
        return None
    return math.nan if cell.casefold() in _MISSING else _number(cell, decimal, european)


def _parse(cell: str, decimal: str) -> float:
    if not (_NUMBERS[decimal].fullmatch(cell) and re.match(r"[+-]?[.,]?\d", cell)):
        return math.nan
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", cell).replace(",", "."))


def _number(cell: str, decimal: str | None, european: bool) -> float:
    marks = decimal or (".," if european or "," in cell else ".")
    readings = {value for mark in marks if not math.isnan(value := _parse(cell, mark))}
    if not readings:
        raise ValueError(
            f"{cell!r} is not a number like the others. Write a plain number, "
            "without a unit or symbol, or leave the cell empty."
        )
    if len(readings) > 1:
        raise ValueError(
            f"{cell!r} could have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return readings.pop()

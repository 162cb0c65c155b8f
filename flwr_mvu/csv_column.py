"""Reads one numeric column from a CSV file as people save it. What is ambiguous is refused."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flwr_mvu.files import PathLike, read_text

MAX_FILE_BYTES = 2**27
_SEPARATORS = ";,\t|"
_HEADER_SEARCH_ROWS = 50
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum"}
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class Column(NamedTuple):
    values: np.ndarray
    missing: int


def read_column(path: PathLike, name: str, decimal: str | None = None) -> Column:
    """Return the numbers under the heading `name`. `decimal` is "." or ",", or None to detect.

    The heading and the cell itself decide how a cell is read, and no other row does.
    """
    text = read_text(path, max_bytes=MAX_FILE_BYTES).replace("\ufeff", "").rstrip("\x1a")
    try:
        separator, header_line, header = _find_header(text, name)
        cells = dict(_cells(text, separator, header_line, header, header.index(_key(name))))
    except csv.Error as error:
        raise ValueError(f"{path} is not readable as CSV: {error}.") from error
    present = {line: cell for line, cell in cells.items() if cell.casefold() not in _MISSING}
    if not present:
        raise ValueError(f"The column {name!r} of {path} holds no numbers.")
    # Where commas or tabs separate, or nothing does, 1.234 is not taken for a thousand.
    european = separator == ";" and len(header) > 1
    values = [_number(line, cell, decimal, european) for line, cell in present.items()]
    return Column(np.array(values), len(cells) - len(present))


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return cell.replace("\u200b", "").strip()


def _key(heading: str) -> str:
    return re.sub(r"[\s_-]+", " ", _clean(heading).casefold())


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if any(cell.strip() for cell in row))


def _find_header(text: str, name: str) -> tuple[str, int, list[str]]:
    """Return the separator, the line and the headings of the widest early row that has `name`."""
    early = [
        (separator, line, [_key(cell) for cell in row])
        for separator in _SEPARATORS
        for line, row in itertools.islice(_rows(text, separator), _HEADER_SEARCH_ROWS)
    ]
    matches = sorted((each for each in early if _key(name) in each[2]), key=lambda each: each[1])
    if not matches:
        widest = max((row for *_, row in early), key=len, default=[])
        raise ValueError(f"No column is headed {name!r}. The headings seem to be {widest}.")
    best = matches[0]
    for match in matches[1:]:
        # Rows from the first number on are people's, and must not become the heading.
        above = (row for mark, line, row in early if mark == best[0] and best[1] < line <= match[1])
        cells = ("".join(row[best[2].index(_key(name)) :][:1]) for row in above)
        if len(match[2]) > len(best[2]) and not any(cell[:1].isdigit() for cell in cells):
            best = match
    if best[2].count(_key(name)) > 1:
        raise ValueError(f"Several columns are headed {name!r}. Rename all but one.")
    return best


def _cells(
    text: str, separator: str, header_line: int, header: list[str], index: int
) -> Iterator[tuple[int, str]]:
    for line, row in _rows(text, separator):
        is_comment = row[0].startswith("#") and len(row) != len(header)
        if line <= header_line or is_comment:
            continue
        cell = _clean(row[index]) if index < len(row) else ""
        if any(extra.strip() for extra in row[len(header) :]):
            raise ValueError(
                f"Line {line} has {len(row)} cells under {len(header)} headings. "
                f"Put quotes around cells that hold {separator!r}."
            )
        if any("\n" in each and each.count(separator) >= len(header) - 1 > 0 for each in row):
            raise ValueError(f"A cell that ends on line {line} holds whole rows. Close its quote.")
        if row[0].strip(" :").casefold() in _TOTALS:
            raise ValueError(f"Line {line} looks like a total, not a person. Remove it.")
        if _key(cell) != header[index]:  # Joined files repeat their headings.
            yield line, cell


def _parse(cell: str, decimal: str) -> float:
    if not (_NUMBERS[decimal].fullmatch(cell) and re.match(r"[+-]?[.,]?\d", cell)):
        return math.nan
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", cell).replace(",", "."))


def _number(line: int, cell: str, decimal: str | None, european: bool) -> float:
    marks = decimal or (".," if european or "," in cell else ".")
    readings = {value for mark in marks if not math.isnan(value := _parse(cell, mark))}
    if not readings:
        raise ValueError(
            f"Line {line}: {cell!r} is not a number like the others. Write a plain number, "
            "without a unit or symbol, or leave the cell empty."
        )
    if len(readings) > 1:
        raise ValueError(
            f"Line {line}: {cell!r} could have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return readings.pop()

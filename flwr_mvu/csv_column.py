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
    """Return the numbers under the heading `name`. `decimal` is "." or ",", or None to detect."""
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
    if decimal is None and not european and not any("," in cell for cell in present.values()):
        decimal = "."
    return Column(_numbers(present, decimal), len(cells) - len(present))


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
    matches = [each for each in early if _key(name) in each[2]]
    if not matches:
        widest = max((row for *_, row in early), key=len, default=[])
        raise ValueError(f"No column is headed {name!r}. The headings seem to be {widest}.")
    best = max(matches, key=lambda each: len(each[2]))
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


def _numbers(cells: dict[int, str], decimal: str | None) -> np.ndarray:
    readings = [np.array([_parse(c, mark) for c in cells.values()]) for mark in decimal or ".,"]
    readings.sort(key=lambda values: np.isnan(values).sum())
    best, rival = readings[0], readings[-1]
    if np.isnan(best).any():
        line = list(cells)[np.isnan(best).argmax()]
        raise ValueError(
            f"Line {line}: {cells[line]!r} is not a number like the others. Write a plain number, "
            "without a unit or symbol, or leave the cell empty."
        )
    if not np.isnan(rival).any() and (best != rival).any():
        line = list(cells)[(best != rival).argmax()]
        raise ValueError(
            f"Line {line}: {cells[line]!r} could have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return best

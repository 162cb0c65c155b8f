"""What one cell means. Nothing but the cell and the settings decides that."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

Cell = str | float | tuple[str | float, str] | None
"""Text, a number from a format that has types, or a code with its value label."""
EITHER = ".,"
"""The decimal marks of a file that may use either."""
UNREADABLE = "(cannot be read)"
"""It stands for a line or a cell that could not be taken from the file."""
_MISSING = {"", *r"na n/a n.a. #n/a <na> nan nat null #null! \n none - . ?".split()}  # noqa: SIM905
_YES, _NO = "yes y true t ja j wahr oui vrai si sí", "no n false f nein nee falsch non faux"
_TRUTHS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?=[.,]?\d)(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
        rf"([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LIMIT_SIGN = re.compile(r"^[<>]=? ?")
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0x2019: "'", 0x200B: "", 0x2264: "<=", 0x2265: ">="}


class BadCell(ValueError):
    """The text says what is wrong, and does not hold the cell."""


class AmbiguousCell(BadCell):
    """It has two readings, and a setting must choose."""

    def __init__(self, text: str, setting: str) -> None:
        super().__init__(text)
        self.setting = setting


def text_of(cell: Cell) -> str:
    """Return a cell without padding, typographic forms, or a spreadsheet's ="..." around it."""
    if isinstance(cell, tuple):
        return text_of(cell[0])
    if not isinstance(cell, str):
        return "" if cell is None else repr(cell).removesuffix(".0")
    if not cell.isascii():
        # A raised digit stays one, or 10³ would be 103.
        parts = re.split("([²³¹⁰-₉])", cell)
        parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
        cell = "".join(parts).translate(_TYPOGRAPHY)
    cell = cell.strip().rstrip("\0")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def key(cell: Cell) -> str:
    """Return what headings and categories are compared by."""
    text = " ".join(unicodedata.normalize("NFKC", text_of(cell)).casefold().split())
    return re.sub(r"[ _-]+", " ", re.sub(r" ?([<>=+]) ?", r"\1", text))


def is_missing(cell: Cell) -> bool:
    return text_of(cell).casefold() in _MISSING


def truth(cell: Cell) -> float | None:
    """Return 1 for a word for yes, and 0 for one for no."""
    return _TRUTHS.get(text_of(cell).casefold())


def number(cell: Cell, marks: str = "") -> float:
    """Return a cell's number, or NaN if it is missing. "<5" is 5.

    `marks` are the possible decimal marks. With none, it is a point unless the cell has a comma.
    """
    if isinstance(cell, float) or (
        isinstance(cell, str) and marks in ("", ".") and _PLAIN.fullmatch(cell)
    ):
        return float(cell)
    if is_missing(cell):
        return math.nan
    if not (values := readings(_LIMIT_SIGN.sub("", text_of(cell)), marks)):
        raise BadCell("is not a number. Write it without a unit or symbol, or leave it empty")
    if len(values) > 1:
        raise AmbiguousCell(
            'could have a decimal mark or a thousands separator. Set decimal to "." or ","',
            "decimal",
        )
    return values.pop()


def readings(text: str, marks: str) -> set[float]:
    """Return the numbers that a text may be."""
    return {
        float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
        for mark in marks or (EITHER if "," in text else ".")
        if _NUMBERS[mark].fullmatch(text)
    }


def plain_number(cell: Cell, marks: str = "") -> float | None:
    """Return a cell's number, if it is just that and has one reading."""
    if isinstance(cell, float):
        return float(cell)
    values = readings(text_of(cell), marks)
    return values.pop() if len(values) == 1 else None


def matcher(texts: Sequence[str], marks: str) -> Callable[[Cell], int | None]:
    """Return a function from a cell to its place among `texts`. Numbers match by their value."""
    by_key = {key(text): place for place, text in enumerate(texts)}
    by_value = {plain_number(text): place for place, text in enumerate(texts)}
    by_value.pop(None, None)

    def place_of(cell: Cell) -> int | None:
        place = by_key.get(key(cell))
        return by_value.get(plain_number(cell, marks)) if place is None and by_value else place

    return place_of

"""What one cell of text means, to a query and to the reader of a site's file.

Nothing but the cell and the settings decides that. If other rows had a say, one person could
change what all others add to a sum.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

Cell = str | float | None
"""Text, a number from a format that has types, or nothing."""
EITHER = ".,"
"""The decimal marks of a file that may use either."""
UNREADABLE = "(cannot be read)"
"""It stands for a line or a cell that could not be taken from the file."""

_MISSING = {"", *r"na n/a n.a. #n/a <na> nan nat null #null! \n none - . ?".split()}  # noqa: SIM905
_YES = ("yes", "y", "true", "t", "ja", "j", "wahr", "oui", "vrai", "si", "sí")
_NO = ("no", "n", "false", "f", "nein", "nee", "falsch", "non", "faux")
_TRUTHS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_LIMIT_SIGN = re.compile(r"^[<>]=? ?")
_RAISED_OR_LOWERED = re.compile("([²³¹⁰-₉])")
_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ZERO WIDTH SPACE}": "",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
    }
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    has_a_digit = r"(?=[.,]?\d)"
    grouped = rf"[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+"
    fraction = rf"[{decimal}]\d*"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?{has_a_digit}(\d*|{grouped})({fraction})?({exponent})?")


_NUMBERS = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
_NO_THOUSANDS = "([0-9]{1,2}|[0-9]{4,})"
_SIMPLE_NUMBERS = {
    ".": re.compile(r"-?[0-9]+(\.[0-9]+)?"),
    ",": re.compile(r"-?[0-9]+(,[0-9]+)?"),
    "": re.compile(rf"-?[0-9]+(\.[0-9]+|,{_NO_THOUSANDS})?"),
    EITHER: re.compile(rf"-?[0-9]+([.,]{_NO_THOUSANDS})?"),
}
"""For each choice of decimal marks, the usual numbers that have one reading. They save time."""


class BadCell(ValueError):
    """A cell cannot be read. The message says why, and does not hold the cell."""


class AmbiguousCell(BadCell):
    """A cell has two readings, between which the `setting` of that name must choose."""

    def __init__(self, text: str, setting: str) -> None:
        super().__init__(text)
        self.setting = setting


def text_of(cell: Cell) -> str:
    """Return a cell without padding, typographic forms, or a spreadsheet's ="..." around it."""
    if cell is None:
        return ""
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    text = cell if cell.isascii() else _without_typography(cell)
    text = text.strip().rstrip("\0")
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text


def _without_typography(text: str) -> str:
    """Return the text in its plain Unicode form. A raised digit stays one, or 10³ would be 103."""
    parts = _RAISED_OR_LOWERED.split(text)
    between_digits = slice(None, None, 2)
    parts[between_digits] = [unicodedata.normalize("NFKC", part) for part in parts[between_digits]]
    return "".join(parts).translate(_TYPOGRAPHY)


def key(cell: Cell) -> str:
    """Return what headings and categories are compared by.

    Examples
    --------
    >>> key(" Blood_Pressure "), key("< 65")
    ('blood pressure', '<65')
    """
    text = unicodedata.normalize("NFKC", text_of(cell)).casefold()
    text = " ".join(text.split())
    text = re.sub(r" ?([<>=+]) ?", r"\1", text)
    return re.sub(r"[ _-]+", " ", text)


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is empty, or has a usual word for that, such as NA."""
    return text_of(cell).casefold() in _MISSING


def truth(cell: Cell) -> float | None:
    """Return 1 for a word for yes, 0 for a word for no, and None for any other cell."""
    return _TRUTHS.get(text_of(cell).casefold())


def number(cell: Cell, marks: str = "") -> float:
    """Return a cell's number, or NaN if it is missing. "<5" is 5.

    `marks` are the possible decimal marks. With none, it is a point unless the cell has a comma.

    Raises
    ------
    BadCell
        If the cell is no number.
    AmbiguousCell
        If it may be two, as 1,250 may.
    """
    if isinstance(cell, float):
        return float(cell)
    if isinstance(cell, str) and _SIMPLE_NUMBERS[marks].fullmatch(cell):
        return float(cell.replace(",", "."))
    if is_missing(cell):
        return math.nan
    values = readings(_LIMIT_SIGN.sub("", text_of(cell)), marks)
    if not values:
        raise BadCell("is not a number. Write it without a unit or symbol, or leave it empty")
    if len(values) > 1:
        raise AmbiguousCell(
            'could have a decimal mark or a thousands separator. Set decimal to "." or ","',
            setting="decimal",
        )
    return values.pop()


def readings(text: str, marks: str) -> set[float]:
    """Return the numbers that a text may be, under each of the possible decimal `marks`."""
    if not marks:
        marks = EITHER if "," in text else "."
    values = set()
    for mark in marks:
        if _NUMBERS[mark].fullmatch(text):
            ungrouped = re.sub(rf"[^\d{mark}eE+-]", "", text)
            values.add(float(ungrouped.replace(",", ".")))
    return values


def plain_number(cell: Cell, marks: str = "") -> float | None:
    """Return a cell's number, if it is just that and has one reading. Otherwise return None."""
    if isinstance(cell, float):
        return float(cell)
    if isinstance(cell, str) and _SIMPLE_NUMBERS[marks].fullmatch(cell):
        return float(cell.replace(",", "."))
    values = readings(text_of(cell), marks)
    return values.pop() if len(values) == 1 else None


def matcher(texts: Sequence[str], marks: str) -> Callable[[Cell], int | None]:
    """Return a function from a cell to its index in `texts`, or None. Numbers match by value."""
    by_key = {key(text): index for index, text in enumerate(texts)}
    by_value = {plain_number(text): index for index, text in enumerate(texts)}
    by_value.pop(None, None)

    def index_of(cell: Cell) -> int | None:
        index = by_key.get(key(cell))
        if index is None and by_value:
            return by_value.get(plain_number(cell, marks))
        return index

    return index_of

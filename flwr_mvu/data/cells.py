"""What one cell means. Nothing but the cell and the public settings decides that."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n", "none", "-", ".", "?"}
_TRUTHS = dict.fromkeys(
    ["yes", "y", "true", "t", "ja", "j", "wahr", "oui", "vrai", "si", "sí"], 1.0
)
_TRUTHS |= dict.fromkeys(["no", "n", "false", "f", "nein", "nee", "falsch", "non", "faux"], 0.0)
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_LIMIT_SIGN = re.compile(r"^([<>]=?|[≤≥]) ?")
_LONGEST_NUMBER = 400
EITHER = ".,"
"""The decimal marks of a file that may use either."""


class BadCell(ValueError):
    """The text says what is wrong, and does not hold the cell."""


class AmbiguousCell(BadCell):
    """It is one number with a decimal point, and another with a decimal comma."""


def clean(cell: str) -> str:
    """Return a cell without padding, typographic forms, or a spreadsheet's ="..." around it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
        cell = cell.replace("\u200b", "")
    cell = cell.strip().rstrip("\0")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def key(text: str) -> str:
    """Return what headings and categories are compared by."""
    return re.sub(r"[\s_-]+", " ", clean(text).casefold())


def is_missing(cell: str) -> bool:
    return clean(cell).casefold() in _MISSING


def number(cell: str, marks: str = "", low: float = -math.inf, high: float = math.inf) -> float:
    """Return a cell's number, or NaN if it has none. "<5" is 5, yes is 1 and no is 0.

    `marks` are the possible decimal marks. With none, it is a point unless the cell has a comma.
    Of two readings, as for 1,250, the one within the bounds counts.
    """
    if _PLAIN.fullmatch(cell) and (marks in ("", ".") or "." not in cell):
        return float(cell)
    if (text := clean(cell).casefold()) in _MISSING:
        return math.nan
    if text in _TRUTHS:
        return _TRUTHS[text]
    text = _LIMIT_SIGN.sub("", text)
    readings = {_reading(text, mark) for mark in marks or (EITHER if "," in text else ".")}
    values = [value for value in readings if value is not None]
    if not values:
        raise BadCell("is not a number. Write it without a unit or symbol, or leave it empty")
    if len(values) > 1 and len(values := [v for v in values if low <= v <= high]) != 1:
        raise AmbiguousCell("could have a decimal mark or a thousands separator")
    return values[0]


def _reading(text: str, mark: str) -> float | None:
    is_short = len(text) <= _LONGEST_NUMBER
    if not (is_short and _NUMBERS[mark].fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))


def category_reader(values: Sequence[str], marks: str = "") -> Callable[[str], float]:
    """Return a function from a cell to its place among `values`, or to NaN if it is missing.

    Numbers match by their value. If the values are a yes and a no, so do other words for them.
    """

    def meaning(text: str) -> float:
        try:
            return number(text, marks)
        except BadCell:
            return math.nan

    is_yes_or_no = {meaning(value) for value in values} == {0, 1}

    def value_of(text: str) -> float:
        return meaning(text) if is_yes_or_no or key(text) not in _TRUTHS else math.nan

    by_key = {key(value): place for place, value in enumerate(values)}
    by_value = {value_of(value): place for place, value in enumerate(values)}

    def place_of(cell: str) -> float:
        if (place := by_key.get(key(cell))) is not None:
            return place
        if is_missing(cell):
            return math.nan
        if math.isnan(value := value_of(cell)) or value not in by_value:
            raise BadCell(f"is none of {', '.join(values):.200}")
        return by_value[value]

    return place_of

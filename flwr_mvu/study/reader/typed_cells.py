"""What the formats with types share: a value as its program shows it, and what they yield."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from flwr_mvu.queries.text_cells import Cell
from flwr_mvu.study.reader.header import TableHeader
from flwr_mvu.study.reader.lines import STRAY_BYTES

ROWS_IN_A_PIECE = 2**13
SINGLE_PRECISION_BITS = 24

Labels = Mapping[Cell, str]
"""The value labels of one column, by their codes."""

_FIRST_INEXACT_INTEGER = 10**15
_MICROSECONDS = 10**6


class Opening(NamedTuple):
    """What a file says before its rows."""

    header: TableHeader
    sheets: list[str]
    """The sheets that have this header. The first is read."""
    labels: Mapping[str, Labels]
    """The value labels of each column that has any, by its heading's key."""


class Doubt(NamedTuple):
    """A finding that changes no value."""

    kind: str
    line: int


def as_cell(value: Any) -> Cell:
    """Return a library's value as text, a float or None.

    Cells that are equal must mean the same, so 1, 1.0 and True do not stay side by side.
    """
    if isinstance(value, str) or value is None:
        return value
    is_an_exact_integer = type(value) is int and abs(value) < _FIRST_INEXACT_INTEGER
    if isinstance(value, float) or is_an_exact_integer:
        return None if math.isnan(value) else value + 0.0  # The sum also turns -0.0 into 0.0.
    if isinstance(value, bytes):
        return value.decode(errors=STRAY_BYTES)
    return str(value)


def as_typed(value: float | None, precision: type) -> Cell:
    """Return the shortest number that NumPy's type `precision` stores as this value.

    Single precision stores 6.1 as 6.0999999, which would fail the condition x >= 6.1.
    """
    return None if value is None else as_cell(float(str(precision(value))))


def as_length_of_time(seconds: float) -> str:
    """Return a length of time as text with hours, so that it is no number in an unknown unit.

    Examples
    --------
    >>> as_length_of_time(36 * 3600 + 1.5)
    '36:00:01.5'
    """
    whole_seconds, fraction = divmod(round(abs(seconds) * _MICROSECONDS), _MICROSECONDS)
    minutes, second = divmod(whole_seconds, 60)
    hours, minute = divmod(minutes, 60)
    sign = "-" if seconds < 0 else ""
    decimals = f".{fraction:06}".rstrip(".0")
    return f"{sign}{hours}:{minute:02}:{second:02}{decimals}"

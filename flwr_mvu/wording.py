"""Numbers and lists as a person would write them, for messages and reports."""

from collections.abc import Iterable


def counted(number: float, one: str, several: str = "") -> str:
    """Return a whole number with the words that agree with it. `several` is by default `one` + s.

    Examples
    --------
    >>> counted(1, "site"), counted(1200, "row is", "rows are")
    ('1 site', '1,200 rows are')
    """
    words = one if round(number) == 1 else several or f"{one}s"
    return f"{number:,.0f} {words}"


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    """Return the items as a part of a sentence.

    Examples
    --------
    >>> listed(["east", "north", "south"])
    'east, north and south'
    """
    *others, last = items
    return f"{', '.join(others)} {conjunction} {last}" if others else last

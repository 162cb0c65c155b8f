"""Parsing TOML that another party or a person has written. Every package may use this module.

Python's parser takes quadratic time and memory for a long dotted key, and recurses into nested
values. So the shape of a text is measured first, in one pass.
"""

import re
import tomllib
from itertools import accumulate
from typing import Any

MAX_DEPTH = 16
"""The most parts in a dotted key, and the most brackets around a value."""
MAX_PARTS = 50_000
"""The most keys, tables and values in a text."""
MAX_NAME_CHARACTERS = 2**22
"""The most that the names of all keys may have together, each with the names of its tables."""
BACKSLASH_CURE = (
    "In double quotes, a backslash begins an escape. Put a Windows path in single quotes, as in "
    r"'C:\data\export.csv'."
)
_CURES = {
    "\r": "Its lines end as on an old Mac. Save it with the line ends of Unix or Windows.",
    "```": "Delete the lines with ```, which a chat has added.",
    "\xa0": "That line has a no-break space. Type its spaces again.",
    "\\": BACKSLASH_CURE,
}
"""What to do about a line that cannot be parsed, by what it holds."""

# No closing quote is required, so each attempt matches, and no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r"""
    "{3} (?: [^"\\]+ | \\. | "(?!"") )* (?:"{3,5})?
    | '{3} (?: [^']+ | '(?!'') )* (?:'{3,5})?
    | " (?: [^"\\\n]+ | \\. )* "?
    | ' [^'\n]* '?
    | \# [^\n]*
    """,
    re.VERBOSE | re.DOTALL,
)
_END_OF_A_KEY = re.compile(r"[=,\n\[\]{}]")
_BRACKET = re.compile(r"[\[\]{}]")
_STARTS_OF_A_PART = ".=,[{"
_LINE_IN_AN_ERROR = re.compile(r"at line (\d+)")


def parse_toml(text: str) -> dict[str, Any]:
    """Return the table in a text.

    Raises
    ------
    ValueError
        If it is no TOML, or is past a limit of this module.

    Examples
    --------
    >>> parse_toml("site.name = 'north'")
    {'site': {'name': 'north'}}
    """
    _check_shape(_STRING_OR_COMMENT.sub("", text))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = _line_of(error, text).removesuffix("\r")
        cures = [cure for mark, cure in _CURES.items() if mark in line]
        raise ValueError(" ".join([f"{error}.", *cures[:1]])) from None
    if _name_characters(table, prefix=0) > MAX_NAME_CHARACTERS:
        raise ValueError(f"its keys have more than {MAX_NAME_CHARACTERS:,} characters together.")
    return table


def _check_shape(skeleton: str) -> None:
    """Raise if a text without its strings and comments is too large or too deep."""
    if any(key.count(".") >= MAX_DEPTH for key in _END_OF_A_KEY.split(skeleton)):
        raise ValueError(f"a dotted key has more than {MAX_DEPTH} parts.")
    steps = (1 if bracket in "[{" else -1 for bracket in _BRACKET.findall(skeleton))
    if any(depth > MAX_DEPTH for depth in accumulate(steps)):
        raise ValueError(f"a value is nested more than {MAX_DEPTH} deep.")
    if sum(map(skeleton.count, _STARTS_OF_A_PART)) > MAX_PARTS:
        raise ValueError(f"it has more than {MAX_PARTS:,} keys and values.")


def _name_characters(table: dict[str, Any], prefix: int) -> int:
    """Return the length of all keys once the table is flattened, as Flower does with a config."""
    total = 0
    for name, value in table.items():
        length = prefix + len(name) + 1
        total += length
        if isinstance(value, dict):
            total += _name_characters(value, length)
    return total


def _line_of(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the line that an error names. One that names none is about the end of the text."""
    lines = text.rstrip().split("\n")
    found = _LINE_IN_AN_ERROR.search(str(error))
    number = int(found[1]) if found else len(lines)
    return lines[min(number, len(lines)) - 1]

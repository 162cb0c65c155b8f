"""The checks of arguments and settings that all packages share.

Each takes the name by which the user knows a value, and returns the value in its plain type, or
raises a `ValueError` with that name. NaN, booleans and text never pass for numbers.
"""

import json
import math
import os
import re
from collections.abc import Callable, Collection
from functools import cache
from numbers import Integral, Real
from typing import Any

_THOUSANDS_WITH_COMMAS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_THOUSANDS_OR_DECIMALS = re.compile(r"\d+\.000")
"""1.000 may mean one or a thousand."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")
_MAX_JSON_CHARACTERS = 2**24


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            result = math.inf
        if math.isfinite(result) and low <= result <= high:
            return result
    raise ValueError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}.")


def integer(name: str, value: object, low: int = 1, high: int = 2**53) -> int:
    """Return `value` as an int from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    listed = ", ".join(repr(option) for option in options)
    raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return `value` if it is a boolean. The text "false" would count as true."""
    if isinstance(value, bool):
        return value
    raise ValueError(f"{name} must be true or false, without quotes, not {value!r}.")


def path(name: str, value: object) -> str:
    """Return `value` as the text of a path. No error shows a path, as a server may read it."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text:
        raise ValueError(f"{name} must be a path in quotes, not {value!r}.")
    if _CONTROL_CHARACTER.search(text):
        raise ValueError(
            f"{name} holds a control character, as a backslash in double quotes makes. Write the "
            "path with forward slashes."
        )
    return text


def json_text(name: str, value: object, max_parts: int) -> Any:
    """Return what a peer's JSON holds. One with too many parts is refused before it is read."""
    if not isinstance(value, str) or len(value) > _MAX_JSON_CHARACTERS:
        raise ValueError(f"{name} must be JSON of at most {_MAX_JSON_CHARACTERS:,} characters.")
    if sum(map(value.count, ",[{")) > max_parts:
        raise ValueError(f"{name} must have at most {max_parts:,} parts.")
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        raise ValueError(f"{name} is not valid JSON.") from None


def parsed(value: Any, kind: type) -> Any:
    """Return a typed-in setting as a bool, int or float if it spells one, and else as it is.

    It never raises, so that the check which follows can name the setting.

    Examples
    --------
    >>> [parsed(text, int) for text in ("1e6", "1,000,000", "1.000", "many")]
    [1000000, 1000000, '1.000', 'many']
    """
    if kind not in (bool, int, float) or isinstance(value, bool):
        return value
    plain = value.strip().strip("\"'") if isinstance(value, str) else value
    if kind is int and isinstance(plain, str):
        if _THOUSANDS_OR_DECIMALS.fullmatch(plain):
            return value
        if _THOUSANDS_WITH_COMMAS.fullmatch(plain):
            plain = plain.replace(",", "")
        plain = parsed(plain, float)  # For an exponent, as in 1e6.
    try:
        return _parser(kind)(plain)
    except ValueError:
        return value


@cache
def _parser(kind: type) -> Callable[[Any], Any]:
    from pydantic import TypeAdapter  # The mechanisms alone do not need it.

    return TypeAdapter(kind).validate_python

"""Argument checks. Each refuses NaN, booleans and text, and names the argument."""

import math
import os
import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            result = math.inf
        if math.isfinite(result) and low <= result <= high:
            return result
    raise ValueError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}.")


def integer(name: str, value: object, low: int = 1, high: int = 2**53) -> int:
    """Return `value` as an int in [low, high]."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return `value` if it is a boolean: the text "false" would count as true."""
    if isinstance(value, bool):
        return value
    raise ValueError(f"{name} must be true or false, without quotes, not {value!r}.")


def parsed(value: Any, kind: type) -> Any:
    """Return a setting as a bool, int or float if it plainly spells one, and else as it is."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        value = int(value)
    text = value.strip().strip("\"'").lower() if isinstance(value, str) else ""
    if kind is bool:
        return {"true": True, "false": False}.get(text, value)
    if kind is int and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
        text = text.replace(",", "")
    try:
        number = float(text) if text else value
    except ValueError:
        return value
    if kind is int:  # 1.000 may mean a thousand.
        is_whole = isinstance(number, float) and number.is_integer()
        return int(number) if is_whole and not re.fullmatch(r"\d+\.000", text) else value
    return number if kind is float else value


def path(name: str, value: object) -> str:
    """Return `value` as the text of a path. The error leaves it out, as a server may read it."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not (isinstance(text, str) and text):
        raise ValueError(f"{name} must be a path in quotes, not {value!r}.")
    if any(character < " " or character == "\x7f" for character in text):
        raise ValueError(
            f"{name} holds a control character, as a backslash in double quotes makes. Write the "
            "path with forward slashes."
        )
    return text

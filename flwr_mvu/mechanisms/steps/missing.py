"""Refusing missing values, for the mechanisms that take single numbers and positions.

Any number that stood in for a missing one would bias the estimate unnoticed.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_NUMBER_KINDS = "biuf"
_OBJECT_AND_TEXT_KINDS = "OSUT"


def complete_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as a float64 array, if each is a finite number.

    The error tells where the first fault is, and quotes no value, as those are private.
    """
    given: np.ma.MaskedArray = np.ma.asarray(values)
    entries = np.asarray(given.data)
    if entries.dtype.kind in _NUMBER_KINDS:
        numbers = entries.astype(np.float64, copy=False)
    elif entries.dtype.kind in _OBJECT_AND_TEXT_KINDS:
        numbers = np.fromiter(map(_number_or_nan, entries.flat), np.float64).reshape(entries.shape)
    else:
        raise ValueError(f"{name} must hold real numbers, not {entries.dtype}. Convert them first.")

    is_missing = np.ma.getmaskarray(given) | ~np.isfinite(numbers)
    if is_missing.any():
        first = np.argwhere(np.atleast_1d(is_missing))[0].tolist()
        raise ValueError(
            f"{name} has a missing value at index {first}, and {is_missing.sum():,} in all. NaN, "
            "None, NA, infinity, a masked entry and text that is no number all count as missing. "
            "Leave those entries out, or put a number of your choice in their place."
        )
    return numbers


def _number_or_nan(entry: Any) -> float:
    try:
        return float(entry)
    except (TypeError, ValueError, OverflowError):
        return math.nan

"""The cells of an app's own table, as the numbers and categories that a query adds up.

A cell means the same whatever the others hold. One cell of text makes pandas read a whole column
as text, and one empty cell makes it floats. So 1, 1.0, "1" and True are all the same here.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from flwr_mvu.queries import text_cells

_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMERIC_KINDS = "biuf"


def number(cell: Any) -> float:
    """Return the cell as a number, or NaN. Text means what it does in a site's file.

    Examples
    --------
    >>> [number(cell) for cell in ("1,5", "<5", "True", "many")]
    [1.5, 5.0, 1.0, nan]
    """
    if cell is None:  # A server may name thousands of columns that the rows lack.
        return math.nan
    try:
        return float(cell)
    except OverflowError:
        return math.inf if cell > 0 else -math.inf
    except Exception:
        return _number_in_text(cell) if isinstance(cell, str) else math.nan


def _number_in_text(text: str) -> float:
    word = text.strip().casefold()
    if word in _BOOLEANS:
        return _BOOLEANS[word]
    try:
        return text_cells.number(text)
    except text_cells.BadCell:
        return math.nan


def label(cell: Any) -> Hashable:
    """Return what a cell is compared by. Text such as "<65" or "n" is a category of its own."""
    if not isinstance(cell, str):
        value = number(cell)
        return None if math.isnan(value) else value
    text = cell.strip().casefold()
    try:
        value = float(text)
    except ValueError:
        return _BOOLEANS.get(text, text)
    return text if math.isnan(value) else value


def numbers(cells: Any) -> np.ndarray:
    """Return a float64 for each cell of a column."""
    dtype = getattr(cells, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC_KINDS:
        return np.asarray(cells, np.float64)
    return converted(cells, number)


def converted(cells: Any, convert: Callable[[Any], float]) -> np.ndarray:
    """Return `convert` of each cell. A pandas column converts each distinct value once."""
    if hasattr(cells, "factorize"):
        with suppress(Exception):  # A cell that cannot be hashed.
            codes, distinct = cells.factorize()
            values = [convert(cell) for cell in distinct]
            values.append(convert(None))  # A missing cell has the code -1.
            return np.array(values, np.float64)[codes]
    return np.fromiter(map(convert, cells), np.float64, len(cells))

"""Reading a column's cells, so that each means the same whatever the others hold.

One cell of text makes pandas read a whole column as text, and one empty cell makes it floats. So
1, 1.0, "1" and True are all the same here.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from flwr_mvu.queries import text_cells


def number(cell: Any) -> float:
    """Return the cell as a number, or NaN. Text means what it does in a site's file."""
    if cell is None:  # A server may name thousands of columns that the rows lack.
        return math.nan
    try:
        return float(cell)
    except OverflowError:
        return math.inf if cell > 0 else -math.inf
    except Exception:
        if isinstance(cell, str) and cell.strip().casefold() in ("true", "false"):
            return float(cell.strip().casefold() == "true")
        with suppress(text_cells.BadCell):
            return text_cells.number(cell) if isinstance(cell, str) else math.nan
        return math.nan


def label(cell: Any) -> Hashable:
    """Return what a cell is compared by. Text such as "<65" or "n" is a category of its own."""
    if not isinstance(cell, str):
        return None if math.isnan(value := number(cell)) else value
    text = cell.strip().casefold()
    with suppress(ValueError):
        return text if math.isnan(value := float(text)) else value
    return number(text) if text in ("true", "false") else text


def numbers(cells: Any) -> np.ndarray:
    """Return a float64 for each cell."""
    if isinstance(getattr(cells, "dtype", None), np.dtype) and cells.dtype.kind in "biuf":
        return np.asarray(cells, np.float64)
    return converted(cells, number)


def converted(cells: Any, convert: Callable[[Any], float]) -> np.ndarray:
    """Return `convert` of each cell. A pandas column converts each distinct value once."""
    if hasattr(cells, "factorize"):
        with suppress(Exception):  # A cell that cannot be hashed.
            codes, distinct = cells.factorize()
            return np.array([*map(convert, distinct), convert(None)], np.float64)[codes]
    return np.fromiter(map(convert, cells), np.float64, len(cells))

"""The kinds of column that statistics can be asked of.

Each turns its cells into blocks of a vector. A row of weight w adds a norm of at most w to each.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries import cells as reading
from flwr_mvu.queries.estimates import NoisySum, NoisyValue
from flwr_mvu.queries.query import MAX_DIMENSION, ExactSum, exact
from flwr_mvu.queries.summaries import CategorySummary, NumberSummary, VectorSummary

_ON_THE_EDGE = 1e-9
"""A value at a bin's edge belongs to the upper bin, however it was rounded when it was read."""
_LARGEST_BOUND = 1e100
_NARROWEST_RANGE = 1e-100
_MAX_BINS = 1000


@dataclass(frozen=True)
class Number:
    """A column of numbers, for `MVUStrategy.statistics`, or the bounds of a target or a metric.

    Its summary has `count`, `missing`, `mean` and `std`. Each is a float with the attributes `low`
    and `high`, between which the exact figure lies in at least 95% of runs.

    Parameters
    ----------
    low, high : float
        Bounds from public knowledge. A value outside them counts as the nearer one. The closer
        they are, the less noise the figures have.
    bins : int
        With up to 1,000 equal bins, the summary also has a `histogram`, its `edges`, and
        `quantile(share)`. The column then costs as much as two.

    Examples
    --------
    >>> from flwr_mvu import Number
    >>> Number(0, 110, bins=11)
    Number(low=0.0, high=110.0, bins=11)
    """

    low: float
    high: float
    bins: int = 0

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            bound = checks.number(name, getattr(self, name), -_LARGEST_BOUND, _LARGEST_BOUND)
            object.__setattr__(self, name, bound)
        object.__setattr__(self, "bins", checks.integer("bins", self.bins, 0, _MAX_BINS))
        if not self.high - self.low > _NARROWEST_RANGE:
            raise ValueError(f"low must be below high, not {self.low:g} and {self.high:g}.")

    @property
    def blocks(self) -> list[tuple[int, float]]:
        """The size and the weight of each block: the moments, and any histogram."""
        moments = (3, 1.0)
        return [moments, (self.bins, 1.0)] if self.bins else [moments]

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        """Return the sum in each block, over these `cells` with their rows' `weights`.

        A value that is scaled to x from -1 to 1 adds the moments (x, 1 - x^2, 0), and a missing one
        adds (0, 0, 1). Both have a norm of at most 1.
        """
        values = reading.numbers(cells)
        is_missing = np.isnan(values)
        share_of_range = (values.clip(self.low, self.high) - self.low) / (self.high - self.low)
        share_of_range[is_missing] = 0
        present = np.where(is_missing, 0, weights)

        x = 2 * share_of_range - 1
        moments = [x * present, (1 - x * x) * present, weights[is_missing]]
        sums = [np.array([exact(moment).sum() for moment in moments])]
        if self.bins:
            places = (share_of_range * self.bins + _ON_THE_EDGE).astype(int)
            places = np.minimum(places, self.bins - 1)
            sums.append(np.bincount(places, weights=exact(present), minlength=self.bins))
        return sums

    def summary(self, blocks: Sequence[NoisySum], count: NoisyValue) -> NumberSummary:
        """Return the estimates from the noisy `blocks`, and the `count` of all rows."""
        bins = blocks[1].cells() if self.bins else []
        return NumberSummary(self.low, self.high, count, blocks[0].cells(), bins)


@dataclass(frozen=True)
class Category:
    """A column of known values, for `MVUStrategy.statistics`, or the classes of a target.

    Its summary has `counts`, a dict from each value to its count, and `missing`. Each is a float
    with the attributes `low` and `high`, between which the exact count lies in at least 95% of
    runs.

    Parameters
    ----------
    values : sequence of str or numbers
        The values, from public knowledge. A cell that holds any other counts as missing. Case
        plays no part, and 1, 1.0, "1" and True are one value.

    Examples
    --------
    >>> from flwr_mvu import Category
    >>> Category(["I", "II", "III"])
    Category(values=('I', 'II', 'III'))
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        declared = self.values
        given = [] if isinstance(declared, str) else list(declared)
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        object.__setattr__(self, "values", tuple(values))
        is_plain = bool(values) and all(isinstance(value, str | Real) for value in values)
        if not is_plain or len(self._places.keys() - {None}) < len(values):
            raise ValueError(
                "Category takes a list of texts or numbers that differ by more than their case, "
                f"not {declared!r:.200}."
            )

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        """The place of each value's label.

        It is made before any row is read, so that a row's time does not grow with the values.
        """
        return {reading.label(value): place for place, value in enumerate(self.values)}

    @property
    def blocks(self) -> list[tuple[int, float]]:
        """The size and the weight of its one block: a count of each value, and of the missing."""
        return [(len(self.values) + 1, 1.0)]

    def places(self, cells: Any) -> np.ndarray:
        """Return the place of each of the `cells` among the values. Missing ones come last."""
        places = self._places
        missing = len(places)
        found = reading.converted(cells, lambda cell: places.get(reading.label(cell), missing))
        return found.astype(int)

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        """Return the counts in its one block, over these `cells` with their rows' `weights`."""
        size = len(self.values) + 1
        return [np.bincount(self.places(cells), weights=exact(weights), minlength=size)]

    def summary(self, blocks: Sequence[NoisySum], count: NoisyValue) -> CategorySummary:
        """Return the estimates from the noisy `blocks`. They need no `count` of all rows."""
        *counts, missing = (cell.as_count() for cell in blocks[0].cells())
        return CategorySummary(dict(zip(self.values, counts, strict=True)), missing)


@dataclass(frozen=True)
class Vector:
    """A column of arrays, such as embeddings, for `MVUStrategy.statistics`.

    Its summary has `count`, `missing` and `mean`, an array. The arrays `low` and `high` bound each
    coordinate of the exact mean in at least 95% of runs.

    Parameters
    ----------
    size : int
        The numbers in each array. A cell with any other size counts as missing.
    norm : float
        A bound on each array's L2 norm, from public knowledge. A longer one is shortened to it.

    Examples
    --------
    >>> from flwr_mvu import Vector
    >>> Vector(size=384, norm=1)
    Vector(size=384, norm=1.0)
    """

    size: int
    norm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.integer("size", self.size, 1, MAX_DIMENSION))
        object.__setattr__(self, "norm", checks.number("norm", self.norm, 1e-9, 1e12))

    @property
    def blocks(self) -> list[tuple[int, float]]:
        """The size and the weight of its one block: the arrays' sum, and a count of the missing."""
        return [(self.size + 1, math.sqrt(self.size))]

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        """Return the sum in its one block, over these `cells` with their rows' `weights`."""
        total = ExactSum(self.size)
        is_missing = np.ones(len(weights), bool)
        with np.errstate(all="ignore"):
            for row, cell in enumerate(cells):
                if cell is None:
                    continue
                vector, length = self._read(cell)
                if math.isfinite(length):
                    total.add(vector, weights[row] * clip_factor(length, self.norm) / self.norm)
                    is_missing[row] = False
        return [np.append(total.value(), exact(weights[is_missing]).sum())]

    def _read(self, cell: Any) -> tuple[np.ndarray, float]:
        """Return a cell's vector and its length, which is NaN if the cell holds none."""
        try:
            vector = np.asarray(cell, np.float64).reshape(self.size)
        except Exception:
            return np.empty(0), math.nan
        return vector, math.sqrt(vector @ vector)

    def summary(self, blocks: Sequence[NoisySum], count: NoisyValue) -> VectorSummary:
        """Return the estimates from the noisy `blocks`, and the `count` of all rows."""
        return VectorSummary.of(blocks[0], count, self.norm)


Column = Number | Category | Vector

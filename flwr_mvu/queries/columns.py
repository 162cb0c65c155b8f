"""The kinds of column. Each turns cells into blocks, to which one row adds a norm of at most 1."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries import cells as reading
from flwr_mvu.queries.estimates import Noisy, NoisySum
from flwr_mvu.queries.query import MAX_DIMENSION, ExactSum, exact
from flwr_mvu.queries.summaries import CategorySummary, NumberSummary, VectorSummary

_ON_THE_EDGE = 1e-9
"""A value at a bin's edge belongs to the upper bin, however it was rounded when it was read."""


@dataclass(frozen=True)
class Number:
    """A column of numbers. A value outside the public bounds counts as the nearer one.

    With `bins`, the result also has a histogram of that many equal bins, and quantiles.
    """

    low: float
    high: float
    bins: int = 0

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), -1e100, 1e100))
        object.__setattr__(self, "bins", checks.integer("bins", self.bins, 0, 1000))
        if not self.high - self.low > 1e-100:
            raise ValueError(f"low must be below high, not {self.low:g} and {self.high:g}.")

    @property
    def blocks(self) -> list[tuple[int, float]]:
        return [(3, 1.0)] + [(self.bins, 1.0)] * bool(self.bins)

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        """A value x in [-1, 1] adds (x, 1 - x^2, 0), and a missing one (0, 0, 1)."""
        values = reading.numbers(cells)
        is_missing = np.isnan(values)
        share = (values.clip(self.low, self.high) - self.low) / (self.high - self.low)
        share[is_missing] = 0
        x, present = 2 * share - 1, np.where(is_missing, 0, weights)
        moments = [exact(part).sum() for part in (x * present, (1 - x * x) * present)]
        found = [np.array([*moments, exact(weights[is_missing]).sum()])]
        if self.bins:
            places = np.minimum((share * self.bins + _ON_THE_EDGE).astype(int), self.bins - 1)
            found.append(np.bincount(places, exact(present), self.bins))
        return found

    def summary(self, blocks: Sequence[NoisySum], count: Noisy) -> NumberSummary:
        bins = blocks[1].cells() if self.bins else []
        return NumberSummary(self.low, self.high, count, blocks[0].cells(), bins)


@dataclass(frozen=True)
class Category:
    """A column of these public values. Any other counts as missing. Case plays no part."""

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
        """Made once, before any row is read, so that a row's time does not grow with the values."""
        return {reading.label(value): place for place, value in enumerate(self.values)}

    @property
    def blocks(self) -> list[tuple[int, float]]:
        return [(len(self.values) + 1, 1.0)]

    def places(self, cells: Any) -> np.ndarray:
        """Return each cell's place among the values. Missing ones come after the last."""
        known = self._places
        found = reading.converted(cells, lambda cell: known.get(reading.label(cell), len(known)))
        return found.astype(int)

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(self.places(cells), exact(weights), len(self.values) + 1)]

    def summary(self, blocks: Sequence[NoisySum], count: Noisy) -> CategorySummary:
        *counts, missing = (cell.as_count() for cell in blocks[0].cells())
        return CategorySummary(dict(zip(self.values, counts, strict=True)), missing)


@dataclass(frozen=True)
class Vector:
    """A column of arrays of `size` numbers. One that is longer than `norm` is shortened to it."""

    size: int
    norm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.integer("size", self.size, 1, MAX_DIMENSION))
        object.__setattr__(self, "norm", checks.number("norm", self.norm, 1e-9, 1e12))

    @property
    def blocks(self) -> list[tuple[int, float]]:
        return [(self.size + 1, math.sqrt(self.size))]

    def sums(self, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
        total = ExactSum(self.size)
        is_missing = np.array([cell is None for cell in cells], bool)
        with np.errstate(all="ignore"):
            for row, cell in compress(enumerate(cells), ~is_missing):
                vector, length = self._read(cell)
                if math.isfinite(length):
                    total.add(vector, weights[row] * clip_factor(length, self.norm) / self.norm)
                else:
                    is_missing[row] = True
        return [np.append(total.value(), exact(weights[is_missing]).sum())]

    def _read(self, cell: Any) -> tuple[np.ndarray, float]:
        """Return a cell's vector and its length, which is NaN if the cell holds none."""
        try:
            vector = np.asarray(cell, np.float64).reshape(self.size)
        except Exception:
            return np.empty(0), math.nan
        return vector, math.sqrt(vector @ vector)

    def summary(self, blocks: Sequence[NoisySum], count: Noisy) -> VectorSummary:
        return VectorSummary.of(blocks[0], count, self.norm)


Column = Number | Category | Vector

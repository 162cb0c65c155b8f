"""What the server learns of each kind of column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.estimates import Estimate, Noisy, NoisySum, ratio


@dataclass(frozen=True)
class CategorySummary:
    counts: dict[Any, Estimate]
    missing: Estimate


@dataclass(frozen=True)
class VectorSummary:
    """`low` and `high` bound each coordinate of `mean`."""

    count: Estimate
    missing: Estimate
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, block: NoisySum, rows: Noisy, norm: float) -> "VectorSummary":
        present = rows - block.cell(-1)
        mean = ratio(block.values[:-1], block.deviation**2, 0, present, -1, 1) * norm
        return cls(present.as_count(), block.cell(-1).as_count(), *mean)


class NumberSummary:
    """Estimates for the values that are present, after they were clamped to the bounds."""

    def __init__(
        self, low: float, high: float, rows: Noisy, moments: Sequence[Noisy], bins: Sequence[Noisy]
    ) -> None:
        first, complement, missing = moments
        present, middle, half = rows - missing, (low + high) / 2, (high - low) / 2
        mean = first.over(present, -1, 1)
        self._present, self._bins = present, bins
        self._sums = first * half, (present - complement) * half**2, middle
        self.count, self.missing = present.as_count(), missing.as_count()
        self.mean = mean.mapped(lambda x: middle + half * x)

        spread = self.squares_about(self.mean).over(present, 0, half**2)
        # That is the variance plus the square of the mean's own error.
        excess = (half * max(mean - mean.low, mean.high - mean)) ** 2
        self.std = Estimate(spread, max(spread.low - excess, 0), spread.high).mapped(math.sqrt)
        self.histogram = [each.as_count() for each in bins]
        self.edges: list[float] = np.linspace(low, high, len(bins) + 1).tolist() if bins else []

    def squares_about(self, centre: float) -> Noisy:
        """Return the sum of the squared distances from `centre`."""
        first, second, middle = self._sums
        shift = centre - middle
        return second - first * (2 * shift) + self._present * shift**2

    def mean_square(self, largest: float) -> Estimate:
        return self.squares_about(0).over(self._present, 0, largest)

    def quantile(self, share: float) -> Estimate:
        """Return the value below which `share` of all lie. The interval ends at bins' edges."""
        checks.number("share", share, 0, 1)
        if not self._bins:
            raise ValueError("Quantiles need a histogram. Ask for Number(low, high, bins=20).")
        *sums, everything = accumulate(self._bins)
        below = [Estimate(0, 0, 0), *(each.over(everything) for each in sums), Estimate(1, 1, 1)]
        pairs = list(zip(self.edges, below, strict=True))
        low = max((edge for edge, at in pairs if at.high < share), default=self.edges[0])
        high = min((edge for edge, at in pairs if at.low > share), default=self.edges[-1])
        value = float(np.interp(share, np.sort(below), self.edges))
        return Estimate(value, min(low, high, value), max(low, high, value))

    def __repr__(self) -> str:
        names = ("count", "missing", "mean", "std")
        return f"NumberSummary({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

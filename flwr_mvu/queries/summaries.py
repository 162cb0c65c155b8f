"""What the server learns of each kind of column, from that column's part of the noisy sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.estimates import Estimate, NoisySum, NoisyValue, ratio


@dataclass(frozen=True)
class CategorySummary:
    """The count of each declared value, and of the cells that hold none of them."""

    counts: dict[Any, Estimate]
    missing: Estimate


@dataclass(frozen=True)
class VectorSummary:
    """The mean of the vectors that are present. `low` and `high` bound each of its coordinates."""

    count: Estimate
    missing: Estimate
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, block: NoisySum, rows: NoisyValue, norm: float) -> "VectorSummary":
        """Read a block that has the vectors' sum in units of `norm`, and then the missing ones."""
        missing = block.cell(-1)
        present = rows - missing
        in_norms = ratio(
            block.values[:-1], block.deviation**2, covariance=0, count=present, low=-1, high=1
        )
        mean, low, high = in_norms * norm
        return cls(present.as_count(), missing.as_count(), mean, low, high)


class NumberSummary:
    """Estimates for the values that are present, after they were clamped to the bounds.

    Attributes
    ----------
    count, missing : Estimate
        The rows with a value, and those without.
    mean, std : Estimate
        Noise can make `std` zero, so divide by `std.high`.
    histogram : list of Estimate
        The count in each bin, if bins were asked for.
    edges : list of float
        The ends of those bins.
    """

    def __init__(
        self,
        low: float,
        high: float,
        rows: NoisyValue,
        moments: Sequence[NoisyValue],
        bins: Sequence[NoisyValue],
    ) -> None:
        # With the values scaled to x from -1 to 1, the moments are the sums of x and of 1 - x^2.
        sum_of_x, sum_of_complements, missing = moments
        middle = (low + high) / 2
        half_range = (high - low) / 2
        present = rows - missing

        self._middle = middle
        self._present = present
        self._bins = bins
        self._sum_about_middle = sum_of_x * half_range
        self._squares_about_middle = (present - sum_of_complements) * half_range**2

        self.count = present.as_count()
        self.missing = missing.as_count()
        mean_x = sum_of_x.over(present, low=-1, high=1)
        self.mean = mean_x.mapped(lambda x: middle + half_range * x)

        # This is the variance plus the square of the mean's own error.
        spread = self.squares_about(self.mean).over(present, low=0, high=half_range**2)
        error_of_mean = half_range * max(mean_x - mean_x.low, mean_x.high - mean_x)
        least_variance = max(spread.low - error_of_mean**2, 0)
        self.std = Estimate(spread, least_variance, spread.high).mapped(math.sqrt)

        self.histogram = [each.as_count() for each in bins]
        self.edges: list[float] = np.linspace(low, high, len(bins) + 1).tolist() if bins else []

    def squares_about(self, centre: float) -> NoisyValue:
        """Return the sum of the squared distances from `centre`."""
        shift = centre - self._middle
        cross_term = self._sum_about_middle * (2 * shift)
        return self._squares_about_middle - cross_term + self._present * shift**2

    def mean_square(self, largest: float) -> Estimate:
        """Return the mean of the squared values, which is known to be at most `largest`."""
        return self.squares_about(0).over(self._present, low=0, high=largest)

    def quantile(self, share: float) -> Estimate:
        """Return the value below which `share` of all lie. The interval ends at bins' edges."""
        checks.number("share", share, 0, 1)
        if not self._bins:
            raise ValueError("Quantiles need a histogram. Ask for Number(low, high, bins=20).")
        *partial_sums, everything = accumulate(self._bins)
        inner_shares = [each.over(everything) for each in partial_sums]
        shares_below = [Estimate(0, 0, 0), *inner_shares, Estimate(1, 1, 1)]

        at_edges = list(zip(self.edges, shares_below, strict=True))
        surely_lower = [edge for edge, below in at_edges if below.high < share]
        surely_higher = [edge for edge, below in at_edges if below.low > share]
        low = max(surely_lower, default=self.edges[0])
        high = min(surely_higher, default=self.edges[-1])
        value = float(np.interp(share, np.sort(shares_below), self.edges))
        return Estimate(value, min(low, high, value), max(low, high, value))

    def __repr__(self) -> str:
        return (
            f"NumberSummary(count={self.count!r}, missing={self.missing!r}, mean={self.mean!r}, "
            f"std={self.std!r})"
        )

"""A number's mean and standard deviation in a table, from values that are winsorised to a range.

The table's histogram counts the persons beyond each end of that range, and noise may hide a few
more. The intervals allow for what they may add.
"""

import math
from typing import NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS, Estimate, NoisyValue, total, with_interval
from flwr_mvu.study.analyses import counts
from flwr_mvu.study.analyses.ranges import Marginal
from flwr_mvu.study.analyses.tails import LogNormalTail

_REACH_OF_THE_MEAN = 0.9
_REACH_OF_THE_VARIANCE = 1.5
"""How far past an end its persons may lie, in that end's distances from the median.

It is more for the variance, as the farthest weigh most in it.
"""
_MOST_BEYOND = 0.1
"""With more than this share of a group beyond an end, its moments are withheld."""
_LEAST_REACH = 5
"""An end is at least this many times as far from the median as the quartile on its side."""
_MAX_KURTOSIS = 100


class Tail(NamedTuple):
    """The persons beyond one end of the working range."""

    persons: NoisyValue
    distance: float
    """From the median to the end."""
    room: float
    """From the end to the declared bound."""

    def excess(self, reach: float) -> float:
        """Return how far past the end they may lie."""
        return min(reach * self.distance, self.room)

    @property
    def at_most(self) -> float:
        """A cautious count of them."""
        return max(self.persons.value, 0) + math.sqrt(self.persons.variance)


class Moments(NamedTuple):
    """A group's sums of x and x^2, where x is -1 to 1 over the working range between `ends`."""

    persons: NoisyValue
    sum_x: NoisyValue
    sum_squares: NoisyValue
    ends: tuple[float, ...]

    def squares_around(self, centre: float) -> NoisyValue:
        """Return the sum of (x - centre)^2."""
        return self.sum_squares - self.sum_x * (2 * centre) + self.persons * centre**2


def working_range(marginal: Marginal, persons: float, noise: float) -> tuple[float, float]:
    """Choose each end from the tail on its side of the median, to balance bias against noise."""
    median = float(marginal.quantiles([0.5])[0])
    edges = marginal.edges
    typical_distance = max(np.abs(marginal.sample - median).mean(), 1e-9 * np.ptp(edges))
    distances = typical_distance * 2.0 ** np.arange(-3, 12)
    cumulative = np.append(0, marginal.counts.cumsum())

    ends = []
    for side, bound, below_the_bound in ((-1, edges[0], 0), (1, edges[-1], cumulative[-1])):
        below = np.interp(median + side * distances, edges, cumulative)
        in_the_tail = side * np.diff(below, append=below_the_bound)
        tail = LogNormalTail(distances, in_the_tail, deviation=1.5 * marginal.noise)
        to_the_quartile = side * (_outer_quartile(marginal, persons, side) - median)
        to_the_end = max(
            tail.best_bound(noise / 4), 4 * typical_distance, _LEAST_REACH * to_the_quartile
        )
        ends.append(
            float(median + side * to_the_end if to_the_end < abs(bound - median) else bound)
        )
    return ends[0], ends[1]


def _outer_quartile(marginal: Marginal, persons: float, side: int) -> float:
    """Return the point beyond which a quarter of the persons lie, and surely some do.

    It adds up all cells from the bound inwards. So it sees persons who are spread too thinly to
    stand out in any one cell, which the marginal's own quantiles leave out.
    """
    edges = marginal.edges[::-side]
    beyond = np.append(0, marginal.counts[::-side].cumsum())
    needed = np.maximum(persons / 4, 3 * marginal.noise * np.sqrt(np.arange(len(beyond))))
    surplus = beyond - needed
    if not (surplus > 0).any():
        return float(edges[-1])
    first = int(np.argmax(surplus > 0))
    return float(np.interp(0, surplus[first - 1 : first + 1], edges[first - 1 : first + 1]))


def tails_of(
    ends: tuple[float, ...], edges: np.ndarray, cells: list[NoisyValue], median: float
) -> tuple[Tail, Tail]:
    """Return the lower and the upper tail, from the cells of a histogram that reach past `ends`."""
    low, high = ends
    below = total(cell for cell, start in zip(cells, edges[:-1], strict=True) if start < low)
    above = total(cell for cell, end in zip(cells, edges[1:], strict=True) if end > high)
    return Tail(below, median - low, low - edges[0]), Tail(above, high - median, edges[-1] - high)


def misses_many(tails: tuple[Tail, Tail], persons: NoisyValue) -> bool:
    """Return whether so many of these persons are beyond an end that no allowance would do."""
    return any(
        counts.stands_out(tail.persons) and tail.persons.value > _MOST_BEYOND * persons.value
        for tail in tails
    )


def mean_and_deviation(
    moments: Moments, tails: tuple[Tail, Tail], expected: np.ndarray
) -> tuple[list[float], list[float] | None]:
    """Return both with their intervals.

    The deviation is withheld if its noise passes the variance of the `expected` values, which the
    ranges have found. To go by the group's own estimates would print those that noise has moved.
    """
    count, sum_x, _, (low, high) = moments
    half_range = (high - low) / 2
    mean_x = sum_x.over(count, -1, 1)
    mean = mean_x.mapped(lambda value: low + half_range * (value + 1))
    variance_of_x = moments.squares_around(mean_x).over(count)
    variance = variance_of_x.mapped(lambda value: value * half_range**2)

    lost_squares = 0.0
    for tail, to_the_end in zip(tails, (mean - low, high - mean), strict=True):
        excess = tail.excess(_REACH_OF_THE_VARIANCE)
        lost_squares += tail.at_most * excess * (2 * to_the_end + excess)
    # The fourth moment is not asked for. This guess grows with the room that the range leaves.
    farthest = half_range * (1 + abs(mean_x))
    kurtosis = min(farthest**2 / max(variance, 1e-300) / 4 + 2, _MAX_KURTOSIS)
    sampling = variance * math.sqrt(kurtosis / count.value)
    variance = widened(variance, DEVIATIONS * sampling, higher_by=lost_squares / count.value)

    lower_by, higher_by = (
        tail.at_most * tail.excess(_REACH_OF_THE_MEAN) / count.value for tail in tails
    )
    sampling = math.sqrt(max(variance, (variance.low + variance.high) / 2) / count.value)
    mean = widened(mean, DEVIATIONS * sampling, lower_by, higher_by)
    expected_x = np.interp(expected, (low, high), (-1, 1))
    if moments.squares_around(float(expected_x.mean())).margin > count.value * expected_x.var():
        return with_interval(mean), None
    return with_interval(mean), with_interval(variance.within(0, math.inf).mapped(math.sqrt))


def widened(
    estimate: Estimate, margin: float, lower_by: float = 0, higher_by: float = 0
) -> Estimate:
    """Add independent errors to an interval: a `margin` to both sides, and one more to each."""
    below = math.hypot(estimate.low - estimate, margin, lower_by)
    above = math.hypot(estimate.high - estimate, margin, higher_by)
    return Estimate(estimate, estimate - below, estimate + above)

"""Choosing where to clip, from a noisy histogram whose far tail is lost in the noise.

A regression uses this for the norms of its scores, and a table for its numbers' distances from
the median. A low bound cuts off much, which is bias, and a high one needs much noise.
"""

import numpy as np

_SURE_BEYOND = 12.0
_SURE_IN_A_CELL = 5.0
"""The persons beyond a size, or in a cell, who surely exist, in standard deviations of a cell."""
_SLOPES = np.linspace(0.6, 5, 23)
_CURVATURES = np.geomspace(0.04, 0.2, 4)
"""In units of the squared slope. That of a log-normal distribution is about 0.14."""
_MIN_CURVATURE = 0.11
_MAX_CURVATURE = 1.0
"""So no candidate falls steeply enough to rule out a few unseen outliers."""
_HEAVY_SLOPE = 1.5
_HEAVY_TO_LIGHT = 0.7
"""A tail is heavy up to `_HEAVY_SLOPE`, and light once its slope is this much more."""
_GRID_POINTS = 200
_GRID_OVERHANG = 7
"""The grid goes on for this long past the last sure cell, on the log scale."""


class LogNormalTail:
    """The number of persons beyond each size: as counted where that is sure, and then by a model.

    The model is exp(-slope * u - curvature * u^2), where u is the log of the size over that at
    which the tail starts. It is averaged over a grid of slopes and curvatures, with weights by
    their likelihoods.

    Parameters
    ----------
    edges
        Rising sizes above zero.
    counts
        The persons from each edge up to the next. The last cell has no upper end.
    deviation
        The standard deviation of the noise in a count.
    """

    def __init__(self, edges: np.ndarray, counts: np.ndarray, deviation: float) -> None:
        log_edges = np.log(edges)
        first, last_sure = _start_of_the_tail(counts, deviation)
        candidates = _Candidates(log_edges[first:], counts[first:], deviation)
        end = log_edges[last_sure] + _GRID_OVERHANG
        grid, step = np.linspace(log_edges[0], end, _GRID_POINTS, retstep=True)
        self._sizes = np.exp(grid)

        by_candidate = candidates.persons_beyond(grid)
        modelled = candidates.weights @ by_candidate
        counted = modelled[0] + np.append(_sums_from_each_on(counts[:first].clip(0)), 0)
        interpolated = np.exp(np.interp(grid, log_edges[: first + 1], np.log(counted)))
        beyond = np.where(grid < log_edges[first], interpolated, modelled)

        # With N(x) persons beyond x, the excess over b is the integral of N(x) from b on, and the
        # sum of clipped squares is that of 2 x N(x) up to b. Both use the trapezoidal rule.
        slices = beyond * self._sizes * step
        self._excess = _sums_from_each_on(slices) - slices / 2
        slices = 2 * slices * self._sizes
        self._squares = slices.cumsum() - slices / 2 + beyond[0] * self._sizes[0] ** 2

        disagreement = np.sqrt(candidates.weights @ np.square(by_candidate - modelled))
        excess_error = _sums_from_each_on(disagreement * self._sizes * step)
        self._excess_error = excess_error * candidates.heaviness()

    def excess(self, bound: float) -> float:
        """Return the total that clipping at this bound cuts off."""
        return float(np.interp(bound, self._sizes, self._excess))

    def cautious_excess(self, bound: float) -> float:
        """Return the excess, and for a heavy tail as much more as the candidates differ in it."""
        return self.excess(bound) + float(np.interp(bound, self._sizes, self._excess_error))

    def sum_of_squares(self, bound: float) -> float:
        """Return the sum of the squared sizes, once they are clipped at this bound."""
        return float(np.interp(bound, self._sizes, self._squares))

    def best_bound(self, noise: float) -> float:
        """Return the bound of least squared error, if the noise is `noise` times the bound."""
        errors = np.hypot(self._excess, noise * self._sizes)
        return float(self._sizes[np.argmin(errors)])


class _Candidates:
    """The models of the tail, each scaled to the tail's counts and weighted by its likelihood."""

    def __init__(self, log_edges: np.ndarray, counts: np.ndarray, deviation: float) -> None:
        self._start = log_edges[0]
        slopes, curvatures = np.meshgrid(_SLOPES, _CURVATURES)
        self._slopes = slopes.reshape(-1, 1)
        curvatures = curvatures.reshape(-1, 1) * self._slopes**2
        self._curvatures = curvatures.clip(_MIN_CURVATURE, _MAX_CURVATURE)

        chances = -np.diff(self._survival(log_edges), append=0)
        least_squares = chances @ counts / np.square(chances).sum(axis=1)
        self._persons = np.maximum(least_squares, 0.25)[:, None]
        expected = self._persons * chances

        # A count has the noise, Poisson's variance, and an error of the model of 10%.
        variances = deviation**2 + expected + np.square(0.1 * self._persons * chances) + 1e-3
        deviances = (np.square(expected - counts) / variances + np.log(variances)).sum(axis=1)
        likelihoods = np.exp((deviances.min() - deviances) / 2)
        self.weights = likelihoods / likelihoods.sum()

    def persons_beyond(self, log_sizes: np.ndarray) -> np.ndarray:
        """Return the persons beyond each size, with a row for each candidate."""
        return self._persons * self._survival(log_sizes)

    def heaviness(self) -> float:
        """Return how heavy the tail is, from 0 to 1."""
        slope = self.weights @ self._slopes[:, 0]
        return float(np.clip((_HEAVY_SLOPE + _HEAVY_TO_LIGHT - slope) / _HEAVY_TO_LIGHT, 0, 1))

    def _survival(self, log_sizes: np.ndarray) -> np.ndarray:
        u = np.maximum(log_sizes - self._start, 0)
        return np.exp(-self._slopes * u - self._curvatures * u * u)


def _start_of_the_tail(counts: np.ndarray, deviation: float) -> tuple[int, int]:
    """Return the cell from which the model takes over, and the last that surely holds anybody."""
    beyond = _sums_from_each_on(counts)
    is_sure = counts > max(_SURE_IN_A_CELL * deviation, 0.5)
    is_sure |= (beyond > max(_SURE_BEYOND * deviation, 0.5)) & (counts > 3 * deviation)
    last_sure = int(np.flatnonzero(is_sure).max(initial=0))
    if beyond[last_sure] < _SURE_BEYOND * deviation:  # It is too thin to scale the model alone.
        return max(last_sure - 1, 0), last_sure
    return last_sure, last_sure


def _sums_from_each_on(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]

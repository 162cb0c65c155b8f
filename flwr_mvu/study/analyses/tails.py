"""Choosing a bound from a noisy histogram of lengths, whose far tail is lost in the noise."""

import numpy as np

_ANCHOR, _CERTAIN_CELL = 12.0, 5.0
"""In deviations of a cell's noise: the persons past a length, or in a cell, who surely exist."""
_SLOPES, _BENDS = np.linspace(0.6, 5, 23), np.geomspace(0.04, 0.2, 4)
"""A bend is in units of the squared slope. That of a log-normal law is about 0.14."""
_STEEPEST_BEND, _HEAVY = 1.0, 1.5
_POINTS = 200


class Tail:
    """How many persons are past each length: as counted, and then as a log-normal tail falls.

    That is exp(-slope * u - bend * u^2), where u is the log of the length. Each such curve has a
    say as far as it fits the cells. None is steep enough to rule out a few unseen outliers.
    """

    def __init__(self, edges: np.ndarray, counts: np.ndarray, deviation: float) -> None:
        """`counts` are those past each of the rising `edges`, up to the next."""
        logs, past = np.log(edges), counts[::-1].cumsum()[::-1]
        is_sure = counts > max(_CERTAIN_CELL * deviation, 0.5)
        is_sure |= (past > max(_ANCHOR * deviation, 0.5)) & (counts > 3 * deviation)
        last = np.flatnonzero(is_sure).max(initial=0)
        first = max(last - (past[last] < _ANCHOR * deviation), 0)
        slopes, bends = (each.reshape(-1, 1) for each in np.meshgrid(_SLOPES, _BENDS))
        bends = (bends * slopes**2).clip(0.11, _STEEPEST_BEND)

        def curves(at: np.ndarray) -> np.ndarray:
            u = np.maximum(at - logs[first], 0)
            return np.exp(-slopes * u - bends * u * u)

        cells, seen = -np.diff(curves(logs[first:]), append=0), counts[first:]
        sizes = np.maximum(cells @ seen / np.square(cells).sum(axis=1), 0.25)[:, None]
        variances = deviation**2 + sizes * cells + np.square(0.1 * sizes * cells) + 1e-3
        misfits = (np.square(sizes * cells - seen) / variances + np.log(variances)).sum(axis=1)
        weights = np.exp((misfits.min() - misfits) / 2)
        grid, step = np.linspace(logs[0], logs[last] + 7, _POINTS, retstep=True)
        fitted = (weights := weights / weights.sum()) @ (each := sizes * curves(grid))
        spread = np.sqrt(weights @ np.square(each - fitted)) * np.exp(grid) * step
        heaviness = np.clip((_HEAVY + 0.7 - weights @ slopes[:, 0]) / 0.7, 0, 1)
        self._doubt = spread[::-1].cumsum()[::-1] * heaviness
        counted = fitted[0] + np.append(counts[:first].clip(0)[::-1].cumsum()[::-1], 0)
        inner = np.exp(np.interp(grid, logs[: first + 1], np.log(counted)))
        self._lengths, self._past = np.exp(grid), np.where(grid < logs[first], inner, fitted)
        parts = self._past * self._lengths * step
        self._excess = parts[::-1].cumsum()[::-1] - parts / 2
        parts = 2 * parts * self._lengths
        self._squares = parts.cumsum() - parts / 2 + self._past[0] * self._lengths[0] ** 2

    def excess(self, bound: float) -> float:
        """Return the total length that this bound cuts off."""
        return float(np.interp(bound, self._lengths, self._excess))

    def most_excess(self, bound: float) -> float:
        """Return that, and for a heavy tail as much more as the curves differ in it."""
        return self.excess(bound) + float(np.interp(bound, self._lengths, self._doubt))

    def squares(self, bound: float) -> float:
        """Return the sum of the squared lengths under this bound."""
        return float(np.interp(bound, self._lengths, self._squares))

    def best_bound(self, noise: float) -> float:
        """Return the bound at which the excess, and `noise` times the bound, are least together."""
        return float(self._lengths[np.argmin(np.hypot(self._excess, noise * self._lengths))])

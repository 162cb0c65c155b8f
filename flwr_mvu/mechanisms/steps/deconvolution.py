"""Estimating where people are from a histogram of their noisy positions, for the server.

Expectation maximisation sharpens a flat map step by step. If it went on to the end, it would turn
noise into false spots. So reports are held out, and they decide where it starts and ends.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 200
_STEPS_FOR_THE_START = 20
_MAP = 0
_MARGIN = 1
_BEYOND = 2
_FOLDS = 5
_LEAST_GAIN = 0.01
"""In the log-likelihood, for a step to be worth taking."""
_TINY = 1e-100
"""It keeps counts from underflow, and divisors from zero."""


class Parts(NamedTuple):
    """An axis, cut finely enough that people can be taken as evenly spread within each part.

    The first and the last part hold all who are beyond the margin around the map.

    Attributes
    ----------
    bins : ndarray
        The edges between which a decoded report counts for each part.
    blur : ndarray
        At [i, j], the chance that someone in part i reports part j.
    inside : slice
        The parts that are on the map.
    cells : int
        The map's cells along this axis. Each has the same number of parts.
    """

    bins: np.ndarray
    blur: np.ndarray
    inside: slice
    cells: int


class _Trial(NamedTuple):
    start: np.ndarray
    steps: int
    likelihood: float


class Deconvolution:
    """Undoes noise that is independent on the two axes, `down` the rows and `across` them."""

    def __init__(self, down: Parts, across: Parts) -> None:
        self._down = down
        self._across = across

    def counts(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the estimated people in each cell, from the decoded reports on the two axes."""
        observed, _, _ = np.histogram2d(down, across, bins=[self._down.bins, self._across.bins])
        starts = [np.ones(observed.shape), self._start_in_zones(observed)]
        trials = [self._best_trial(observed, start) for start in starts]
        best = max(trials, key=lambda trial: trial.likelihood)
        counts, _ = next(islice(self._estimates(observed, best.start), best.steps - 1, None))
        return self._in_cells(counts)

    def _start_in_zones(self, observed: np.ndarray) -> np.ndarray:
        """Return counts that are flat on the map, in its margin and beyond, fitted to the reports.

        It suits a crowd that ends at the map's edge, of which an even start would lose too many.
        """
        zones = np.full(observed.shape, _BEYOND)
        zones[1:-1, 1:-1] = _MARGIN
        zones[self._down.inside, self._across.inside] = _MAP
        masks = np.array([zones == zone for zone in (_MAP, _MARGIN, _BEYOND)])
        sizes = masks.sum(axis=(1, 2))
        spreads = masks / sizes[:, None, None]
        blurs = self._blurred(spreads).reshape(len(masks), -1)
        totals = sizes.astype(np.float64)
        for _ in range(_STEPS_FOR_THE_START):
            totals = totals * (blurs @ (observed.ravel() / (totals @ blurs)))
        return np.tensordot(totals, spreads, axes=1)

    def _best_trial(self, observed: np.ndarray, start: np.ndarray) -> _Trial:
        """Take steps from `start` until the Poisson likelihood of held-out reports stops rising."""
        random = np.random.default_rng(0)  # The same reports give the same map, in any order.
        dealt = random.multinomial(observed.astype(np.int64), [1 / _FOLDS] * _FOLDS)
        folds = np.moveaxis(dealt, -1, 0)
        fits = [self._estimates(observed - fold, start) for fold in folds]
        held_out = [self._in_cells(fold) for fold in folds]
        background = 1 / held_out[0].size  # So that one lonely report cannot end the search.
        best = _Trial(start, steps=0, likelihood=-np.inf)
        for steps in range(1, _MOST_STEPS + 1):
            likelihood = 0.0
            for reports, fit in zip(held_out, fits, strict=True):
                _, expected = next(fit)
                means = self._in_cells(expected) / (_FOLDS - 1) + background
                likelihood += float((reports * np.log(means) - means).sum())
            if likelihood < best.likelihood + _LEAST_GAIN:
                break
            best = _Trial(start, steps, likelihood)
        return best

    def _estimates(
        self, observed: np.ndarray, counts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each step's counts, with the reports that are expected of those."""
        expected = self._blurred(counts)
        while True:
            corrections = self._down.blur @ (observed / expected) @ self._across.blur.T
            counts = counts * corrections + _TINY
            expected = self._blurred(counts)
            yield counts, expected

    def _blurred(self, counts: np.ndarray) -> np.ndarray:
        return self._down.blur.T @ counts @ self._across.blur + _TINY

    def _in_cells(self, in_parts: np.ndarray) -> np.ndarray:
        inside = in_parts[self._down.inside, self._across.inside]
        in_rows = inside.reshape(self._down.cells, -1, inside.shape[1]).sum(axis=1)
        return in_rows.reshape(self._down.cells, self._across.cells, -1).sum(axis=2)

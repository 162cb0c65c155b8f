"""Fitting a regression by Newton steps on noisy sums. docs/methods.md explains it.

Early steps whiten the features and find the bounds. The late ones are averaged. The constants were
chosen on the first half of the tables in experiments/studies/questions.py.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.pooling import Fit, PooledRounds, Round
from flwr_mvu.study.analyses.synthetic import SyntheticRows, inverse_root
from flwr_mvu.study.queries.questions import SCORE_WEIGHTS, scores_query
from flwr_mvu.study.queries.regression import (
    HAZARD,
    LINEAR,
    LOGISTIC,
    POISSON,
    RegressionModel,
    Scores,
    Sums,
)
from flwr_mvu.study.settings.analysis import RESULT, STEPS


class _Habits(NamedTuple):
    alignment: float
    """How much of the length that a bound cuts off is taken to bias any one coefficient."""
    room: float
    """The least bound, in usual lengths of a score, at a usual ratio of persons to noise."""


_HABITS = {
    LINEAR: _Habits(0.27, 4.5),
    POISSON: _Habits(0.16, 4.5),
    LOGISTIC: _Habits(0.12, 4.6),
    HAZARD: _Habits(0.12, 5.3),
}
_LONGEST_STEP = 1.5
"""The most that a step may change the linear predictor, as a root mean square."""
_DOUBT = 0.5
"""How far the whitened information may be from its guess: at first, and for each unit of a step."""


class Newton:
    """Vectors and matrices are means over the persons, in the coordinates of `_basis`.

    `noise` is the deviation of a sum that had the budget of all late rounds.
    """

    def __init__(
        self, model: RegressionModel, persons: float, guesses: SyntheticRows, noise: float
    ) -> None:
        self._model, self._persons, self._guesses, self._noise = model, persons, guesses, noise
        self._size, self._habits = model.width, _HABITS[model.family]
        self._is_one_event = model.family in (LOGISTIC, HAZARD) and guesses.rows < 1.05
        self._anchor, self._basis = guesses.coefficients, guesses.basis()
        self._position, self._variance = np.zeros(self._size), guesses.variance
        self._scale = math.sqrt(self._size) * guesses.spread
        self._bound = 3 * self._scale
        self._rebase(np.eye(self._size), _DOUBT)

    def fit(self, ask: Callable[[bool, int, Scores], Sums], early: int, late: int) -> Fit:
        for number in range(early + late):
            query = self._query(is_early := number < early)
            self._pool.rounds.append(Round(self._position, query, ask(is_early, number, query)))
            if number < early + late - 1:
                self._advance(is_early, number + 1 < early)
        return self._pool.fit(self._anchor, self._basis, self._habits.alignment)

    @property
    def _coefficients(self) -> np.ndarray:
        return self._anchor + self._basis.T @ self._position

    def _query(self, is_early: bool) -> Scores:
        """Every bound grows as the noise falls, so that the fit tends to the pooled one."""
        room = max(0.14 * math.sqrt(self._persons / self._noise), 3)
        products = min(self._bound**2, 2 * room * self._scale**2)
        residual = 2 * self._guesses.spread * math.sqrt(self._variance)
        residual = residual if self._model.family == LINEAR else max(residual, 1)
        return scores_query(
            self._model,
            STEPS if is_early else RESULT,
            tuple(self._coefficients.tolist()),
            tuple(map(tuple, self._basis.tolist())),
            (self._bound, room * self._size, products, residual),
            self._scale,
        )

    def _advance(self, was_early: bool, is_early: bool) -> None:
        """Take a step. After a long one, the rounds so far are of no more use."""
        pool, change = self._pool, 0.0
        information = pool.information(max(min(pool.reach / 2, 0.5), 0.02))
        score, noise = pool.mean("score")
        step = pool.centre + np.linalg.solve(information, score) - self._position
        usual = math.sqrt(pool.squares(tail := pool.tail(), self._bound, information))
        by_chance = 6 * noise * math.sqrt(len(pool.rounds) * self._size)
        negligible = 0.05 * usual / math.sqrt(self._persons)
        is_long = np.linalg.norm(information @ step) > max(by_chance, negligible)
        if self._model.family != LINEAR:
            step, information, change = self._guarded(step, information)
        self._position = self._position + step

        cost = self._noise / math.sqrt(SCORE_WEIGHTS[RESULT][0]) * (1 + is_early)
        room = self._habits.room * (self._persons / self._noise**2 / 500) ** 0.15
        least, clarity = usual * room / (1 + is_early / 2), self._persons / self._noise / 4000
        most = min(
            least * (1 + clarity) if self._is_one_event else math.inf, self._bound * (2 + clarity)
        )
        best = max(tail.best_bound(cost / self._habits.alignment), least)
        self._bound = max(min(best, most), self._least_bound())
        if was_early or is_long:
            self._scale, doubt = usual, 1 / math.hypot(1 / pool.doubt, 1 / pool.reach)
            self._rebase(information, math.hypot(doubt, _DOUBT * change))

    def _least_bound(self) -> float:
        """Events may be too few to show in the histogram, and a usual one must fit all the same."""
        return 1.3 * math.sqrt(self._size / self._variance) * (self._model.family != LINEAR)

    def _guarded(
        self, step: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a step that does not overshoot, the information after it, and its length."""
        here, guesses, basis = self._coefficients, self._guesses, self._basis
        intercept = np.linalg.inv(basis)[0]
        change = math.sqrt(step @ information @ step / (intercept @ information @ intercept))
        part = min(_LONGEST_STEP / max(change, 1e-12), 1)
        part *= guesses.damping(here, part * basis.T @ step)
        before, after = (guesses.information(here + n * basis.T @ step, basis) for n in (0, part))
        ridge = 0.05 * np.trace(before) / self._size * np.eye(self._size)
        ratios, vectors = eigh(after + ridge, before + ridge)
        carry = (before + ridge) @ vectors * np.sqrt(ratios.clip(0.25, 4)) @ vectors.T
        information = carry @ information @ carry.T
        self._variance = max(float(intercept @ information @ intercept), 1e-12)
        return part * step, information, part * change

    def _rebase(self, information: np.ndarray, doubt: float) -> None:
        """Whiten, but not so far that the persons of a rare category pass the bounds."""
        changes = self._basis @ self._guesses.changes
        rarest = min(60 * self._noise / self._persons, 0.15) * self._variance
        ratios, vectors = eigh(changes @ changes.T * rarest / changes.shape[1], information)
        turn = inverse_root(np.linalg.inv(vectors / ratios.clip(1) @ vectors.T))
        self._pool = PooledRounds(
            self._persons, turn @ information @ turn.T, doubt, self._is_one_event
        )
        growth = math.sqrt(np.trace(self._pool.expected) / np.trace(information))
        self._scale = float(np.clip(self._scale * growth, 1e-40, 1e40))
        self._bound = float(np.clip(max(self._bound * growth, self._least_bound()), 1e-40, 1e40))
        self._anchor, self._basis = self._coefficients, turn @ self._basis
        self._position = np.zeros(self._size)

"""The Newton steps of a regression: where each is asked, in which basis, and under which bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.ranges import ONE_ROW_EACH
from flwr_mvu.study.analyses.regression.averaging import NewtonStep, RegressionFit, StepAverage
from flwr_mvu.study.analyses.regression.synthetic import SyntheticRows, inverse_root
from flwr_mvu.study.analyses.tails import LogNormalTail
from flwr_mvu.study.queries.regression import (
    HAZARD,
    LINEAR,
    LOGISTIC,
    POISSON,
    RegressionModel,
    Scores,
    ScoreSums,
)
from flwr_mvu.study.questions import SCORE_WEIGHTS, scores_query
from flwr_mvu.study.settings.kinds import RESULT, STEPS


class _Tuning(NamedTuple):
    bias_fraction: float
    """How much of the norm that a bound cuts off is taken to bias any one coefficient."""
    min_relative_bound: float
    """The least bound, in typical norms of a score, at `_REFERENCE_PRECISION`."""


_TUNING = {
    LINEAR: _Tuning(bias_fraction=0.27, min_relative_bound=4.5),
    POISSON: _Tuning(bias_fraction=0.16, min_relative_bound=4.5),
    LOGISTIC: _Tuning(bias_fraction=0.12, min_relative_bound=4.6),
    HAZARD: _Tuning(bias_fraction=0.12, min_relative_bound=5.3),
}
_REFERENCE_PRECISION = 500
"""A usual number of persons over the variance of the noise."""
_AMPLE_PERSONS = 4000
"""With this many persons for each unit of noise, the bound may grow well beyond the least."""
_MAX_STEP = 1.5
"""The most that a step may change the linear predictor, as a root mean square."""
_INFORMATION_ERROR = 0.5
"""How far the whitened information may be off: at first, and for each unit of a step's length."""
_MIN_SCALE = 1e-40
_MAX_SCALE = 1e40


class Newton:
    """Fits a model by Newton's method, on noisy sums of clipped scores and information.

    It works in whitened coordinates, where a person's information is near the identity matrix. The
    coefficients are `_origin + _basis.T @ _position`.

    Parameters
    ----------
    model
        What is fitted.
    persons
        The number of those who are included.
    synthetic
        Made-up rows with the released marginals.
    noise
        The standard deviation of a sum that has the budget of all late steps.
    """

    def __init__(
        self, model: RegressionModel, persons: float, synthetic: SyntheticRows, noise: float
    ) -> None:
        self._model = model
        self._persons = persons
        self._synthetic = synthetic
        self._noise = noise
        self._size = model.width
        self._tuning = _TUNING[model.family]
        has_one_row_each = synthetic.rows_per_person < ONE_ROW_EACH
        self._is_bernoulli = model.family in (LOGISTIC, HAZARD) and has_one_row_each

        self._origin = synthetic.null_coefficients
        self._basis = synthetic.basis()
        self._position = np.zeros(self._size)
        self._intercept_information = synthetic.intercept_information
        self._typical_norm = math.sqrt(self._size) * synthetic.residual_scale
        self._score_bound = 3 * self._typical_norm
        self._whiten(np.eye(self._size), _INFORMATION_ERROR)

    def fit(
        self, ask: Callable[[str, int, Scores], ScoreSums], early: int, late: int
    ) -> RegressionFit:
        """Take the `early` steps that come near the fit, and the `late` ones that are averaged.

        `ask` takes a step's stage, its number and its query.
        """
        stages = [STEPS] * early + [RESULT] * late
        for number, stage in enumerate(stages):
            query = self._query(stage)
            self._average.steps.append(NewtonStep(self._position, query, ask(stage, number, query)))
            if number + 1 < len(stages):
                self._advance(stage, next_stage=stages[number + 1])
        return self._average.fit(self._origin, self._basis, self._tuning.bias_fraction)

    @property
    def _coefficients(self) -> np.ndarray:
        return self._origin + self._basis.T @ self._position

    def _query(self, stage: str) -> Scores:
        """Return the next question. Its bounds grow as the noise falls, so their bias vanishes."""
        headroom = max(0.14 * math.sqrt(self._persons / self._noise), 3)
        information_bound = headroom * self._size
        outer_product_bound = min(self._score_bound**2, 2 * headroom * self._typical_norm**2)
        residual_bound = 2 * self._synthetic.residual_scale * math.sqrt(self._intercept_information)
        if self._model.family != LINEAR:
            residual_bound = max(residual_bound, 1)  # One event must fit.
        return scores_query(
            self._model,
            stage,
            coefficients=tuple(self._coefficients.tolist()),
            basis=tuple(map(tuple, self._basis.tolist())),
            bounds=(self._score_bound, information_bound, outer_product_bound, residual_bound),
            scale=self._typical_norm,
        )

    def _advance(self, stage: str, next_stage: str) -> None:
        """Take a step, and choose the next bound and basis."""
        average = self._average
        min_eigenvalue = max(min(average.eigenvalue_noise / 2, 0.5), 0.02)
        information = average.information(min_eigenvalue)
        score, noise = average.score
        step = average.position + np.linalg.solve(information, score) - self._position

        norms = average.score_norms()
        typical_norm = math.sqrt(average.mean_squared_norm(norms, self._score_bound, information))
        by_noise = 6 * noise * math.sqrt(len(average.steps) * self._size)
        negligible = 0.05 * typical_norm / math.sqrt(self._persons)
        is_long = np.linalg.norm(information @ step) > max(by_noise, negligible)

        step_length = 0.0  # A linear model's information is the same everywhere.
        if self._model.family != LINEAR:
            step, information, step_length = self._damped(step, information)
        self._position = self._position + step
        self._score_bound = self._next_bound(norms, typical_norm, next_stage)

        # Late steps are averaged, unless a long one shows that they were asked far from the fit.
        if stage == STEPS or is_long:
            self._typical_norm = typical_norm
            posterior_error = 1 / math.hypot(1 / average.prior_error, 1 / average.eigenvalue_noise)
            self._whiten(information, math.hypot(posterior_error, _INFORMATION_ERROR * step_length))

    def _next_bound(self, norms: LogNormalTail, typical_norm: float, stage: str) -> float:
        """Return the bound on a score that weighs the bias of clipping against the noise."""
        noise_in_the_score = self._noise / math.sqrt(SCORE_WEIGHTS[RESULT][0])
        precision = self._persons / self._noise**2 / _REFERENCE_PRECISION
        lowest = typical_norm * (self._tuning.min_relative_bound * precision**0.15)
        if stage == STEPS:  # These have less budget, and their bias is in no result.
            noise_in_the_score *= 2
            lowest /= 1.5

        ampleness = self._persons / self._noise / _AMPLE_PERSONS
        highest = self._score_bound * (2 + ampleness)
        if self._is_bernoulli:  # No residual is far above 1, so a long tail is likely noise.
            highest = min(lowest * (1 + ampleness), highest)

        best = norms.best_bound(noise_in_the_score / self._tuning.bias_fraction)
        return max(min(max(best, lowest), highest), self._bound_for_one_event())

    def _bound_for_one_event(self) -> float:
        """Return a bound that a typical event fits, as events may be too rare to be seen."""
        if self._model.family == LINEAR:
            return 0.0
        return 1.3 * math.sqrt(self._size / self._intercept_information)

    def _damped(
        self, step: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a step that does not overshoot, the information after it, and its length.

        The length is the root mean square of the change in the linear predictor.
        """
        here = self._coefficients
        basis = self._basis
        intercept = np.linalg.inv(basis)[0]
        length = math.sqrt(step @ information @ step / (intercept @ information @ intercept))
        fraction = min(_MAX_STEP / max(length, 1e-12), 1)
        fraction *= self._synthetic.damping(here, fraction * basis.T @ step)

        # The real information is taken to change as that of the synthetic rows does.
        before = self._synthetic.information(here, basis)
        after = self._synthetic.information(here + fraction * basis.T @ step, basis)
        ridge = 0.05 * np.trace(before) / self._size * np.eye(self._size)
        ratios, directions = eigh(after + ridge, before + ridge)
        transform = (before + ridge) @ directions * np.sqrt(ratios.clip(0.25, 4)) @ directions.T
        information = transform @ information @ transform.T
        self._intercept_information = max(float(intercept @ information @ intercept), 1e-12)
        return fraction * step, information, fraction * length

    def _whiten(self, information: np.ndarray, information_error: float) -> None:
        """Change to a basis that whitens this information, and begin a new average in it.

        To whiten a rare category fully would take its persons past the bounds. So each category
        counts as having a least share of the persons, which falls with the noise.
        """
        least_share = min(60 * self._noise / self._persons, 0.15)
        changes = self._basis @ self._synthetic.category_changes
        floor = changes @ changes.T * (least_share * self._intercept_information) / changes.shape[1]
        ratios, directions = eigh(floor, information)
        floored_information = np.linalg.inv(directions / ratios.clip(1) @ directions.T)
        whitening = inverse_root(floored_information)
        whitened = whitening @ information @ whitening.T

        growth = math.sqrt(np.trace(whitened) / np.trace(information))
        bound = max(self._score_bound * growth, self._bound_for_one_event())
        self._score_bound = float(np.clip(bound, _MIN_SCALE, _MAX_SCALE))
        self._typical_norm = float(np.clip(self._typical_norm * growth, _MIN_SCALE, _MAX_SCALE))

        self._origin = self._coefficients
        self._basis = whitening @ self._basis
        self._position = np.zeros(self._size)
        self._average = StepAverage(self._persons, whitened, information_error, self._is_bernoulli)

"""The Newton steps of a regression: where each is asked, in which basis, and under which bounds."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from flwr_mvu.study.analyses.ranges import ONE_ROW_EACH, Ranges
from flwr_mvu.study.analyses.regression.averaging import NewtonStep, RegressionFit, StepAverage
from flwr_mvu.study.analyses.regression.blind_spots import WeakestDirection, weakest_direction
from flwr_mvu.study.analyses.regression.synthetic import SyntheticRows, inverse_root
from flwr_mvu.study.analyses.tails import LogNormalTail
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.regression import (
    HAZARD,
    LINEAR,
    LOGISTIC,
    POISSON,
    SCORE,
    Matrix,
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
    LINEAR: _Tuning(bias_fraction=0.18, min_relative_bound=3.5),
    POISSON: _Tuning(bias_fraction=0.085, min_relative_bound=3.5),
    LOGISTIC: _Tuning(bias_fraction=0.07, min_relative_bound=3.8),
    HAZARD: _Tuning(bias_fraction=0.07, min_relative_bound=4.3),
}
_REFERENCE_PRECISION = 500
"""A usual number of persons over the variance of the noise."""
_AMPLE_PERSONS = 4000
"""With this many persons for each unit of noise, the bound may grow well beyond the least."""
_MAX_STEP = 1.5
"""The most that a step may change the linear predictor, as a root mean square."""
_INFORMATION_ERROR = 0.5
"""How far the whitened information may be off: at first, and for each unit of a step's length."""
_LATEST_STEPS = 3
"""So many of the early steps tell of the information near the fit."""
_MIN_SCALE = 1e-40
_MAX_SCALE = 1e40


Asking = Callable[[str, int, Scores], tuple[Scores, ScoreSums]]
"""From a step's stage, number and query to the query that was answered, and its sums."""


def headroom(persons: float, noise: float) -> float:
    """Return the bound on a person's information, over its typical norm."""
    return max(0.14 * math.sqrt(persons / noise), 3)


def least_share(persons: float, noise: float) -> float:
    """Return the share of the persons that a rarer category counts as having, when it is whitened.

    To whiten it fully would take its persons past the bounds.
    """
    return min(60 * noise / persons, 0.15)


class Newton:
    """Fits a model by Newton's method, on noisy sums of clipped scores and information.

    It works in whitened coordinates, where a person's information is near the identity matrix. The
    coefficients are `_origin + _basis.T @ _position`. One that is left out has no line in the
    basis, and zeros in its column.

    Parameters
    ----------
    model
        What is fitted.
    variables
        Those of its design, as their ranges were asked for.
    ranges
        What the first stage has found.
    left_out
        The indices of the coefficients that stay at zero.
    tails
        The centres and spreads with which the late steps count the numbers' tails.
    """

    def __init__(
        self,
        model: RegressionModel,
        variables: Sequence[Variable],
        ranges: Ranges,
        left_out: Collection[int],
        tails: Matrix,
    ) -> None:
        self._variables = variables
        self._ranges = ranges
        self._left_out = left_out
        self._tails = tails
        self._persons = float(ranges.persons)
        self._noise = ranges.noise
        self._tuning = _TUNING[model.family]
        has_one_row_each = ranges.rows_per_person < ONE_ROW_EACH
        self._is_bernoulli = model.family in (LOGISTIC, HAZARD) and has_one_row_each
        self._early_steps: list[NewtonStep] = []
        self._basis: np.ndarray
        self._average: StepAverage
        self._begin(model)

    @property
    def is_fitted(self) -> np.ndarray:
        """For each coefficient, whether it is not left out."""
        return np.asarray(self._basis.any(axis=0))

    def approach(self, ask: Asking, steps: int) -> None:
        """Take the cheap steps that come near the fit."""
        for number in range(steps):
            self._early_steps.append(self._step(ask, STEPS, number))
            self._advance(STEPS, next_stage=STEPS if number + 1 < steps else RESULT)

    def fit(self, ask: Asking, steps: int) -> RegressionFit:
        """Take the steps that are averaged, after `approach`."""
        for number in range(steps):
            self._step(ask, RESULT, len(self._early_steps) + number)
            if number + 1 < steps:
                self._advance(RESULT, next_stage=RESULT)
        return self._average.fit(self._origin, self._basis, self._tuning.bias_fraction)

    def weakest_direction(self) -> WeakestDirection | None:
        """Return where the rows say least, after `approach` or after `fit`."""
        average = self._average
        information = average.final_information if average.steps else average.prior_information
        steps = [self._early_steps[0], *(average.steps or self._early_steps[-_LATEST_STEPS:])]
        unrelated = self._synthetic.unrelated_terms
        return weakest_direction(information, self._basis, unrelated, steps, self._persons)

    def leave_out(self, index: int, change: np.ndarray) -> None:
        """Hold a coefficient at zero, after `approach`. A `change` takes it there at no loss."""
        self._origin = self._coefficients - change * self._coefficients[index] / change[index]
        self._origin[index] = 0
        others = null_space(self._basis[None, :, index]).T
        self._basis = others @ self._basis
        self._basis[:, index] = 0
        self._position = np.zeros(self._size)
        average = self._average
        self._whiten(others @ average.prior_information @ others.T, average.prior_error)

    def _begin(self, model: RegressionModel) -> None:
        """Start from the null model."""
        self.model = model
        synthetic = SyntheticRows(model, self._variables, self._ranges)
        self._synthetic = synthetic
        self._origin = synthetic.null_coefficients
        self._basis = synthetic.basis(~np.isin(range(model.width), list(self._left_out)))
        self._position = np.zeros(self._size)
        self._intercept_information = synthetic.intercept_information
        self._typical_norm = math.sqrt(self._size) * synthetic.residual_scale
        self._score_bound = 3 * self._typical_norm
        self._whiten(np.eye(self._size), _INFORMATION_ERROR)

    def _step(self, ask: Asking, stage: str, number: int) -> NewtonStep:
        """Ask the next question, and add its answer to the average."""
        query = self._query(stage)
        answered, sums = ask(stage, number, query)
        if answered != query:
            self._follow(answered)
        step = NewtonStep(self._position, answered, sums)
        self._average.steps.append(step)
        return step

    def _follow(self, stored: Scores) -> None:
        """Go to where a checkpoint's question was asked, by another version or machine."""
        if stored.model != self.model:
            self._begin(stored.model)
        basis = np.array(stored.basis)
        basis = basis[basis.any(axis=1)]
        tolerance = 1e-6 * np.abs(basis).max(axis=0)
        if basis.shape != self._basis.shape or (np.abs(basis - self._basis) > tolerance).any():
            self._basis = basis
            self._origin = np.array(stored.coefficients)
            prior = np.eye(self._size)
            self._average = StepAverage(
                self._persons, prior, _INFORMATION_ERROR, self._is_bernoulli
            )
        moved = np.array(stored.coefficients) - self._origin
        self._position = np.linalg.solve(basis[:, self.is_fitted].T, moved[self.is_fitted])
        self._score_bound = stored.bounds[SCORE]
        self._typical_norm = stored.scale

    @property
    def _size(self) -> int:
        return len(self._basis)

    @property
    def _coefficients(self) -> np.ndarray:
        return self._origin + self._basis.T @ self._position

    def _query(self, stage: str) -> Scores:
        """Return the next question. Its bounds grow as the noise falls, so their bias vanishes."""
        room = headroom(self._persons, self._noise)
        information_bound = room * self._size
        outer_product_bound = min(self._score_bound**2, 2 * room * self._typical_norm**2)
        residual_bound = 2 * self._synthetic.residual_scale * math.sqrt(self._intercept_information)
        if self.model.family != LINEAR:
            residual_bound = max(residual_bound, 1)  # One event must fit.
        square_basis = np.zeros((self.model.width, self.model.width))
        square_basis[: self._size] = self._basis
        return scores_query(
            self.model,
            stage,
            coefficients=tuple(self._coefficients.tolist()),
            basis=tuple(map(tuple, square_basis.tolist())),
            bounds=(self._score_bound, information_bound, outer_product_bound, residual_bound),
            scale=self._typical_norm,
            tails=self._tails if stage == RESULT else (),
        )

    def _advance(self, stage: str, next_stage: str) -> None:
        """Take a step, and choose the next bound and basis."""
        average = self._average
        min_eigenvalue = max(min(average.eigenvalue_noise / 2, 0.5), 0.02)
        information = average.information(min_eigenvalue)
        score, noise = average.score
        if stage == STEPS:  # James and Stein's shrinkage keeps the steps from following the noise.
            signal = 1 - self._size * noise**2 / (score @ score)
            score = score * max(signal, 1 / (len(self._early_steps) + 1))
        step = average.position + np.linalg.solve(information, score) - self._position

        norms = average.score_norms()
        typical_norm = math.sqrt(average.mean_squared_norm(norms, self._score_bound, information))
        by_noise = 6 * noise * math.sqrt(len(average.steps) * self._size)
        negligible = 0.05 * typical_norm / math.sqrt(self._persons)
        is_long = np.linalg.norm(information @ step) > max(by_noise, negligible)

        step_length = 0.0  # A linear model's information is the same everywhere.
        if self.model.family != LINEAR:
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
        if self.model.family == LINEAR:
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
        intercept = np.linalg.inv(basis[:, self.is_fitted])[0]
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

        Each category counts as having at least its `least_share` of the persons.
        """
        share = least_share(self._persons, self._noise)
        changes = self._basis @ self._synthetic.category_changes
        floor = changes @ changes.T * (share * self._intercept_information) / changes.shape[1]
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

"""Rows that are made up from the released marginals. They guide a fit, and are in no result."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from flwr_mvu.study.analyses.marginals import Ranges
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.regression import LINEAR, LOGISTIC, RegressionModel

_ROWS = 2000
_MOST_SPREAD = 4.0
"""In the linear predictor. Made-up rows at odd corners count for no more than this."""


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Of all that whiten it, this one is unique, so a resumed run asks the same questions."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


class SyntheticRows:
    """Each variable is drawn by itself. `variables` are the design's, as they were asked for."""

    def __init__(
        self, model: RegressionModel, variables: Sequence[Variable], ranges: Ranges
    ) -> None:
        random, self.family, self.rows = np.random.default_rng(0), model.family, ranges.rows
        values = [random.permutation(np.tile(ranges.marginals[v].evenly, 2)) for v in variables]
        others = [
            1.0 * random.integers(each.levels, size=_ROWS) if each.levels else own
            for each, own in zip(variables, values, strict=True)
        ]
        self.x, changed = (model.design.matrix(each, _ROWS) for each in (values, others))
        self.changes = changed - self.x
        """What it would do to a row to give it categories at random."""
        if baseline := model.baseline:
            times = np.array(baseline.features)[random.integers(len(baseline.ends), size=_ROWS)].T
            self.x, self.changes = np.vstack([self.x, times]), np.vstack([self.changes, 0 * times])
        outcomes = ranges.marginals[model.outcome].evenly
        offsets = ranges.marginals[model.offset].evenly if model.offset else np.zeros(1)
        mean, self._offset = max(float(outcomes.mean()), 1e-3), float(offsets.mean())
        self.spread, self.variance = max(outcomes.std() / math.sqrt(mean), 1), mean
        """Of a residual in units of the model's own, and of the outcome by the model."""
        intercept = math.log(mean * len(offsets)) - np.logaddexp.reduce(offsets)
        if self.family == LINEAR:
            least = 1e-9 * (model.outcome.high - model.outcome.low)
            intercept, self.variance = outcomes.mean() - self._offset, 1.0
            self.spread = math.hypot(outcomes.std(), offsets.std(), least)
        elif self.family == LOGISTIC:
            mean, self.spread = min(mean, 1 - 1e-3), 1.0
            intercept, self.variance = logit(mean) - self._offset, mean * (1 - mean)
        self.coefficients = np.append(intercept, np.zeros(len(self.x) - 1))
        self.variance, self.spread = self.variance * ranges.rows, self.spread * ranges.rows**0.25

    def basis(self) -> np.ndarray:
        """Return a matrix that whitens a person's information, while no term has an effect."""
        centres = np.append(0, self.x[1:].mean(axis=1))
        scales = np.sqrt(self.x.var(axis=1) + 0.01 * np.square(self.changes).mean(axis=1))
        standard = np.diag(1 / (scales := np.where(scales > 0, scales, 1)))
        standard[:, 0] -= centres / scales
        products = (standard @ self.x) @ (standard @ self.x).T / _ROWS
        return inverse_root(products + 1e-6 * np.eye(len(products))) @ standard / self.variance**0.5

    def _means(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's mean and variance by the model, up to a common factor."""
        linear = coefficients @ self.x + self._offset
        if self.family == LINEAR:
            return linear, np.ones(_ROWS)
        if self.family == LOGISTIC:
            return (mean := expit(linear)), mean * (1 - mean) + 1e-9
        linear = np.minimum(linear, np.median(linear) + _MOST_SPREAD) - self.coefficients[0]
        return (mean := np.exp((linear - self._offset).clip(-50, 50))), mean

    def information(self, coefficients: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return it up to a factor."""
        return (z := basis @ self.x) * self._means(coefficients)[1] @ z.T

    def damping(self, coefficients: np.ndarray, step: np.ndarray) -> float:
        """Return the part of a Newton step that moves the means as the whole was meant to."""
        (before, variances), change = self._means(coefficients), step @ self.x

        def surplus(part: float) -> float:
            after = self._means(coefficients + part * step)[0]
            return float((after - before - variances * change) @ change)

        return brentq(surplus, 0, 1, xtol=1e-3) if surplus(1) > 0 else 1.0

"""Rows that are made up from the released marginals. They guide a fit, and are in no result."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from flwr_mvu.study.analyses.ranges import Ranges
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.regression import LINEAR, LOGISTIC, RegressionModel

_ROWS = 2000
"""Twice a marginal's sample."""
_MIN_MEAN = 1e-3
_MAX_ABOVE_THE_MEDIAN = 4.0
"""Of a log rate. Made-up rows with unlikely combinations of values count for no more than this."""
_MAX_EXPONENT = 50


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric inverse square root.

    Of all matrices that whiten, this one is unique, and turns the coordinates least.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T


class SyntheticRows:
    """A design matrix whose variables are drawn independently, and the null model on it.

    `variables` are the design's as their ranges were asked for, so without the server's knots.

    Attributes
    ----------
    design_matrix
        Of shape (coefficients, rows).
    category_changes
        What it would add to the design matrix to deal all categories anew, with equal chances.
    null_coefficients
        The intercept that fits the outcome's mean, and zeros.
    intercept_information
        A person's information on the intercept, under the null model.
    residual_scale
        The standard deviation of a person's residual, over what the model's variance implies.
    """

    def __init__(
        self, model: RegressionModel, variables: Sequence[Variable], ranges: Ranges
    ) -> None:
        self._family = model.family
        self._design_width = model.design.width
        self.rows_per_person = ranges.rows_per_person
        self.design_matrix, self.category_changes = _drawn_design(model, variables, ranges)

        outcomes = ranges.marginals[model.outcome].sample
        offsets = ranges.marginals[model.offset].sample if model.offset else np.zeros(1)
        self._offset = float(offsets.mean())
        mean = max(float(outcomes.mean()), _MIN_MEAN)
        if model.family == LINEAR:
            intercept = outcomes.mean() - self._offset
            variance = 1.0
            floor = 1e-9 * (model.outcome.high - model.outcome.low)
            residual_scale = math.hypot(outcomes.std(), offsets.std(), floor)
        elif model.family == LOGISTIC:
            mean = min(mean, 1 - _MIN_MEAN)
            intercept = logit(mean) - self._offset
            variance = mean * (1 - mean)
            residual_scale = 1.0
        else:
            intercept = math.log(mean * len(offsets)) - np.logaddexp.reduce(offsets)
            variance = mean
            residual_scale = max(outcomes.std() / math.sqrt(mean), 1)  # For overdispersion.

        self.null_coefficients = np.append(intercept, np.zeros(len(self.design_matrix) - 1))
        self.intercept_information = variance * self.rows_per_person
        # This is halfway between independent rows and identical ones.
        self.residual_scale = residual_scale * self.rows_per_person**0.25

    @property
    def unrelated_terms(self) -> np.ndarray:
        """The terms' centred features, whose product with themselves is their null information.

        The lines of the intercept and of a hazard's baseline are zero.
        """
        centred = self.design_matrix - self.design_matrix.mean(axis=1, keepdims=True)
        centred[self._design_width :] = 0
        return centred * math.sqrt(self.intercept_information / _ROWS)

    def basis(self, is_fitted: np.ndarray) -> np.ndarray:
        """Return a matrix that whitens a person's information under the null model.

        It has a line for each coefficient that `is_fitted`, and zeros in the others' columns.
        """
        features = self.design_matrix[is_fitted]
        means = np.append(0, features[1:].mean(axis=1))
        # The second part gives a scale to a category that nobody seems to have.
        changes = self.category_changes[is_fitted]
        variances = features.var(axis=1) + 0.01 * np.square(changes).mean(axis=1)
        scales = np.where(variances > 0, np.sqrt(variances), 1)
        standardise = np.diag(1 / scales)
        standardise[:, 0] -= means / scales

        correlation = (standardise @ features) @ (standardise @ features).T / _ROWS
        decorrelate = inverse_root(correlation + 1e-6 * np.eye(len(correlation)))
        basis = np.zeros((len(features), len(is_fitted)))
        basis[:, is_fitted] = decorrelate @ standardise / self.intercept_information**0.5
        return basis

    def information(self, coefficients: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return these rows' information in a basis, up to a constant factor."""
        whitened = basis @ self.design_matrix
        _, variances = self._means_and_variances(coefficients)
        return whitened * variances @ whitened.T

    def damping(self, coefficients: np.ndarray, step: np.ndarray) -> float:
        """Return the fraction of a Newton step that moves the means as its linearisation meant."""
        means, variances = self._means_and_variances(coefficients)
        change = step @ self.design_matrix

        def overshoot(fraction: float) -> float:
            new_means, _ = self._means_and_variances(coefficients + fraction * step)
            return float((new_means - means - variances * change) @ change)

        return brentq(overshoot, 0, 1, xtol=1e-3) if overshoot(1) > 0 else 1.0

    def _means_and_variances(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's mean and variance by the model. Rates are relative to the null's."""
        linear = coefficients @ self.design_matrix + self._offset
        if self._family == LINEAR:
            return linear, np.ones(_ROWS)
        if self._family == LOGISTIC:
            chances = expit(linear)
            return chances, chances * (1 - chances) + 1e-9
        linear = np.minimum(linear, np.median(linear) + _MAX_ABOVE_THE_MEDIAN)
        log_ratios = linear - self.null_coefficients[0] - self._offset
        rates = np.exp(log_ratios.clip(-_MAX_EXPONENT, _MAX_EXPONENT))
        return rates, rates


def _drawn_design(
    model: RegressionModel, variables: Sequence[Variable], ranges: Ranges
) -> tuple[np.ndarray, np.ndarray]:
    """Return the design matrix and its `category_changes`. The seed is fixed, for a resumed run."""
    random = np.random.default_rng(0)
    samples = [ranges.marginals[variable].sample for variable in variables]
    values = [random.permutation(np.tile(sample, 2)) for sample in samples]
    dealt_anew = [
        random.integers(variable.levels, size=_ROWS).astype(float) if variable.levels else column
        for variable, column in zip(variables, values, strict=True)
    ]
    design_matrix = model.design.matrix(values, _ROWS)
    changes = model.design.matrix(dealt_anew, _ROWS) - design_matrix
    if not model.baseline:
        return design_matrix, changes

    intervals = random.integers(len(model.baseline.ends), size=_ROWS)
    of_time = np.array(model.baseline.features)[intervals].T
    return np.vstack([design_matrix, of_time]), np.vstack([changes, np.zeros_like(of_time)])

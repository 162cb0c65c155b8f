"""What several Newton steps say together: the next step, or the fit and its covariance.

Vectors and matrices are means over the persons, in whitened coordinates, unless said otherwise.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.tails import LogNormalTail
from flwr_mvu.study.queries.regression import (
    NORM_EDGES,
    RESIDUAL,
    SCORE,
    Scores,
    ScoreSums,
    unpacked,
)

_INFORMATION_DOUBT = 0.25
_UNSEEN_PULL = 4.5
"""The scores that the histogram of norms may hide, in standard deviations of a score's noise."""
_MODEL_ERROR_IN_SIZE = 0.2
_MODEL_ERROR_IN_SHAPE = 0.35
"""How far the scores' covariance is expected to be from the information, as relative errors."""


class NoisyMean(NamedTuple):
    """A mean over the steps and the persons."""

    values: np.ndarray
    noise: float
    """The standard deviation of each value."""


class RegressionFit(NamedTuple):
    """The coefficients in the columns' own units, and what is known of their errors.

    Attributes
    ----------
    coefficients
        The intercept comes first, and a hazard's baseline last. One that is left out is zero,
        and so is its variance.
    sampling_covariance
        The sandwich estimate, clustered by person.
    privacy_covariance
        For the noise, and for what the bounds cut off.
    is_unconverged
        For each coefficient, whether the last step moved it by more than chance would.
    sites_differ
        Whether some site's residuals do not add up to zero.
    greatest_pull
        For each coefficient, how far those past the bound may have moved it, seen or unseen.
    relative_noise
        The noise in the mean score, over the root mean square of the scores' norms.
    has_extremes
        Whether what the bounds cut off may matter more than sampling and noise.
    in_the_tails
        For each number among the terms, the share of the persons in its tail, if they were counted.
    """

    coefficients: np.ndarray
    sampling_covariance: np.ndarray
    privacy_covariance: np.ndarray
    is_unconverged: np.ndarray
    sites_differ: bool
    greatest_pull: np.ndarray
    relative_noise: float
    has_extremes: bool
    in_the_tails: NoisyMean | None

    @property
    def covariance(self) -> np.ndarray:
        return self.sampling_covariance + self.privacy_covariance


class NewtonStep(NamedTuple):
    """One question, the whitened coefficients at which it was asked, and its answer."""

    position: np.ndarray
    query: Scores
    sums: ScoreSums


@dataclass
class StepAverage:
    """The steps that were asked in one basis.

    Attributes
    ----------
    persons
        The number of those who are included.
    prior_information, prior_error
        What the information was thought to be before these steps, and how far an eigenvalue of it
        may be off.
    is_bernoulli
        Whether each person has one row, with an event or none. Then the model implies the scores'
        variance.
    """

    persons: float
    prior_information: np.ndarray
    prior_error: float
    is_bernoulli: bool
    steps: list[NewtonStep] = field(default_factory=list)

    @property
    def position(self) -> np.ndarray:
        """The mean of the steps' positions, to which their mean score belongs."""
        return np.mean([step.position for step in self.steps], axis=0)

    @property
    def score(self) -> NoisyMean:
        values, noise = self._mean("score")
        return NoisyMean(values[: self._size], noise)

    @property
    def eigenvalue_noise(self) -> float:
        """How far the noise can move an eigenvalue of the information, by the semicircle law."""
        return self._mean("information").noise * math.sqrt(2 * self._size)

    @property
    def final_information(self) -> np.ndarray:
        """The information with which the last step is taken, and the covariances are found."""
        return self.information(max(0.8 * self.eigenvalue_noise, 1e-3))

    def information(self, min_eigenvalue: float) -> np.ndarray:
        """Return the information, shrunk towards the prior as far as it may differ by noise."""
        observed = self._matrix("information")
        noise = self.eigenvalue_noise
        differences, directions = np.linalg.eigh(observed - self.prior_information)
        shrinkage = differences.clip(-noise, noise) * noise**2 / (noise**2 + self.prior_error**2)
        eigenvalues, eigenvectors = np.linalg.eigh(observed - directions * shrinkage @ directions.T)
        return eigenvectors * eigenvalues.clip(min_eigenvalue) @ eigenvectors.T

    def score_norms(self) -> LogNormalTail:
        """Return the distribution of the norms of the persons' scores."""
        shares, noise = self._mean("norms")
        # The first cell starts at zero, which has no logarithm.
        edges = self.steps[0].query.scale * np.append(NORM_EDGES[0] / 8, NORM_EDGES)
        return LogNormalTail(edges, shares * self.persons, noise * self.persons)

    def mean_squared_norm(
        self, norms: LogNormalTail, bound: float, information: np.ndarray
    ) -> float:
        """Return that of a clipped score. If the model implies it too, weigh both by precision."""
        observed = norms.sum_of_squares(bound) / self.persons
        if not self.is_bernoulli:
            return observed
        implied = float(np.trace(information))
        relative_error = 1.5 * self._mean("norms").noise * bound**2 / implied
        return implied + (observed - implied) / (1 + (relative_error / _MODEL_ERROR_IN_SIZE) ** 2)

    def fit(self, origin: np.ndarray, basis: np.ndarray, bias_fraction: float) -> RegressionFit:
        """Take a last step from the mean position, and return the fit with its covariances.

        The coefficients at a position are `origin + basis.T @ position`. `bias_fraction` is how
        much of what the bounds cut off is taken to bias any one of them.
        """
        information = self.final_information
        score, noise = self.score
        step = np.linalg.solve(information, score)

        norms = self.score_norms()
        bounds = [each.query.bounds[SCORE] for each in self.steps]
        mean_bound = float(np.mean(bounds))
        squared_norm = self.mean_squared_norm(norms, mean_bound, information)
        # The inverse of a noisy information, once it is shrunk, tends to be too small.
        doubt = math.sqrt(1 + _INFORMATION_DOUBT * min(self.eigenvalue_noise, 1) ** 2)
        bread = doubt * basis.T @ np.linalg.inv(information)
        meat = self._score_covariance(information, squared_norm)
        sampling_covariance = bread @ meat @ bread.T / self.persons

        excess = np.mean([norms.cautious_excess(bound) for bound in bounds])
        bias = bias_fraction * excess / self.persons
        # The last step is as wrong as the information that it was taken with.
        information_error = math.hypot(self._mean("information").noise, 0.1 / self._size**0.5)
        step_error = np.linalg.norm(step) * information_error
        per_unit_of_noise = bread @ bread.T
        privacy_covariance = per_unit_of_noise * (noise**2 + bias**2 + step_error**2)

        by_noise = 8 * noise * np.sqrt(len(self.steps) * np.diag(per_unit_of_noise))
        tolerance = by_noise + 0.5 * np.sqrt(np.diag(sampling_covariance))
        pull = excess / self.persons + _UNSEEN_PULL * noise
        score_variance = squared_norm / self._size / self.persons + noise**2
        return RegressionFit(
            coefficients=origin + basis.T @ (self.position + step),
            sampling_covariance=sampling_covariance,
            privacy_covariance=privacy_covariance,
            is_unconverged=np.abs(basis.T @ step) > tolerance,
            sites_differ=self._sites_differ(),
            greatest_pull=pull * np.sqrt(np.diag(per_unit_of_noise)),
            relative_noise=noise / math.sqrt(squared_norm),
            has_extremes=bool(bias**2 > 2 * score_variance),
            in_the_tails=self._mean("tails") if self.steps[-1].sums.tails else None,
        )

    @property
    def _size(self) -> int:
        return len(self.prior_information)

    def _mean(self, part: str) -> NoisyMean:
        """Return the mean of one of the `ScoreSums`, over the persons and the steps with it."""
        sums = list(filter(None, (getattr(step.sums, part) for step in self.steps)))
        count = len(sums) * self.persons
        total = np.sum([noisy.values for noisy in sums], axis=0)
        return NoisyMean(total / count, math.hypot(*(noisy.deviation for noisy in sums)) / count)

    def _matrix(self, part: str) -> np.ndarray:
        """Return a mean matrix, without the lines that left-out coefficients leave empty."""
        width = self.steps[0].query.model.width
        return unpacked(self._mean(part).values, width)[: self._size, : self._size]

    def _score_covariance(self, information: np.ndarray, trace: float) -> np.ndarray:
        """Return the scores' covariance, with about this trace.

        Its shape is that of the outer products, shrunk towards the information by their noise.
        """
        implied = information * trace / np.trace(information)
        observed = self._matrix("outer_products")
        unclipping = max(trace / max(np.trace(observed), trace / 3), 1)
        noise = self._mean("outer_products").noise * unclipping
        prior_error = _MODEL_ERROR_IN_SHAPE * trace / self._size
        difference = observed * unclipping - implied
        shrunk = implied + difference * prior_error**2 / (prior_error**2 + noise**2)

        # Noise must not leave any direction with much less variance than the model implies.
        ratios, directions = eigh(shrunk, implied)
        min_ratio = min(0.5, 3 * noise / prior_error + 1e-3)
        loadings = implied @ directions
        return loadings * ratios.clip(min_ratio) @ loadings.T

    def _sites_differ(self) -> bool:
        """Return whether a site's residuals add up to more than chance gives once in 1,000."""
        residuals, noise = self._mean("residuals_by_site")
        sampling_error = self.steps[0].query.bounds[RESIDUAL] / 4 / math.sqrt(self.persons)
        return bool(np.abs(residuals).max() > math.hypot(4.4 * noise, 3.5 * sampling_error))

"""Two mechanisms from after the paper: interpolated MVU and PrivUnitG."""

import math

import numpy as np
from scipy.special import expit, ndtr, ndtri
from scipy.stats import norm

from flwr_mvu import Budget, GaussianMechanism
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.bounds.two_level import TwoLevelDraw
from flwr_mvu.accounting.budget import affords
from flwr_mvu.accounting.search import last_true

_ENDLESS = 2**50
"""The size that stands for a codebook without end."""


def interpolated_mvu_slope(budget: Budget, reports: int) -> float:
    """Return s such that a coordinate u is sent as +1 with log-odds 2 s u.

    Its Fisher information is at most s^2, so the divergence is at most a Gaussian's with sigma 1/s.
    """
    return 1 / GaussianMechanism.for_budget(budget, reports).noise_multiplier


def interpolated_mvu(
    vectors: np.ndarray, budget: Budget, reports: int, rng: np.random.Generator
) -> np.ndarray:
    """One-bit I-MVU (Guo et al., 2023): interpolate, and extrapolate, two rows' log-probabilities.

    It is unbiased at the table's two inputs, which are placed at a dense vector's typical size.
    """
    slope = interpolated_mvu_slope(budget, reports)
    typical = vectors.shape[1] ** -0.5
    ones = rng.random(vectors.shape) < expit(2 * slope * vectors)
    return np.where(ones, 1, -1) * (typical / math.tanh(slope * typical))


def pure_epsilon_per_report(budget: Budget, reports: int) -> float:
    """Return the largest pure epsilon that fits: by addition, or by Renyi composition."""

    def fits(epsilon: float) -> bool:
        # Randomized response has the largest divergence of any mechanism with this epsilon.
        moment = np.logaddexp(ORDERS * epsilon, (1 - ORDERS) * epsilon) - np.logaddexp(0, epsilon)
        return affords(budget, reports * moment / (ORDERS - 1))

    return last_true(fits, budget.epsilon / reports, budget.epsilon, 40)


def priv_unit_settings(epsilon: float) -> tuple[float, float, float]:
    """Return (p, threshold, mean) with the largest mean along the input, and so the least error."""
    log_odds = np.linspace(0, epsilon, 1001)[1:-1]
    p = expit(log_odds)
    thresholds = -ndtri(expit(log_odds - epsilon))
    means = norm.pdf(thresholds) * (p / ndtr(-thresholds) - (1 - p) / ndtr(thresholds))
    best = means.argmax()
    return float(p[best]), float(thresholds[best]), float(means[best])


def priv_unit_noise(epsilon: float) -> float:
    """Return the deviation of the normal noise that a report adds to a coordinate of a sum."""
    _, _, mean = priv_unit_settings(epsilon)
    return 1 / mean


def priv_unit_error(epsilon: float, dimension: int, length: float = 1.0) -> float:
    """Return PrivUnitG's exact squared error. A short input gets a random sign first."""
    _, threshold, mean = priv_unit_settings(epsilon)
    return (dimension + threshold * mean) / mean**2 - length**2


def priv_unit_variance(budget: Budget, reports: int) -> float:
    """Return the least variance of a coordinate, accounted and tuned as the index mechanism is.

    PrivUnitG is the same draw from two levels, over a codebook without end.
    """

    def variance(share: float) -> float:
        def levels(epsilon: float) -> TwoLevelDraw:
            return TwoLevelDraw.within(epsilon, _ENDLESS, round(share * _ENDLESS), REPLACE)

        def fits(epsilon: float) -> bool:
            return (levels(epsilon).cost() * reports).fits(budget)

        best = levels(last_true(fits, budget.epsilon / reports, 2 * budget.epsilon, 20))
        return float(share / best.probability / norm.pdf(ndtri(share))) ** 2

    shares = np.geomspace(math.exp(-budget.epsilon - 1), 0.5, 200)
    return min(variance(share) for share in shares)


def priv_unit_g(vectors: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """PrivUnitG (Asi, Feldman and Talwar, 2022), for unit vectors, with a pure epsilon.

    It draws a normal vector whose part along the input is above a threshold with probability p.
    """
    p, threshold, mean = priv_unit_settings(epsilon)
    count = len(vectors)
    above = -ndtri(rng.random(count) * ndtr(-threshold))
    below = ndtri(rng.random(count) * ndtr(threshold))
    along = np.where(rng.random(count) < p, above, below)
    noise = rng.standard_normal(vectors.shape)
    return (noise + vectors * (along - np.vecdot(noise, vectors))[:, None]) / mean

"""Noise that is added: Laplace, the analytic Gaussian and Skellam."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from flwr_mvu.accounting.bounds.renyi import to_epsilon

SKELLAM_BITS = 16
_SKELLAM_DEVIATIONS = 6
_SKELLAM_ORDERS = np.arange(2.0, 513)


def laplace(vectors: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Add Laplace noise for a pure epsilon in the L1 ball, whose diameter is 2."""
    return vectors + rng.laplace(scale=2 / epsilon, size=vectors.shape)


def analytic_sigma(epsilon: float, delta: float) -> float:
    """Return the least noise for (epsilon, delta) at L2 distance 2 (Balle and Wang, 2018)."""

    def excess(sigma: float) -> float:
        shift = 1 / sigma
        threshold = epsilon * sigma / 2
        first_tail = math.exp(log_ndtr(shift - threshold))
        scaled_second_tail = math.exp(epsilon + log_ndtr(-shift - threshold))
        return first_tail - scaled_second_tail - delta

    return _root(excess)


def gaussian(
    vectors: np.ndarray, epsilon: float, delta: float, rng: np.random.Generator
) -> np.ndarray:
    """Add the analytic Gaussian's noise, for vectors in the L2 ball."""
    return rng.normal(vectors, analytic_sigma(epsilon, delta))


def rounded_norm(scale: float, dimension: int) -> float:
    """Return a norm that a scaled, randomly rounded unit vector has a fair chance of meeting."""
    root = math.sqrt(dimension)
    return min(scale + root, math.sqrt(scale**2 + dimension / 4 + scale + root / 2))


def skellam_rdp(variance: float, l1: float, l2: float, orders: np.ndarray) -> np.ndarray:
    """Bound the divergence of Skellam noise at integer orders (Agarwal, Kairouz and Liu, 2021)."""
    second = ((2 * orders - 1) * l2**2 + 6 * l1) / (4 * variance**2)
    return orders * l2**2 / (2 * variance) + np.minimum(second, 1.5 * l1 / variance)


def skellam_settings(epsilon: float, delta: float, dimension: int) -> tuple[float, float]:
    """Return (scale, variance): noise that fills 16 bits, and the largest signal that it hides."""
    deviation = 2 ** (SKELLAM_BITS - 1) / (_SKELLAM_DEVIATIONS + 2)

    def excess(scale: float) -> float:
        l2 = 2 * rounded_norm(scale, dimension)
        l1 = min(l2 * math.sqrt(dimension), l2**2)
        rdp = skellam_rdp(deviation**2, l1, l2, _SKELLAM_ORDERS)
        return to_epsilon(rdp, delta, _SKELLAM_ORDERS) - epsilon

    return _root(excess), deviation**2


def skellam(
    vectors: np.ndarray, epsilon: float, delta: float, rng: np.random.Generator
) -> np.ndarray:
    """Scale, round at random within a norm bound, add the noise and truncate to 16 bits."""
    scale, variance = skellam_settings(epsilon, delta, vectors.shape[1])
    rounded = np.empty_like(vectors)
    pending = np.ones(len(vectors), bool)
    while pending.any():  # Each row passes with probability above 0.39.
        rounded[pending] = np.floor(scale * vectors[pending] + rng.random(vectors[pending].shape))
        pending = np.linalg.norm(rounded, axis=1) > rounded_norm(scale, vectors.shape[1])
    ups, downs = rng.poisson(variance / 2, size=(2, *vectors.shape))
    noise = ups - downs
    limit = 2 ** (SKELLAM_BITS - 1)
    return (rounded + noise).clip(-limit, limit - 1) / scale


def _root(function: Callable[[float], float]) -> float:
    return float(brentq(function, 1e-2, 1e6))

"""The exact privacy curve of Gaussian noise, and the letters that it bounds.

See "The tight accountant" in docs/proofs.md.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from flwr_mvu.accounting.search import last_true

_FAR_TAIL = 20


@dataclass(frozen=True)
class Letters:
    """Letter i has a log-ratio within a width of 2 w_i. Gaussian noise has no `largest`."""

    total: float = math.inf
    """The sum of w_i^2."""
    largest: float = 0.0
    """The largest w_i^2."""

    def __post_init__(self) -> None:
        if math.isnan(self.total + self.largest):
            object.__setattr__(self, "total", math.inf)
            object.__setattr__(self, "largest", 0.0)

    def __add__(self, other: "Letters") -> "Letters":
        return Letters(self.total + other.total, max(self.largest, other.largest))

    def __mul__(self, count: int) -> "Letters":
        return Letters(self.total * count, self.largest)

    def at_least(self, other: "Letters") -> "Letters":
        return Letters(max(self.total, other.total), max(self.largest, other.largest))

    def fit(self, mu: float) -> bool:
        """Tell whether the letters are as hard to tell apart as two normals at distance `mu`."""
        limit, largest = mu**2, self.largest
        overhead = largest * (1 + math.log1p(2 * limit / largest) / 4) if largest else 0
        return (self.total + overhead) * (1 + 1e-12) <= limit

    def epsilon(self, delta: float) -> float:
        """Return the least epsilon whose `largest_mu` the letters fit."""
        if not math.isfinite(self.total):
            return math.inf
        mu = last_true(self.fit, 1.5 * math.sqrt(self.total + self.largest), 0)
        above = mu**2 / 2 + mu * math.sqrt(-2 * math.log(delta))
        return last_true(lambda epsilon: gaussian_delta(mu, epsilon) <= delta, above, 0)


def gaussian_delta(mu: float, epsilon: float) -> float:
    """Return the delta of two unit normals at distance `mu`, rounded up."""
    if not mu:
        return 0.0
    near, far = epsilon / mu - mu / 2, epsilon / mu + mu / 2
    # e^epsilon times the density at `far` is the density at `near`, and neither overflows.
    return _tail(near) * (1 + 1e-12) - _density(near) * _tail_over_density(far)


@lru_cache(maxsize=16)
def largest_mu(epsilon: float, delta: float) -> float:
    """Return the largest distance between two unit normals that is (epsilon, delta)-DP."""
    return last_true(lambda mu: gaussian_delta(mu, epsilon) <= delta, 0, 8 + 2 * epsilon**0.5, 80)


def _tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _tail_over_density(z: float) -> float:
    if z < _FAR_TAIL:
        return _tail(z) / _density(z)
    fraction = z
    for term in range(15, 0, -1):  # Laplace's continued fraction.
        fraction = z + term / fraction
    return 1 / fraction

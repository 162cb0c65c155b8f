"""Gaussian differential privacy: its exact curve, and the letters that it bounds.

A transcript is mu-GDP if its two worlds are as hard to tell apart as N(0, 1) and N(mu, 1). See "The
tight accountant" in docs/proofs.md.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from flwr_mvu.accounting.search import last_true

_ROUND_UP = 1 + 1e-12
_FAR_TAIL = 20
"""From this many deviations on, the normal tail and density come close to underflow."""
_CONTINUED_FRACTION_TERMS = 15


@dataclass(frozen=True)
class LetterWidths:
    """A bound on a sequence of letters, of which the i-th has a log-ratio within a width of 2 w_i.

    `a + b` and `a * n` bound the sequences joined. The default bounds nothing, and neither does
    NaN. Ledgers hold the fields in this order.

    Attributes
    ----------
    total : float
        V, the sum of all w_i^2. For Gaussian noise it is mu^2.
    largest : float
        M, the largest w_i^2. It is 0 for Gaussian noise, the limit of many small letters.
    """

    total: float = math.inf
    largest: float = 0.0

    def __post_init__(self) -> None:
        if math.isnan(self.total + self.largest):
            object.__setattr__(self, "total", math.inf)
            object.__setattr__(self, "largest", 0.0)

    def __add__(self, other: "LetterWidths") -> "LetterWidths":
        return LetterWidths(self.total + other.total, max(self.largest, other.largest))

    def __mul__(self, count: int) -> "LetterWidths":
        return LetterWidths(self.total * count, self.largest)

    def at_least(self, other: "LetterWidths") -> "LetterWidths":
        """Return a bound that holds for either of the two."""
        return LetterWidths(max(self.total, other.total), max(self.largest, other.largest))

    def fit(self, mu: float) -> bool:
        """Return whether the theorem proves the letters mu-GDP.

        It does if V + M * (1 + log(1 + 2 mu^2 / M) / 4) <= mu^2, also where each width depends on
        the earlier letters.
        """
        mu_squared = mu**2
        overhead = 0.0
        if self.largest != 0:
            overhead = self.largest * (1 + math.log1p(2 * mu_squared / self.largest) / 4)
        return (self.total + overhead) * _ROUND_UP <= mu_squared

    def epsilon(self, delta: float) -> float:
        """Return the least epsilon that the theorem proves at a `delta` above 0."""
        if not math.isfinite(self.total):
            return math.inf
        sufficient_mu = 1.5 * math.sqrt(self.total + self.largest)
        mu = last_true(self.fit, good=sufficient_mu, bad=0)
        chernoff_bound = mu**2 / 2 + mu * math.sqrt(-2 * math.log(delta))

        def meets_delta(epsilon: float) -> bool:
            return gaussian_delta(mu, epsilon) <= delta

        return last_true(meets_delta, good=chernoff_bound, bad=0)


def gaussian_delta(mu: float, epsilon: float) -> float:
    """Return the delta of mu-GDP at `epsilon`, rounded up. It is 0 if `mu` is.

    That is Phi(mu/2 - epsilon/mu) - exp(epsilon) * Phi(-mu/2 - epsilon/mu). Rounding the first term
    up also pays for the lattice: see step 4 of "The discrete Gaussian" in docs/proofs.md.
    """
    if mu == 0:
        return 0.0
    near = epsilon / mu - mu / 2
    far = epsilon / mu + mu / 2
    # exp(epsilon) times the density at `far` is the density at `near`, which cannot overflow.
    return _normal_tail(near) * _ROUND_UP - _normal_density(near) * _mills_ratio(far)


@lru_cache(maxsize=16)
def largest_mu(epsilon: float, delta: float) -> float:
    """Return the largest mu for which mu-GDP implies (epsilon, delta)-DP, rounded down."""
    too_large = 8 + 2 * epsilon**0.5
    return last_true(lambda mu: gaussian_delta(mu, epsilon) <= delta, 0, too_large, steps=80)


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _normal_density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _mills_ratio(z: float) -> float:
    """Return the normal tail over the normal density."""
    if z < _FAR_TAIL:
        return _normal_tail(z) / _normal_density(z)
    fraction = z
    for term in range(_CONTINUED_FRACTION_TERMS, 0, -1):  # Laplace's continued fraction.
        fraction = z + term / fraction
    return 1 / fraction

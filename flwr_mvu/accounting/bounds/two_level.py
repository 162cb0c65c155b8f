"""The privacy of one draw of the index mechanism.

See "The index mechanism" in docs/proofs.md, where `size` is M, `top` is k and `probability` is
lambda.
"""

import math
from dataclasses import dataclass

import numpy as np

from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.bounds.draws import Draws
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.cost import Cost

CERTAIN = 2**53
"""The denominator of a chance, so that the sampler can compare whole numbers."""
_MAX_EPSILON = 30
"""Beyond this, a chance is too close to `CERTAIN` for its rounding to be harmless."""
_EPSILON_ROUND_DOWN = 1 - 1e-12
_CHANCE_MARGIN = 4
"""Covers the rounding of a computed chance, in units of 1 / `CERTAIN`."""
_EPSILON_ROUND_UP = 1 + 2.0**-46
_RDP_ROUND_UP = 1 + 1e-12
_LOG_ERROR = 1e-14


@dataclass(frozen=True)
class TwoLevelDraw:
    """A distribution over indices that has one probability for favourites, and one for all others.

    The bounds hold whichever indices an input makes its favourites, and for any smaller chance.

    Attributes
    ----------
    size : int
        The number of indices.
    top : int
        The number of favourites, at most half of `size`.
    chance : int
        With probability `chance / CERTAIN` the index is uniform over the favourites, and otherwise
        over all indices.
    adjacency : {"replace", "zero-out"}
        The zero input gives the uniform distribution.
    """

    size: int
    top: int
    chance: int
    adjacency: str

    @classmethod
    def within(cls, epsilon: float, size: int, top: int, adjacency: str) -> "TwoLevelDraw":
        """Return the draw with the largest chance whose pure epsilon is at most `epsilon`."""
        epsilon = min(epsilon * _EPSILON_ROUND_DOWN, _MAX_EPSILON)
        extra_weight = math.expm1(epsilon) * top
        if adjacency == REPLACE:
            probability = extra_weight / (extra_weight + size)
        else:
            probability = min(extra_weight / (size - top), -math.expm1(-epsilon))
        chance = max(int(probability * CERTAIN) - _CHANCE_MARGIN, 0)
        return cls(size, top, chance, adjacency)

    @property
    def probability(self) -> float:
        """The probability of drawing from the favourites alone."""
        return self.chance / CERTAIN

    @property
    def epsilon(self) -> float:
        """The pure epsilon of one index, rounded up.

        Under replace it is log(high / low) for the two levels. Under zero-out it is the larger of
        their log-ratios to the uniform distribution.
        """
        if self.adjacency == REPLACE:
            ratio_less_one = self.chance * self.size / ((CERTAIN - self.chance) * self.top)
        else:
            high_over_uniform = self.chance * (self.size - self.top) / (CERTAIN * self.top)
            uniform_over_low = self.chance / (CERTAIN - self.chance)
            ratio_less_one = max(high_over_uniform, uniform_over_low)
        return math.log1p(ratio_less_one) * _EPSILON_ROUND_UP

    def rdp(self, orders: np.ndarray) -> np.ndarray:
        """Return the exact Renyi divergences of the worst pair of inputs, rounded up."""
        if self.adjacency == REPLACE:
            log_moments = self._log_moments_of_disjoint_favourites(orders)
        else:
            log_moments = self._log_moments_against_uniform(orders)
        return log_moments / (orders - 1) * _RDP_ROUND_UP

    def cost(self) -> Cost:
        """Return the cost of one index."""
        draws = None
        if self.adjacency == REPLACE:
            draws = Draws(loss=self.epsilon, probability=self._favourite_probability, count=1)
        return Cost.of_pure(self.rdp(ORDERS), self.epsilon, draws)

    @property
    def _favourite_probability(self) -> float:
        """The probability that the index is a favourite, by either way."""
        return self.probability + (1 - self.probability) * self.top / self.size

    def _log_moments_of_disjoint_favourites(self, orders: np.ndarray) -> np.ndarray:
        """Return log E[exp((order - 1) * L)], where the loss L is epsilon, -epsilon or 0."""
        epsilon = self.epsilon
        exponent = (orders - 1) * epsilon
        factor = self._favourite_probability * np.expm1(-exponent) * np.expm1(-orders * epsilon)
        return np.logaddexp(0, exponent + np.log(factor))

    def _log_moments_against_uniform(self, orders: np.ndarray) -> np.ndarray:
        """Return the same for the two levels and the uniform, in the worse direction."""
        share = self.top / self.size
        log_uniform = np.log([share, 1 - share])  # Of the favourites, and of all others.
        log_ratios = np.array(
            [math.log(self._favourite_probability / share), math.log1p(-self.probability)]
        )

        def log_moments(powers: np.ndarray) -> np.ndarray:
            return np.logaddexp.reduce(log_uniform + np.outer(powers, log_ratios), axis=1)

        return np.maximum(log_moments(orders), log_moments(1 - orders)) + _LOG_ERROR * orders

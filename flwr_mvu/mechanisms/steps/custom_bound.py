"""Checking the Renyi bound that a subclass states, and finding the noise that meets a budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.bounds.sampling import ORDERS_READ
from flwr_mvu.accounting.budget import ROUND_DOWN, Budget, SampledBudget, affords
from flwr_mvu.accounting.search import last_true

LEAST_NOISE = 2.0**-20
MOST_NOISE = 2.0**40
_LARGEST_BOUND = 1e50
"""The sum of any number of reports then stays within what a ledger and a reply can hold."""
_ROUNDING = 1 + 1e-6
_SEARCH_STEPS = 24


@dataclass(frozen=True)
class StatedBound:
    """A subclass's bound for vectors of one dimension. Every fault in it raises ValueError."""

    name: str
    """The method's name, for errors."""
    function: Callable[[np.ndarray, float, int], ArrayLike]
    dimension: int

    def at(self, orders: np.ndarray, noise: float) -> np.ndarray:
        """Return the bound at each order. It is above 0, and small enough for a ledger."""
        bound = self._perhaps_infinite(orders, noise)
        if bound.max() > _LARGEST_BOUND:
            raise ValueError(
                f"{self.name} is infinite, or nearly, at the order "
                f"{orders[bound > _LARGEST_BOUND].min():.6g}. It must be finite at every order. "
                "If it overflows, compute it with logarithms, as np.logaddexp does."
            )
        return bound

    def rho(self, noise: float) -> float:
        """Return the least rho with a bound of `rho * order` wherever sampling relies on that."""
        return float((self.at(ORDERS_READ, noise) / ORDERS_READ).max())

    def check_falls(self, noise: float) -> None:
        """Refuse a bound that twice this noise raises at any order, or lowers at none."""
        bound = self.at(ORDERS, noise)
        with_more_noise = self.at(ORDERS, 2 * noise)
        if (with_more_noise > bound * _ROUNDING).any() or (with_more_noise >= bound).all():
            raise ValueError(
                f"{self.name} does not fall from a noise of {noise:.3g} to twice that. A larger "
                "noise must mean more privacy: divide by it, as by a standard deviation."
            )

    def least_noise(self, budget: Budget, reports: int) -> float:
        """Return about the least noise at which so many reports fit the budget."""

        def fits(noise: float) -> bool:
            if isinstance(budget, SampledBudget):
                bound = self._perhaps_infinite(ORDERS_READ, noise)
                return bool((bound <= budget.rho * ROUND_DOWN * ORDERS_READ).all())
            return affords(budget, self._perhaps_infinite(ORDERS, noise) * (reports / ROUND_DOWN))

        # The search starts at 1, as a formula may lose its digits at either end of the range.
        enough = 1.0
        while not fits(enough):
            enough *= 2
            if enough > MOST_NOISE:
                self.check_falls(1.0)
                raise ValueError(
                    f"By {self.name}, no noise meets {budget}. The bound must fall towards 0 as "
                    "the noise grows. If it does, raise epsilon."
                )
        while enough > LEAST_NOISE and fits(enough / 2):
            enough /= 2
        return last_true(fits, good=enough, bad=enough / 2, steps=_SEARCH_STEPS)

    def _perhaps_infinite(self, orders: np.ndarray, noise: float) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                bound = np.array(self.function(orders.copy(), noise, self.dimension), np.float64)
        except OverflowError:
            return np.full(orders.shape, math.inf)
        except Exception as error:
            raise ValueError(
                f"{self.name} has failed with {error!r}. It takes an array of orders, the noise "
                "and the dimension, and returns an array of numbers."
            ) from error
        if bound.shape != orders.shape:
            raise ValueError(
                f"{self.name} has returned the shape {bound.shape} for {len(orders)} orders. "
                "Return one number for each order."
            )
        is_bad = ~(bound > 0)
        if is_bad.any():
            raise ValueError(
                f"{self.name} is {bound[is_bad][0]:.3g} at the order {orders[is_bad][0]:.6g} and a "
                f"noise of {noise:.3g}. Return a number above 0 for every order above 1."
            )
        return bound

"""The `Budget` class."""

from dataclasses import dataclass

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.renyi import ORDERS, conversion_costs, to_epsilon

DEFAULT_DELTA = 1e-5


def check_delta(delta: object) -> float:
    """Return `delta` as a float strictly between 0 and 1."""
    return checks.number("delta", delta, 1e-100, 0.999)


@dataclass(frozen=True)
class Budget:
    """The most that may be spent. The mechanism beside it names the unit and the adjacency."""

    epsilon: float
    delta: float = DEFAULT_DELTA

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checks.number("epsilon", self.epsilon, 1e-4, 1e6))
        object.__setattr__(self, "delta", check_delta(self.delta))


def check_budget(budget: object) -> Budget:
    """Return `budget` if it is a `Budget`."""
    if not isinstance(budget, Budget):
        raise ValueError(f"budget must be a Budget(epsilon=..., delta=...), not {budget!r}.")
    return budget


def affords(budget: Budget | None, rdp: np.ndarray, orders: np.ndarray = ORDERS) -> bool:
    """Tell whether a total spend of `rdp` is within `budget`. No budget affords anything."""
    return budget is None or to_epsilon(rdp, budget.delta, orders) <= budget.epsilon


def capacity(budget: Budget, rdp: np.ndarray) -> np.ndarray:
    """Return, for each order, how many reports of divergence `rdp` fit, fractions included."""
    return (budget.epsilon - conversion_costs(budget.delta)) / rdp


def affordable_reports(budget: Budget, rdp: np.ndarray) -> int:
    """Return how many whole reports of divergence `rdp` fit, but at least 1."""
    return max(1, int(capacity(budget, rdp).max() * (1 + 1e-12)))


def rho_per_report(budget: Budget, reports: int) -> float:
    """Return the largest rho such that `reports` reports of divergence `rho * order` fit."""
    rho = float(capacity(check_budget(budget), ORDERS).max()) / checks.integer(
        "reports", reports, 1, 10**9
    )
    if rho <= 0:
        raise ValueError(f"No amount of noise meets {budget}. Raise epsilon or delta.")
    return rho * (1 - 1e-9)  # Rounding must not refuse the last report.

"""What reports cost, by every bound that is known for them."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flwr_mvu.accounting.budget import MAX_REPORTS, Budget
from flwr_mvu.accounting.renyi import ORDERS, to_epsilon


@dataclass(frozen=True, eq=False)
class Cost:
    """Bounds that all hold at once. Costs add, and a whole number multiplies one."""

    rdp: np.ndarray = field(repr=False)
    """The divergences at `ORDERS`."""
    pure: float = math.inf
    """The epsilon at delta 0."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.rdp + other.rdp, self.pure + other.pure)

    def __mul__(self, count: int) -> "Cost":
        return Cost(self.rdp * count, self.pure * count) if count else NOTHING

    def at_least(self, other: "Cost") -> "Cost":
        """Return the weaker of each pair of bounds on one and the same report."""
        return Cost(np.maximum(self.rdp, other.rdp), max(self.pure, other.pure))

    def epsilon(self, delta: float) -> float:
        """Return the least epsilon that these bounds prove."""
        epsilon = to_epsilon(self.rdp, delta)
        # A pure epsilon says more than one that is less by a hair and has a delta.
        return self.pure if self.pure <= epsilon * 1.001 else epsilon

    def fits(self, budget: Budget | None) -> bool:
        """Tell whether this is within `budget`. Without one, anything is."""
        if budget is None:
            return True
        return min(self.pure, to_epsilon(self.rdp, budget.delta)) <= budget.epsilon

    def times_within(self, budget: Budget) -> int:
        """Return how many times this cost fits into `budget`."""
        counts = range(1, 2 * MAX_REPORTS)
        return bisect_left(counts, True, key=lambda count: not (self * count).fits(budget))

    def to_json(self) -> dict[str, object]:
        """Return the finite bounds besides `rdp`, which `from_json` takes."""
        return {"pure": self.pure} if math.isfinite(self.pure) else {}

    @classmethod
    def from_json(cls, rdp: np.ndarray, bounds: dict[str, Any]) -> "Cost":
        return cls(rdp, bounds.get("pure", math.inf))


NOTHING = Cost(np.zeros(len(ORDERS)), 0.0)

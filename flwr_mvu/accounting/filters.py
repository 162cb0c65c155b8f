"""Whether a node may report again. See "Composition" in docs/privacy.md."""

from collections.abc import Sequence

from flwr_mvu.accounting.budget import Budget, affords, capacity
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.renyi import ORDERS


def admits(budget: Budget, first: Cost, costs: Sequence[Cost]) -> bool:
    """Tell whether `costs` together are within `budget`.

    The node's `first` report fixes the rule, so that a server gains nothing by choosing later
    mechanisms in the light of earlier reports.
    """
    total = sum(costs, NOTHING)
    if total.pure <= budget.epsilon:
        return True
    if not budget.delta:
        return False
    order = [capacity(budget, first.rdp).argmax()]
    return affords(budget, total.rdp[order], ORDERS[order])

"""The epsilon that a server states: the largest of any node, and that of the others beside it.

docs/proofs.md, "What the server states", has the rules.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from flwr_mvu.accounting.budget import DEFAULT_DELTA, TIGHT
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.log import log_once
from flwr_mvu.plans.plan import Plan

EPSILON = "mvu-epsilon"
OF_OTHERS = "mvu-epsilon-of-others"
PURE = "mvu-pure-epsilon"
LOCAL = "mvu-local-epsilon"
RENYI = "mvu-renyi-epsilon"
_FAR_ABOVE = 2
"""Without a budget to go by, a node stands out with this multiple of what the others have spent."""


class Figures(NamedTuple):
    """One node's spend, in all the terms that a run states."""

    epsilons: dict[str, float]
    """By the key of their metric."""
    fits: bool
    """Whether it is within the run's budget."""
    earlier: float
    """The epsilon of what it has spent by other mechanisms."""

    @property
    def epsilon(self) -> float:
        """Its epsilon by the run's own accountant."""
        return self.epsilons[EPSILON]


Group = tuple[Figures, Collection[str]]
"""The names of nodes that have all spent the same."""


def delta_of(plan: Plan) -> float:
    """Return the delta at which every epsilon of a run is stated."""
    return plan.budget.delta if plan.budget else DEFAULT_DELTA


def figures_of(plan: Plan, counted: Cost, other: Cost = NOTHING, whole: Cost = NOTHING) -> Figures:
    """Return the figures of a node that has spent `counted` and `other`, and at least `whole`."""
    delta = delta_of(plan)
    costs = [counted + other] if whole is NOTHING else [counted + other, whole]

    def largest(bounds: Iterable[Cost]) -> float:
        return float(max(cost.epsilon(delta, plan.accountant) for cost in bounds))

    epsilons = {EPSILON: largest(costs), PURE: max(cost.pure for cost in costs)}
    if plan.is_secure:
        epsilons[LOCAL] = largest(cost.against(math.inf) for cost in costs)
    if plan.accountant == TIGHT:
        epsilons[RENYI] = max(cost.epsilon(delta) for cost in costs)
    earlier = largest([other]) if other.rdp.any() else 0.0
    return Figures(epsilons, all(cost.fits(plan.budget) for cost in costs), earlier)


def largest_epsilons(groups: Collection[Group]) -> dict[str, float]:
    """Return the largest of each kind of epsilon. There is at least one group."""
    first, _ = next(iter(groups))
    return {key: max(figures.epsilons[key] for figures, _ in groups) for key in first.epsilons}


def name_those_apart(
    plan: Plan, groups: Collection[Group], unprotected: set[str], asked: Callable[[], float]
) -> dict[str, float]:
    """Name the nodes that alone make the epsilon large, and return the metric for the others.

    `asked` gives the epsilon of the run's own requests. There is no metric if no node stands apart,
    or if all do.
    """
    if unprotected:
        without_the_mod = ", ".join(sorted(unprotected)[:MAX_NAMED_NODES])
        log_once(
            f"Node {without_the_mod} has replied without the mod, and may have sent raw updates. "
            f"So {EPSILON} is infinite. {OF_OTHERS} is that of the other nodes.",
            logging.ERROR,
        )
    if plan.is_noiseless:
        return {}
    if plan.budget and not plan.on_top:
        usual = [group for group in groups if group[0].fits]
        cause = f"{EPSILON} is over the budget"
    else:
        most = _FAR_ABOVE * max(asked(), _median(groups))
        usual = [group for group in groups if group[0].epsilon <= most]
        cause = f"{EPSILON} is far above what most nodes have spent"
    if len(usual) < len(groups):
        _, names = max(groups, key=lambda group: group[0].epsilon)
        log_once(
            f"{cause}, and node {next(iter(names))} has the most. That counts all that a node "
            f"says it has spent before, and every reply that was lost. {OF_OTHERS} leaves out "
            "such nodes. See docs/proofs.md, 'What the server states'."
        )
    elif not unprotected:
        return {}
    others = [figures.epsilon for figures, names in usual if not unprotected.issuperset(names)]
    return {OF_OTHERS: max(others)} if others else {}


def warn_of_earlier_runs(plan: Plan, groups: Collection[Group]) -> None:
    """Say how to use what earlier runs have left, if the run's budget has to cover them."""
    if plan.is_noiseless or plan.on_top or not plan.split or plan.split.spent:
        return
    earlier = max((figures.earlier for figures, _ in groups if figures.fits), default=0)
    if earlier:
        rounded_up = math.ceil(earlier * 100) / 100
        log_once(
            "Earlier runs have spent part of mvu-epsilon, so this one may end early. To use what "
            f"is left, set mvu-spent={rounded_up:g}. To add to it, set mvu-on-top=true."
        )


def _median(groups: Collection[Group]) -> float:
    """Return the epsilon of the middle node. Of two in the middle, it is the lower."""
    nodes_above = sum(len(names) for _, names in groups) / 2
    for figures, names in sorted(groups, key=lambda group: group[0].epsilon):
        nodes_above -= len(names)
        if nodes_above <= 0:
            return figures.epsilon
    return 0.0

"""The privacy filter: whether a node may report again, when the server may adapt the mechanism.

"The node's filter" in docs/proofs.md shows why each of the three rules here is sound.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from flwr_mvu.accounting.bounds.draws import SPARE_DELTA, Draws
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import MIN_DELTA, TIGHT, Budget, affords, capacity
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.search import last_count

_Rule = Callable[[Budget, Cost, Cost], bool]
"""Takes a budget, the total spend and the cost of the first report, and says if the total fits."""


def admits(budget: Budget, total: Cost, first: Cost, first_accountant: str) -> bool:
    """Return whether a node may have spent `total`.

    A node that sends only reports which this admits is (epsilon, delta)-DP, however the server
    chooses each mechanism from earlier replies. Picking the best bound afterwards would not be
    sound, so the first report fixes one rule: that which admits the most reports like it. Beside
    that rule, any total whose pure epsilon is within the budget passes.

    Parameters
    ----------
    budget : Budget
        The limit.
    total : Cost
        All that the node has spent, with the report in question.
    first : Cost
        The cost of the node's first report.
    first_accountant : str
        The accountant of the run that sent it. Unless both it and the budget's are "tight", the
        rule is Renyi DP at one order.
    """
    if total.pure <= budget.epsilon:
        return True
    if budget.delta == 0:
        return False
    if budget.accountant == TIGHT and first_accountant == TIGHT:
        rule = _most_generous_rule(budget, first.rdp.tobytes(), first.letters, first.draws)
        return rule(budget, total, first)
    return _renyi_rule(budget, total, first)


@lru_cache(maxsize=32)
def _most_generous_rule(
    budget: Budget, rdp: bytes, letters: LetterWidths, draws: Draws | None
) -> _Rule:
    """Return the rule that admits the most reports of this cost, which comes in hashable parts."""
    first = Cost(np.frombuffer(rdp), letters=letters, draws=draws)

    def reports_admitted(rule: _Rule) -> int:
        return last_count(lambda count: rule(budget, first * count, first))

    # A tie goes to the earlier rule. Ledgers rely on this order.
    rules: tuple[_Rule, ...] = (_renyi_rule, _gaussian_dp_rule, _exact_composition_rule)
    return max(rules, key=reports_admitted)


def _renyi_rule(budget: Budget, total: Cost, first: Cost) -> bool:
    """Apply Renyi DP at the one order that suits the first report best."""
    index = capacity(budget, first.rdp).argmax()
    return affords(budget, total.rdp[[index]], ORDERS[[index]])


def _gaussian_dp_rule(budget: Budget, total: Cost, first: Cost) -> bool:
    """Apply the tight accountant's theorem, in which the widths may depend on the past."""
    return total.letters_fit(budget)


def _exact_composition_rule(budget: Budget, total: Cost, first: Cost) -> bool:
    """Compose equal draws exactly, and other reports by Renyi DP with the delta that is spare."""
    if total.draws_fit(budget):
        return True
    spare_delta = budget.delta * SPARE_DELTA
    if first.draws is None or spare_delta < MIN_DELTA:
        return False
    return _renyi_rule(replace(budget, delta=spare_delta), total, first)

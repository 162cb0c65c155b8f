"""Whether a node may send a report or begin a run, and what it says when it may not."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.ledger import Balance
from flwr_mvu.accounting.search import last_count, last_true
from flwr_mvu.accounting.shares import cost_of, rounded_down
from flwr_mvu.accounting.spend import TRAINING, Account, Entry, OutOfBudget, total_cost
from flwr_mvu.plans.plan import Plan
from flwr_mvu.wording import counted

_WORTH_USING = 0.05
"""The least share of a run's epsilon that is worth suggesting."""
_SUGGESTED_DIGITS = 3
_LEAST_EPSILON = 1e-4
_SEARCH_STEPS = 7
_OWN_MECHANISM_MARGIN = 1.02
"""Reports of a mechanism from code can take a little more room than their epsilon says."""
_SLIGHT = Cost(ORDERS * 1e-12)
"""Only a filter that does not count by Renyi DP refuses this."""


class BudgetRefusal(ValueError):
    """A report would exceed a budget. The node has `spent` this much in all."""

    def __init__(self, why: str, spent: Cost) -> None:
        super().__init__(f"this node is out of privacy budget. {why}")
        self.spent = spent


@dataclass(frozen=True)
class Charge:
    """A report, held against the run's budget, its share of that, and the operator's limit."""

    report: Entry
    plan: Plan
    limit: Budget | None

    def book(self, balance: Balance, batch: int | None) -> int:
        """Add the report to `balance` and return its batch, or raise `BudgetRefusal`.

        `batch` is the one that is due, or None for the node's next.
        """
        try:
            return self.add(balance, batch, count=1).batch
        except OutOfBudget as error:
            raise self.refusal(error.budget, balance.account) from None

    def times_left(self, balance: Balance) -> int:
        """Return how many more such reports fit."""

        def fit(count: int) -> bool:
            try:
                self.add(balance.copy(), batch=None, count=count)
            except OutOfBudget:
                return False
            return True

        return last_count(fit)

    def add(self, balance: Balance, batch: int | None, count: int) -> Entry:
        """Add `count` reports, and return the node's entry for them.

        Raises
        ------
        OutOfBudget
            If any of the three budgets has no room. `balance` is then unchanged.
        """
        plan = self.plan
        scheme = self.report.scheme
        budget_for_all_runs = None if plan.on_top else plan.budget
        budget_for_this_run = plan.budget if plan.on_top else None

        total = balance.account.after(self.report, (self.limit, budget_for_all_runs), batch, count)
        first_batch = (total.reports - count) % scheme.batches
        in_run = balance.run.after(self.report, [budget_for_this_run], first_batch, count)
        if plan.share_budget:
            entries = (balance.run.entries | {scheme: in_run}).values()
            on_share = total_cost(each for each in entries if each.scheme.share == scheme.share)
            if not on_share.fits(plan.share_budget):
                raise OutOfBudget(plan.share_budget)

        balance.run.entries[scheme] = in_run
        balance.account.entries[scheme] = total
        return total

    def refusal(self, exceeded: Budget, account: Account) -> BudgetRefusal:
        """Return a refusal that says why a budget is exceeded, and names settings that fit."""
        plan = self.plan
        spent = account.spent.against(self.report.cost.colluders)
        if exceeded is plan.share_budget and exceeded is not plan.budget:
            return BudgetRefusal(f"The run has used up its share for {plan.share}.", spent)

        facts = self._what_is_spent(exceeded, spent)
        first = account.first or self.report
        other_settings = ""
        if plan.is_custom and not first.admits(exceeded, _SLIGHT):
            return BudgetRefusal(
                f"{facts} Its ledger began under the tight accountant, which cannot count a "
                "subclass's bound. Use a built-in mechanism.",
                spent,
            )
        is_sampled = self.report.planned or plan.mechanism.sample_rate < 1
        if is_sampled and not first.admits(exceeded, _SLIGHT):
            facts += " Its ledger began under the tight accountant, with no credit for sampling."
            if not plan.split:
                return BudgetRefusal(f"{facts} Run it without a sample rate.", spent)
            budget = replace(plan.split.budget, accountant=first.accountant)
            plan = replace(plan, budget=budget, split=replace(plan.split, sample_rate=1.0))
            other_settings = f"mvu-sample-rate=1, mvu-accountant={first.accountant!r}, "

        epsilon = self._fitting_epsilon(plan, first, account.spent, exceeded)
        if not epsilon:
            return BudgetRefusal(f"{facts} Nothing is left for another run.", spent)
        cure = f"{other_settings}mvu-on-top=true and mvu-epsilon={epsilon:g}"
        return BudgetRefusal(f"{facts} A new run fits with {cure}.", spent)

    def _what_is_spent(self, exceeded: Budget, spent: Cost) -> str:
        epsilon = spent.epsilon(exceeded.delta, self.report.accountant)
        limit = f"its limit is {self.limit.epsilon:g}" if self.limit else "has no limit"
        text = f"It has spent epsilon {epsilon:.3g}, and {limit}."
        if exceeded is self.limit:
            return text
        counted = "" if self.plan.on_top else ", earlier runs included"
        return f"{text} The run's mvu-epsilon allows {exceeded.epsilon:g}{counted}."

    def _fitting_epsilon(self, plan: Plan, first: Entry, spent: Cost, exceeded: Budget) -> float:
        """Return an epsilon, at most the run's, with which a run like this fits on top, or 0."""
        asked = plan.budget or exceeded
        limit = self.limit
        if limit is None:
            return asked.epsilon

        def fits(epsilon: float) -> bool:
            as_suggested = rounded_down(epsilon * (1 + 1e-9), _SUGGESTED_DIGITS)
            smaller = replace(asked, epsilon=max(as_suggested, _LEAST_EPSILON))
            try:
                cost = _cost_of_a_run(plan, smaller, self.report.scheme.dimension)
            except ValueError:  # It is too small to calibrate.
                return False
            return first.admits(limit, (spent + cost).against(self.report.cost.colluders))

        least = asked.epsilon * _WORTH_USING
        with warnings.catch_warnings(action="ignore"):  # These mechanisms are not going to run.
            if not fits(least):
                return 0
            if fits(asked.epsilon):
                largest = asked.epsilon
            else:
                largest = last_true(fits, least, asked.epsilon, _SEARCH_STEPS)
        return rounded_down(largest + 1e-9, _SUGGESTED_DIGITS)


def _cost_of_a_run(plan: Plan, budget: Budget, dimension: int) -> Cost:
    """Return what all the reports of a plan would cost, if it had this budget."""
    if not (plan.split and plan.split.calibrates_training):
        return cost_of(budget, _OWN_MECHANISM_MARGIN)
    replanned = replace(plan, split=replace(plan.split, budget=budget, spent=0.0))
    cost = NOTHING
    for name, share in plan.shares.items():
        cost += replanned.for_share(name, dimension).mechanism.cost(dimension) * share.reports
    return cost


def check_plan(
    balance: Balance, charges: Mapping[str, Charge], wanted: Mapping[str, int]
) -> Account:
    """Return the `wanted` reports of each share as an account, if all of them fit.

    Raises
    ------
    BudgetRefusal
        If they do not fit beside what the node has spent.
    ValueError
        If they do not fit beside what other runs have reserved.
    """
    trial = balance.copy()
    planned = Account()
    for name, count in wanted.items():
        charge = charges[name]
        try:
            charge.add(trial, batch=None, count=count)
        except OutOfBudget as error:
            if error.budget is not charge.plan.share_budget:
                charge = charges.get(TRAINING, charge)  # It knows the model's size, for the advice.
            raise charge.refusal(error.budget, balance.account) from None
        planned.entries[charge.report.scheme] = replace(charge.report, reports=count)
    _check_beside_other_runs(balance, charges, wanted)
    return planned


def _check_beside_other_runs(
    balance: Balance, charges: Mapping[str, Charge], wanted: Mapping[str, int]
) -> None:
    reserved = [entry for account in balance.others for entry in account.entries.values()]
    if not reserved:
        return
    trial = balance.copy(also_spent=reserved)
    try:
        for name, count in wanted.items():
            charges[name].add(trial, batch=None, count=count)
    except OutOfBudget:
        minutes = (balance.reserved_until - time.time()) // 60 + 1
        raise ValueError(
            "another run has reserved this node's budget. Let it finish. If it has died, resume "
            f"it, or try again in {counted(minutes, 'minute')}."
        ) from None

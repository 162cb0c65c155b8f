"""Whether a node may send a report or begin a run, and what it says when it may not."""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.ledger import Balance
from flwr_mvu.accounting.search import last_count, last_true
from flwr_mvu.accounting.shares import cost_of, rounded_down
from flwr_mvu.accounting.spend import TRAINING, Account, Entry, OutOfBudget, total_cost
from flwr_mvu.plans.plan import Plan

OUT_OF_BUDGET = "this node is out of privacy budget."
_WORTH_USING = 0.05
"""The least share of a run's epsilon that is worth suggesting."""
_SLIGHT = Cost(ORDERS * 1e-12)
"""Only a filter that does not count by Renyi DP refuses this."""


class BudgetRefusal(ValueError):
    """A report would exceed a budget. The node has `spent` this much in all."""

    def __init__(self, why: str, spent: Cost) -> None:
        super().__init__(f"{OUT_OF_BUDGET} {why}")
        self.spent = spent


@dataclass(frozen=True)
class Charge:
    """A report, held against the run's budget, its share of that, and the operator's limit."""

    report: Entry
    plan: Plan
    limit: Budget | None

    def book(self, balance: Balance, batch: int | None) -> int:
        """Add the report to `balance` and return its batch, or raise `BudgetRefusal`."""
        try:
            return self.add(balance, batch, 1).batch
        except OutOfBudget as error:
            raise self.refusal(error.budget, balance.account) from None

    def times_left(self, balance: Balance) -> int:
        def fit(count: int) -> bool:
            with suppress(OutOfBudget):
                return bool(self.add(balance.copy(), None, count))
            return False

        return last_count(fit)

    def add(self, balance: Balance, batch: int | None, count: int) -> Entry:
        """Add `count` reports and return the node's entry for them, or raise `OutOfBudget`."""
        plan, report, scheme = self.plan, self.report, self.report.scheme
        whole, own = (None, plan.budget) if plan.on_top else (plan.budget, None)
        total = balance.account.after(report, (self.limit, whole), batch, count)
        in_run = balance.run.after(report, [own], (total.reports - count) % scheme.batches, count)
        entries = (balance.run.entries | {scheme: in_run}).values()
        alike = total_cost(entry for entry in entries if entry.scheme.share == scheme.share)
        if plan.share_budget and not alike.fits(plan.share_budget):
            raise OutOfBudget(plan.share_budget)
        balance.run.entries[scheme], balance.account.entries[scheme] = in_run, total
        return total

    def refusal(self, budget: Budget, account: Account) -> BudgetRefusal:
        """Say why `budget` is exceeded, and name settings that would fit."""
        plan, spent = self.plan, account.spent.against(self.report.cost.colluders)
        if budget is plan.share_budget and budget is not plan.budget:
            return BudgetRefusal(f"The run has used up its share for {plan.share}.", spent)
        limit = f"its limit is {self.limit.epsilon:g}" if self.limit else "has no limit"
        epsilon = spent.epsilon(budget.delta, self.report.accountant)
        facts, unsampled = f"It has spent epsilon {epsilon:.3g}, and {limit}.", ""
        if budget is not self.limit:
            counted = "" if plan.on_top else ", earlier runs included"
            facts += f" The run's mvu-epsilon allows {budget.epsilon:g}{counted}."
        first = account.first or self.report
        if plan.split and self.report.planned and not first.admits(budget, _SLIGHT):
            facts += " Its ledger began under the tight accountant, with no credit for sampling."
            tight = replace(plan.split.budget, accountant=first.accountant)
            plan = replace(plan, budget=tight, split=replace(plan.split, sample_rate=1.0))
            unsampled = f"mvu-sample-rate=1, mvu-accountant={first.accountant!r}, "
        if not (fitting := self._fitting_epsilon(plan, first, account.spent, budget)):
            return BudgetRefusal(f"{facts} Nothing is left for another run.", spent)
        cure = f"{unsampled}mvu-on-top=true and mvu-epsilon={fitting:g}"
        return BudgetRefusal(f"{facts} A new run fits with {cure}.", spent)

    def _fitting_epsilon(self, plan: Plan, first: Entry, spent: Cost, budget: Budget) -> float:
        """Return an epsilon, at most the run's, with which a run like this fits on top, or 0."""
        asked, limit, size = plan.budget or budget, self.limit, self.report.scheme.dimension
        if limit is None:
            return asked.epsilon

        def fits(epsilon: float) -> bool:
            smaller = replace(asked, epsilon=max(rounded_down(epsilon * (1 + 1e-9), 3), 1e-4))
            try:
                split = plan.split and replace(plan.split, budget=smaller, spent=0.0)
                cost = NOTHING if split else cost_of(smaller, 1.02)
                for name, share in plan.shares.items():
                    again = replace(plan, split=split).for_share(name, size)
                    cost += again.mechanism.cost(size) * share.reports
            except ValueError:  # It is too small to calibrate.
                return False
            return first.admits(limit, (spent + cost).against(self.report.cost.colluders))

        with warnings.catch_warnings(action="ignore"):
            if not fits(least := (most := asked.epsilon) * _WORTH_USING):
                return 0
            return rounded_down((most if fits(most) else last_true(fits, least, most, 7)) + 1e-9, 3)


def check_plan(
    balance: Balance, charges: Mapping[str, Charge], wanted: Mapping[str, int]
) -> Account:
    """Return the `wanted` reports of each share, or raise unless all of them fit."""
    trial, planned = balance.copy(), Account()
    beside_others = balance.copy([e for each in balance.others for e in each.entries.values()])
    for name, count in wanted.items():
        charge = charges[name]
        try:
            charge.add(trial, None, count)
        except OutOfBudget as error:
            is_share = error.budget is charge.plan.share_budget
            sized = charge if is_share else charges.get(TRAINING, charge)
            raise sized.refusal(error.budget, balance.account) from None
        planned.entries[charge.report.scheme] = replace(charge.report, reports=count)
    try:
        for name, count in wanted.items():
            charges[name].add(beside_others, None, count)
    except OutOfBudget:
        minutes = (balance.reserved_until - time.time()) // 60 + 1
        raise ValueError(
            "another run has reserved this node's budget. Let it finish. If it has died, resume "
            f"it, or try again in {minutes:.0f} minute(s)."
        ) from None
    return planned

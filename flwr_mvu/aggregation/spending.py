"""The server's account of a run: what each node has spent, and whom it can still afford to ask.

`counts` keeps each node's count, and `statement` turns those into the run's epsilon.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, MutableMapping
from dataclasses import replace
from functools import cache
from typing import Any

from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.search import last_count
from flwr_mvu.accounting.spend import BATCH_RULE, TRAINING, Account, Counters, Entry, passes
from flwr_mvu.aggregation import statement
from flwr_mvu.aggregation.counts import NO_LEDGER, ReportCounts, Standing, Told
from flwr_mvu.aggregation.names import account_of
from flwr_mvu.aggregation.rows import Rows
from flwr_mvu.aggregation.statement import EPSILON, OF_OTHERS, PURE, RENYI, Figures, Group
from flwr_mvu.plans.plan import Plan


class Spending:
    """The server's account of a run. A report is charged, and later settled or refunded.

    Parameters
    ----------
    plan : Plan
        The run's plan. Once the model is known, the attribute is that of training.
    rows : Rows
        Where the checkpoint finds each node's count.

    Attributes
    ----------
    training : Entry or None
        One training report, once the model is known.
    counts : ReportCounts
        Each node's reports, and what it has told.
    unprotected : set of str
        The nodes that have replied without the mod.
    """

    def __init__(self, plan: Plan, rows: Rows) -> None:
        self.plan = plan
        self.training: Entry | None = None
        self.counts = ReportCounts(plan.batches, rows)
        self.unprotected: set[str] = set()
        self._questions = Account()
        """Each question that the run has asked, of whichever nodes."""
        self._out_of_budget: set[str] = set()
        """The nodes that have refused because of their own budget."""
        self._awaited: set[str] = set()
        self._figures: dict[Standing, Figures] = {}
        """As they were last stated. They hold until a report's cost changes."""

    @property
    def delta(self) -> float:
        """The delta at which every epsilon is stated."""
        return statement.delta_of(self.plan)

    @property
    def is_unspent(self) -> bool:
        """Whether no node can have spent anything on this run."""
        return not (self.counts.passes() or self._questions.spent.rdp.any())

    @property
    def _training_cost(self) -> Cost:
        return self.training.cost if self.training else NOTHING

    # What may still be asked.

    def plan_for(self, share: str, dimension: int, mechanism: str | None = None) -> Plan:
        """Return the plan of a share. The first model fixes that of training.

        A checkpoint names the `mechanism` that its run has chosen, by its `repr`.
        """
        if share != TRAINING:
            return self.plan.for_share(share)
        if self.training is None:
            self.plan = self.plan.for_share(TRAINING, dimension, mechanism)
            self.training = self.plan.entry(dimension)
        first_dimension = self.training.scheme.dimension
        if dimension != first_dimension:
            raise ValueError(
                f"The run began with another model, of {first_dimension:,} parameters. Use the "
                "same one, or a new strategy and checkpoint."
            )
        return self.plan

    def reports_left(self, share: str) -> int:
        """Return how many more reports of a share the plan has for a node."""
        shares = self.plan.shares
        planned = shares[share].reports if share in shares else 0
        if share != TRAINING:
            entries = self._questions.entries.values()
            asked = sum(entry.reports for entry in entries if entry.scheme.share == share)
            return max(planned - asked, 0)
        asked = self.counts.most_asked()
        affordable = last_count(lambda more: self._affords(TRAINING, asked + more))
        if self.plan.has_fixed_training and planned:
            planned = self._reports_within_the_share()
        return max(min(planned * self.plan.batches - asked, affordable), 0)

    def check_training_will_fit(self) -> None:
        """Raise ValueError if the questions may leave no room for a mechanism from code."""
        if self.plan.has_fixed_training and TRAINING in self.plan.shares:
            self._reports_within_the_share()

    def _reports_within_the_share(self) -> int:
        """Return how often a mechanism from code can report, or raise ValueError if it cannot.

        Until the model is known, the smallest stands in for it, as that one costs the most.
        """
        dimension = self.training.scheme.dimension if self.training else 1
        plan = self.plan.for_model(dimension)
        assert plan.share_budget is not None
        return plan.mechanism.cost(dimension).times_within(plan.share_budget)

    def who_affords(self, share: str) -> Callable[[str], bool]:
        """Return a test of whether a node may be asked, with room left for later questions.

        It takes the node's name, and holds until the next charge.
        """
        most_asked = self.counts.most_asked()

        @cache
        def has_room(training_reports: int) -> bool:
            return self._affords(share, training_reports)

        def may_be_asked(name: str) -> bool:
            if name in self.unprotected or name in self._out_of_budget:
                return False
            if share != TRAINING:
                return has_room(most_asked)
            return has_room(self.counts.asked(account_of(name)) + 1)

        return may_be_asked

    def _affords(self, share: str, training_reports: int) -> bool:
        """Return whether these reports fit beside all planned questions, and one of `share`."""
        plan = self.plan
        if plan.is_noiseless and plan.shares:  # No budget ends it, so it keeps to its plan.
            planned = plan.shares[TRAINING].reports if TRAINING in plan.shares else 0
            return passes(training_reports, plan.batches) <= planned
        training = self._training_cost * passes(training_reports, plan.batches)
        total = training + self._questions.spent
        for name in plan.shares.keys() - {TRAINING}:
            to_come = self.reports_left(name)
            if name == share:
                to_come = max(to_come, 1)
            total += plan.for_share(name).mechanism.cost(1) * to_come
        return training.fits(plan.share_budget) and total.fits(plan.budget)

    # The course of one sum.

    def counted(self) -> dict[str, int]:
        """Return the reports of each scheme that nodes may leave out of their other spend."""
        counts = {scheme.key: entry.reports for scheme, entry in self._questions.entries.items()}
        if self.training:
            counts[self.training.scheme.key] = self.counts.passes() * self.plan.batches
        return counts

    def note_hello(self, name: str, counters: Counters, token: str) -> None:
        """Take in the counters with which a node has answered a hello, and its ledger's token."""
        told = self._told(counters, token)
        whole = told.other_spend
        if told.slots or told.questions:
            whole += self._cost_of(passes(told.slots, self.plan.batches), told.questions)
        account = account_of(name)
        self.counts.note_hello(account, told, whole, is_awaited=account in self._awaited)

    def await_reports(self, names: Iterable[str]) -> None:
        """Note the nodes of the open sum. They have been charged, and may not have paid yet."""
        self._awaited.update(map(account_of, names))

    def charge(self, report: Entry, names: Collection[str]) -> dict[str, int | None]:
        """Count a report of these nodes before it is asked for, and return each one's batch."""
        self.await_reports(names)
        self._raise_cost(report)
        if report.scheme.share != TRAINING:
            self._count_questions(report, 1)
            key = report.scheme.key
            for name in names:
                self.counts.charge_question(account_of(name), key)
            return dict.fromkeys(names)

        batches: dict[str, int | None] = {}
        sharers = Counter(map(account_of, names))
        for name in names:
            due = self.counts.charge(account_of(name))
            # Nodes with one ledger reach it in any order, and each takes the batch that is next.
            batches[name] = due if sharers[account_of(name)] == 1 else None
        return batches

    def settle(self, report: Entry, name: str, counters: Counters, token: str) -> None:
        """Take in the counters and the token that a node has sent beside its payload."""
        told = self._told(counters, token)
        if report.scheme.share == TRAINING:
            self.counts.settle(account_of(name), counters, told._replace(slots=0))
        else:
            self.counts.settle_question(account_of(name), report.scheme.key, told)
        if report.cost.local:
            # A ledger counts all reports of a scheme as it does the one with the most members.
            self._raise_cost(replace(report, cost=report.cost.at_least(counters.local_cost)))

    def refund(self, report: Entry, refused: Collection[str], *, refused_by_all: bool) -> None:
        """Close the open sum, and take back the charge of nodes that have only refused.

        The plan gets a question back only if all have refused it.
        """
        self._awaited.clear()
        self._raise_cost(report)
        for name in map(account_of, refused):
            if report.scheme.share == TRAINING:
                self.counts.refund(name)
            else:
                self.counts.refund_question(name, report.scheme.key)
        if refused_by_all and report.scheme.share != TRAINING:
            self._count_questions(report, -1)

    def note_out_of_budget(self, name: str, spent: Cost | None) -> None:
        """Note a node that is out of budget, and the whole spend that it has told."""
        self._out_of_budget.add(name)
        if spent is not None:
            self.counts.note_whole_spend(account_of(name), spent)

    def _told(self, counters: Counters, token: str) -> Told:
        """Return what counters say of this run's schemes, and of all else."""
        left_out = counters.reports_left_out
        slots = 0
        questions = {}
        if left_out:
            slots = left_out.get(self.training.scheme.key, 0) if self.training else 0
            keys = [scheme.key for scheme in self._questions.entries]
            questions = {key: left_out[key] for key in keys if key in left_out}
        ledger = (token or None) if counters.has_ledger else NO_LEDGER
        return Told(ledger, counters.other_spend, slots, questions)

    def _raise_cost(self, report: Entry) -> None:
        """Count every report of this one's scheme at no less than this one's cost."""
        if report.scheme.share != TRAINING:
            entries = self._questions.entries
            entry = entries.get(report.scheme, report)
            entries[report.scheme] = replace(entry, cost=entry.cost.at_least(report.cost))
            self._figures = {}
        elif self.training and report.cost.local:
            self.training = replace(self.training, cost=self.training.cost.at_least(report.cost))
            self._figures = {}

    def _count_questions(self, report: Entry, change: int) -> None:
        entries = self._questions.entries
        entry = entries[report.scheme]
        entries[report.scheme] = replace(entry, reports=entry.reports + change)

    # What the server states.

    @property
    def epsilon(self) -> float:
        """What `metrics` would state as "mvu-epsilon", without its warnings."""
        if self.unprotected:
            return math.inf
        return statement.largest_epsilons(self._groups())[EPSILON]

    def metrics(self) -> dict[str, int | float]:
        """Return the metrics that state what has been spent so far.

        "mvu-epsilon" is at least what any node has spent in this run, together with what its
        ledger held when it last answered.
        """
        plan = self.plan
        groups = self._groups()
        epsilons = statement.largest_epsilons(groups)
        statement.warn_of_earlier_runs(plan, groups)
        metrics = {
            EPSILON: math.inf if self.unprotected else epsilons[EPSILON],
            "mvu-raw-updates": len(self.unprotected),
            "mvu-unknown-ledgers": self.counts.unknown_ledgers,
            **statement.name_those_apart(plan, groups, self.unprotected, self._asked_epsilon),
        }
        if self.unprotected:
            return metrics
        if not (math.isfinite(epsilons[PURE]) and math.isfinite(self._training_cost.pure)):
            del epsilons[PURE]
        if plan.is_secure:
            epsilons["mvu-colluders"] = plan.secure_sum.colluders
        return metrics | epsilons

    def restate(self, metrics: MutableMapping[str, Any]) -> None:
        """Bring the spend in an earlier round's metrics up to date."""
        for key in (PURE, RENYI, OF_OTHERS):
            metrics.pop(key, None)
        metrics.update(self.metrics())

    def _asked_epsilon(self) -> float:
        """Return what the run's own requests come to, whatever nodes tell."""
        training = self._training_cost * passes(self.counts.most_asked(), self.plan.batches)
        return (training + self._questions.spent).epsilon(self.delta, self.plan.accountant)

    def _groups(self) -> list[Group]:
        """Return the nodes' figures. Only those of a new standing are worked out."""
        standings = self.counts.standings
        self._figures = {
            standing: self._figures.get(standing) or self._figures_of(standing)
            for standing in standings
        }
        groups: list[Group] = [(self._figures[each], names) for each, names in standings.items()]
        return groups or [(statement.figures_of(self.plan, NOTHING), ())]

    def _figures_of(self, standing: Standing) -> Figures:
        counted = self._cost_of(standing.passes, dict(standing.questions))
        other = sum(map(self.counts.cost, standing.others), NOTHING)
        return statement.figures_of(self.plan, counted, other, self.counts.cost(standing.whole))

    def _cost_of(self, training_passes: int, questions: Mapping[str, int]) -> Cost:
        cost = self._training_cost * training_passes
        for scheme, entry in self._questions.entries.items():
            cost += entry.cost * questions.get(scheme.key, 0)
        return cost

    # The checkpoint.

    def to_json(self) -> dict[str, Any]:
        """Return the keys of a checkpoint that hold the spend."""
        cost = self._training_cost
        return {
            "setup": self._training_setup(),
            "secure": cost.to_text() if cost.local else None,
            "batch_rule": BATCH_RULE,
            "questions": self._questions.to_json(),
            "unprotected": sorted(self.unprotected),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Load what `to_json` returned, or raise ValueError if it is from another plan.

        `counts` must have taken up its rows before.
        """
        setup = state["setup"]
        self._figures = {}
        if setup:
            self._restore_training(state)
        self._questions = Account.from_json(state["questions"])
        self.unprotected.update(state["unprotected"])

        has_other_training = setup and setup != self._training_setup()
        if has_other_training or self._has_questions_of_another_plan():
            raise ValueError(f"It is from another model or mechanism ({setup or 'of statistics'}).")

    def _restore_training(self, state: Mapping[str, Any]) -> None:
        dimension = state["setup"]["dimension"]
        self.training = None
        report = self.plan_for(TRAINING, dimension, state["setup"]["mechanism"]).entry(dimension)
        if report.scheme.has_batches_by_id and state["batch_rule"] != BATCH_RULE:
            self.counts.finish_passes()  # As each node's ledger does.
        if state["secure"]:
            self._raise_cost(replace(report, cost=Cost.from_text(state["secure"])))

    def _has_questions_of_another_plan(self) -> bool:
        asked = [scheme for scheme, entry in self._questions.entries.items() if entry.reports]
        return any(
            scheme != self.plan.for_share(scheme.share).entry(scheme.dimension).scheme
            for scheme in asked
        )

    def _training_setup(self) -> dict[str, object] | None:
        """Return what a resumed run's training must keep, or None before the model is known."""
        if not self.training:
            return None
        setup: dict[str, object] = {
            "mechanism": repr(self.plan.mechanism),
            "dimension": self.training.scheme.dimension,
            "batches": self.plan.batches,
            "devices": self.plan.devices,
        }
        if self.plan.per_person:
            setup["unit"] = self.plan.unit
        return setup

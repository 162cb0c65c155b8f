"""The server's bound on what any node has spent, and whom it can still afford to ask.

Training counts for each node. A question of another share counts once for all nodes, so ids that
change hide none of it. docs/proofs.md, "What the server states", has the rules.
"""

import math
from collections.abc import Collection, Mapping, MutableMapping
from dataclasses import replace
from functools import cache
from typing import Any

from flwr_mvu.accounting.budget import DEFAULT_DELTA, TIGHT
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.search import last_count
from flwr_mvu.accounting.spend import BATCH_RULE, TRAINING, Account, Counters, Entry, passes
from flwr_mvu.aggregation.counts import ReportCounts
from flwr_mvu.log import log_once, logger
from flwr_mvu.plans.plan import Plan


class Spending:
    """The server's account of a run. A report is charged, and later settled or refunded.

    Attributes
    ----------
    plan : Plan
        The run's plan. Once the model is known, it is that of training.
    training : Entry or None
        One training report, once the model is known.
    counts : ReportCounts
        Each node's training reports.
    unprotected : set of str
        The nodes that have replied without the mod.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.training: Entry | None = None
        self.counts = ReportCounts(plan.batches)
        self.unprotected: set[str] = set()
        self._questions = Account()
        self._question_counters: dict[str, Counters | None] = {}
        """For each node whose last request was a question: the spend that it has told and the
        server does not count itself, or None if it has not answered."""
        self._passes_left_out = 0
        """The most passes of training that a question has let nodes leave out of what they tell."""
        self._out_of_budget: set[str] = set()
        """The nodes that have refused because of their own budget."""

    @property
    def delta(self) -> float:
        """The delta at which every epsilon is stated."""
        return self.plan.budget.delta if self.plan.budget else DEFAULT_DELTA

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

    def affordable(self, share: str, names: Collection[str]) -> set[str]:
        """Return the nodes that may be asked, with room left for the questions still to come.

        `names` are all that are connected. For training, this begins a round of the counts.
        """
        allowed = set(names) - self.unprotected - self._out_of_budget
        if share != TRAINING:
            return allowed if self._affords(share, self.counts.most_asked()) else set()
        self.counts.begin_round(names)

        @cache
        def affords_one_more(reports: int) -> bool:
            return self._affords(TRAINING, reports + 1)

        return {name for name in allowed if affords_one_more(self.counts.asked(name))}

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

    def charge(self, report: Entry, names: Collection[str]) -> dict[str, int | None]:
        """Count a report of these nodes before it is asked for, and return each one's batch."""
        self._raise_cost(report)
        if report.scheme.share == TRAINING:
            return {name: self.counts.charge(name) for name in names}
        self._count_questions(report, 1)
        for name in names:
            self._question_counters.setdefault(name, None)
        self._passes_left_out = max(self._passes_left_out, self.counts.passes())
        return dict.fromkeys(names)

    def settle(self, report: Entry, name: str, counters: Counters) -> None:
        """Take in the counters that a node has sent beside its payload."""
        if report.scheme.share == TRAINING:
            self.counts.settle(name, counters)
            self._question_counters.pop(name, None)
        else:
            self._question_counters[name] = counters
        if report.cost.local:
            # A ledger counts all reports of a scheme as it does the one with the most members.
            self._raise_cost(replace(report, cost=report.cost.at_least(counters.local_cost)))

    def refund(self, report: Entry, refused: Mapping[str, bool], *, refused_by_all: bool) -> None:
        """Take back the charge of nodes that have only refused.

        `refused` says of each such node whether it has told its whole spend. A question counts
        once for all nodes, so it is taken back only if all have refused it.
        """
        self._raise_cost(report)
        if report.scheme.share == TRAINING:
            for name, has_told_spend in refused.items():
                self.counts.refund(name, is_used_up=has_told_spend)
        elif refused_by_all:
            self._count_questions(report, -1)

    def note_out_of_budget(self, name: str, spent: Cost | None) -> None:
        """Note a node that is out of budget, and the whole spend that it has told."""
        self._out_of_budget.add(name)
        if spent is not None:
            self.counts.used_up = self.counts.used_up.at_least(spent)
            self._question_counters.pop(name, None)

    def _raise_cost(self, report: Entry) -> None:
        """Count every report of this one's scheme at no less than this one's cost."""
        if report.scheme.share != TRAINING:
            entries = self._questions.entries
            entry = entries.get(report.scheme, report)
            entries[report.scheme] = replace(entry, cost=entry.cost.at_least(report.cost))
        elif self.training and report.cost.local:
            self.training = replace(self.training, cost=self.training.cost.at_least(report.cost))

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
        return self._largest_epsilon([self._own_spend() + self._other_spend(), self.counts.used_up])

    def metrics(self) -> dict[str, int | float]:
        """Return the metrics that state what has been spent so far.

        "mvu-epsilon" is at least what any node has spent in this run, together with what its
        ledger held when it last reported or refused for its budget.
        """
        own = self._own_spend()
        other = self._other_spend()
        costs = [own + other, self.counts.used_up]
        epsilon = self._largest_epsilon(costs)
        self._warn_of_the_budget(own, other)

        unknown_ledgers = self._unknown_ledgers()
        if unknown_ledgers:
            log_once(
                "Some nodes were asked to report and have not said what they had spent before. "
                "For them mvu-epsilon counts this run alone, and their ledgers may hold more. "
                "mvu-unknown-ledgers has their number."
            )
        metrics = {
            "mvu-epsilon": epsilon,
            "mvu-raw-updates": len(self.unprotected),
            "mvu-unknown-ledgers": unknown_ledgers,
        }
        if self.unprotected:
            logger.error(
                "flwr-mvu: %d node(s) sent raw updates, so mvu-epsilon is infinite. For the other "
                "nodes it is %.4g.",
                len(self.unprotected),
                epsilon,
            )
            return metrics | {"mvu-epsilon": math.inf}
        return metrics | self._further_epsilons(costs)

    def restate(self, metrics: MutableMapping[str, Any]) -> None:
        """Bring the spend in an earlier round's metrics up to date."""
        for key in ("mvu-pure-epsilon", "mvu-renyi-epsilon"):
            metrics.pop(key, None)
        metrics.update(self.metrics())

    def _largest_epsilon(self, costs: list[Cost]) -> float:
        return float(max(cost.epsilon(self.delta, self.plan.accountant) for cost in costs))

    def _own_spend(self) -> Cost:
        """Return what the server counts itself."""
        return self._training_cost * self._stated_passes() + self._questions.spent

    def _stated_passes(self) -> int:
        """Return the passes of training that the stated epsilon counts.

        The count falls when a silent node comes back. What another node has left out of its
        answer to a question must stay counted until that node has trained.
        """
        if any(self._question_counters.values()):
            return max(self.counts.passes(), self._passes_left_out)
        return self.counts.passes()

    def _other_spend(self) -> Cost:
        """Return the most that any node has told of beside what the server counts itself."""
        most = self.counts.other_spend
        for counters in set(self._question_counters.values()):
            if counters:
                most = most.at_least(counters.other_spend)
        return most

    def _unknown_ledgers(self) -> int:
        """Return the number of nodes that were asked, and have never told their earlier spend."""
        told = self._question_counters
        asked_a_question = {name for name in told if not self.counts.knows_spend_of(name)}
        asked = asked_a_question.union(self.counts.with_unknown_spend())
        return sum(not told.get(name) for name in asked)

    def _further_epsilons(self, costs: list[Cost]) -> dict[str, int | float]:
        """Return the spend in other terms: pure, local, or by Renyi DP, where those apply."""
        plan = self.plan
        metrics: dict[str, int | float] = {}
        pure = max(cost.pure for cost in costs)
        if math.isfinite(pure) and math.isfinite(self._training_cost.pure):
            metrics["mvu-pure-epsilon"] = pure
        if plan.is_secure:
            local_costs = [cost.against(math.inf) for cost in costs]
            metrics["mvu-local-epsilon"] = self._largest_epsilon(local_costs)
            metrics["mvu-colluders"] = plan.secure_sum.colluders
        if plan.accountant == TIGHT:
            metrics["mvu-renyi-epsilon"] = max(cost.epsilon(self.delta) for cost in costs)
        return metrics

    def _warn_of_the_budget(self, own: Cost, other: Cost) -> None:
        plan = self.plan
        if plan.is_noiseless:
            return
        counted = own if plan.on_top else own + other
        if not counted.fits(plan.budget):
            log_once(
                "mvu-epsilon is over the budget. It also counts earlier runs in the nodes' "
                "ledgers, new node ids as the ones that vanished, and reports in unknown batches. "
                "See docs/proofs.md, 'What the server states'."
            )
        elif other.rdp.any() and plan.split and not (plan.on_top or plan.split.spent):
            earlier = math.ceil(other.epsilon(self.delta, plan.accountant) * 100) / 100
            log_once(
                "Earlier runs have spent part of mvu-epsilon, so this one may end early. To use "
                f"what is left, set mvu-spent={earlier:g}. To add to it, set mvu-on-top=true."
            )

    # The checkpoint.

    def to_json(self) -> dict[str, Any]:
        """Return the keys of a checkpoint that hold the spend."""
        cost = self._training_cost
        return {
            "setup": self._training_setup(),
            "secure": cost.to_text() if cost.local else None,
            "batch_rule": BATCH_RULE,
            "roster": self.counts.to_json(),
            "questions": {
                "entries": self._questions.to_json(),
                "told": self._question_counters,
                "passes_left_out": self._passes_left_out,
            },
            "unprotected": sorted(self.unprotected),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Load what `to_json` returned, or raise ValueError if it is from another plan."""
        setup = state["setup"]
        if setup:
            self._restore_training(state)
        questions = state["questions"]
        self._questions = Account.from_json(questions["entries"])
        self._question_counters = {
            name: Counters(*row) if row else None for name, row in questions["told"].items()
        }
        self._passes_left_out = questions["passes_left_out"]
        self.unprotected.update(state["unprotected"])

        has_other_training = setup and setup != self._training_setup()
        if has_other_training or self._has_questions_of_another_plan():
            raise ValueError(f"It is from another model or mechanism ({setup or 'of statistics'}).")

    def _restore_training(self, state: Mapping[str, Any]) -> None:
        dimension = state["setup"]["dimension"]
        self.training = None
        report = self.plan_for(TRAINING, dimension, state["setup"]["mechanism"]).entry(dimension)
        self.counts.restore(state["roster"])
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

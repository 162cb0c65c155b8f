"""The server's bound on what any node has spent, and whom it can still afford to ask.

Training counts for each node. A question of another share counts once for all nodes, so ids that
change hide none of it.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import Any

from flwr_mvu.accounting.budget import DEFAULT_DELTA, TIGHT
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.search import last_count
from flwr_mvu.accounting.spend import BATCH_RULE, TRAINING, Account, Counters, Entry, passes
from flwr_mvu.aggregation.counts import ReportCounts
from flwr_mvu.log import log_once, logger
from flwr_mvu.plans.plan import Plan


class Spending:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        """Once the model is known, that of its training."""
        self.counts, self._questions = ReportCounts(plan.batches), Account()
        self._told: dict[str, Counters | None] = {}
        """For each node that had a question, what it last said of the spend that is not counted."""
        self._passes_left_out = 0
        """The most passes of training that a question has let nodes leave out of what they tell."""
        self.training: Entry | None = None
        """One training report, once the model is known."""
        self.unprotected: set[str] = set()
        """Nodes that have replied without the mod."""
        self._exhausted: set[str] = set()
        """Nodes that have refused because of their own budget."""

    @property
    def delta(self) -> float:
        return self.plan.budget.delta if self.plan.budget else DEFAULT_DELTA

    @property
    def is_unspent(self) -> bool:
        return not (self.counts.passes() or self._questions.spent.rdp.any())

    def plan_for(self, share: str, dimension: int, wanted: str | None = None) -> Plan:
        """Return a share's plan. The first model fixes that of training."""
        if share != TRAINING:
            return self.plan.for_share(share)
        if self.training is None:
            self.plan = self.plan.for_share(TRAINING, dimension, wanted)
            self.training = self.plan.entry(dimension)
        if (size := self.training.scheme.dimension) != dimension:
            raise ValueError(
                f"The run began with another model, of {size:,} parameters. Use the same one, or "
                "a new strategy and checkpoint."
            )
        return self.plan

    def left(self, share: str) -> int:
        """Return how many more reports of a share the plan has for a node."""
        planned = self.plan.shares[share].reports if share in self.plan.shares else 0
        if share != TRAINING:
            entries = self._questions.entries.values()
            return max(planned - sum(e.reports for e in entries if e.scheme.share == share), 0)
        asked = self.counts.most_asked()
        affordable = last_count(lambda more: self._affords(TRAINING, asked + more))
        return max(min(planned * self.plan.batches - asked, affordable), 0)

    def affordable(self, share: str, names: Collection[str]) -> set[str]:
        """Return the nodes that may be asked, with room left for the questions still to come."""
        allowed = set(names) - self.unprotected - self._exhausted
        if share != TRAINING:
            return allowed if self._affords(share, self.counts.most_asked()) else set()
        self.counts.meet(names)
        affords = cache(lambda reports: self._affords(TRAINING, reports + 1))
        return {name for name in allowed if affords(self.counts.asked(name))}

    def counted(self) -> dict[str, int]:
        """Return the reports of each scheme that nodes may leave out of their other spend."""
        counts = {scheme.key: entry.reports for scheme, entry in self._questions.entries.items()}
        if self.training:
            counts[self.training.scheme.key] = self.counts.passes() * self.plan.batches
        return counts

    def charge(self, report: Entry, names: Collection[str]) -> dict[str, int | None]:
        """Count a report of these nodes before it is asked for. Return each one's batch."""
        self._add(report, 1)
        if report.scheme.share == TRAINING:
            return {name: self.counts.charge(name) for name in names}
        self._told = dict.fromkeys(names) | self._told
        self._passes_left_out = max(self._passes_left_out, self.counts.passes())
        return dict.fromkeys(names)

    def settle(self, report: Entry, name: str, counters: Counters | None) -> None:
        """Take in what a node says beside its payload."""
        if report.scheme.share != TRAINING:
            self._told[name] = counters
        else:
            self.counts.settle(name, counters)
            if counters:
                self._told.pop(name, None)
        if counters and report.cost.local:
            # A ledger counts all reports of a scheme as it does the one with the most members.
            self._add(replace(report, cost=report.cost.at_least(counters.local_cost)), 0)
            if counters.has_ledger and not counters.local_cost.local:
                log_once("For nodes of flwr-mvu 0.2, mvu-local-epsilon covers this run alone.")

    def hear_refusal(self, name: str, spent: Cost | None) -> None:
        """Note a node that is out of budget, and the whole spend that it may have told."""
        self._exhausted.add(name)
        if spent is not None:
            self.counts.used_up = self.counts.used_up.at_least(spent)
            self._told.pop(name, None)

    def refund(self, report: Entry, refused: Mapping[str, bool], by_all: bool) -> None:
        """Take back the charge of nodes that only refused. True marks one that told its spend."""
        for name, has_told in refused.items() if report.scheme.share == TRAINING else ():
            self.counts.refund(name, has_told)
        self._add(report, -by_all)

    def _add(self, report: Entry, questions: int) -> None:
        if report.scheme.share != TRAINING:
            entry = self._questions.entries.get(report.scheme, report)
            cost, count = entry.cost.at_least(report.cost), entry.reports + questions
            self._questions.entries[report.scheme] = replace(entry, cost=cost, reports=count)
        elif self.training and report.cost.local:
            self.training = replace(self.training, cost=self.training.cost.at_least(report.cost))

    @property
    def _report(self) -> Cost:
        return self.training.cost if self.training else NOTHING

    def _affords(self, share: str, training_reports: int) -> bool:
        plan, training = self.plan, self._report * passes(training_reports, self.plan.batches)
        total = training + self._questions.spent
        for name in plan.shares.keys() - {TRAINING}:
            total += plan.for_share(name).mechanism.cost(1) * max(self.left(name), name == share)
        return training.fits(plan.share_budget) and total.fits(plan.budget)

    def metrics(self) -> dict[str, int | float]:
        """Return the metrics that state what has been spent so far."""
        counts, accountant = self.counts, self.plan.accountant
        own = self._report * self._stated_passes() + self._questions.spent
        others_told = (each.other_spend for each in set(self._told.values()) if each)
        other = reduce(Cost.at_least, others_told, counts.other_spend)
        costs = own + other, counts.used_up
        epsilon = max(cost.epsilon(self.delta, accountant) for cost in costs)
        self._warn_of_the_budget(own, other)
        told = self._told
        silent = {name for name, said in told.items() if not (said or counts.knows(name))}
        if unknown := len(silent | {name for name in counts.unknown() if not told.get(name)}):
            log_once(
                "Some nodes were asked to report and have not said what they had spent before. "
                "For them mvu-epsilon counts this run alone, and their ledgers may hold more. "
                "mvu-unknown-ledgers has their number."
            )
        if self.unprotected:
            logger.error(
                "flwr-mvu: %d node(s) sent raw updates, so mvu-epsilon is infinite. For the other "
                "nodes it is %.4g.",
                *(len(self.unprotected), epsilon),
            )
        others = {}
        if math.isfinite(self._report.pure + (pure := max(cost.pure for cost in costs))):
            others["mvu-pure-epsilon"] = pure
        if self.plan.is_secure:
            local = max(cost.against(math.inf).epsilon(self.delta, accountant) for cost in costs)
            others |= {"mvu-local-epsilon": local, "mvu-colluders": self.plan.secure_sum.colluders}
        if accountant == TIGHT:
            others["mvu-renyi-epsilon"] = max(cost.epsilon(self.delta) for cost in costs)
        return {
            "mvu-epsilon": math.inf if self.unprotected else epsilon,
            "mvu-raw-updates": len(self.unprotected),
            "mvu-unknown-ledgers": unknown,
        } | ({} if self.unprotected else others)

    def _stated_passes(self) -> int:
        """Return the passes of training that the stated epsilon counts.

        The count falls when a silent node comes back. What another node has left out of its
        answer to a question must stay counted until that node has trained.
        """
        left_out = self._passes_left_out if any(self._told.values()) else 0
        return max(self.counts.passes(), left_out)

    def restate(self, metrics: Any) -> None:
        """Bring the spend in an earlier round's metrics up to date."""
        for key in ("mvu-pure-epsilon", "mvu-renyi-epsilon"):
            metrics.pop(key, None)
        metrics.update(self.metrics())

    def _warn_of_the_budget(self, own: Cost, other: Cost) -> None:
        plan = self.plan
        if not (own if plan.on_top else own + other).fits(plan.budget):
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

    def to_json(self) -> dict[str, Any]:
        """Return the keys of a checkpoint that hold the spend."""
        state = self.counts.to_json() | {"unprotected": sorted(self.unprotected)}
        state["batch_rule"] = BATCH_RULE
        state["questions"] = {
            "entries": self._questions.to_json(),
            "told": self._told,
            "passes_left_out": self._passes_left_out,
        }
        state |= {"setup": self._setup()} if self.training else {}
        return state | ({"secure": self._report.to_text()} if self._report.local else {})

    def restore(self, state: Mapping[str, Any]) -> None:
        """Load what `to_json` returned. Raise ValueError if it is from another plan."""
        if setup := state.get("setup"):
            self.training = None
            self.plan_for(TRAINING, setup["dimension"], setup["mechanism"])
            self.counts.restore(state)
        has_other_batches = state.get("batch_rule", 1) != BATCH_RULE
        if self.training and self.training.scheme.has_batches_by_id and has_other_batches:
            self.counts.finish_passes()  # As each node's ledger does.
        if self.training and "secure" in state:
            self._add(replace(self.training, cost=Cost.from_text(state["secure"])), 0)
        questions = state.get("questions", {"entries": [], "told": {}})
        self._questions = Account.from_json(questions["entries"])
        self._told = {name: row and Counters(*row) for name, row in questions["told"].items()}
        self._passes_left_out = questions.get("passes_left_out", 0)
        self.unprotected |= set(state.get("unprotected", ()))
        asked = (scheme for scheme, entry in self._questions.entries.items() if entry.reports)
        if (setup and setup != self._setup()) or any(
            each != self.plan.for_share(each.share).entry(each.dimension).scheme for each in asked
        ):
            raise ValueError(f"It is from another model or mechanism ({setup or 'of statistics'}).")

    def _setup(self) -> dict[str, object]:
        plan, dimension = self.plan, self.training and self.training.scheme.dimension
        setup: dict[str, object] = {"mechanism": repr(plan.mechanism), "dimension": dimension}
        setup |= {"batches": plan.batches, "devices": plan.devices}
        return setup | ({"unit": plan.unit} if plan.per_person else {})

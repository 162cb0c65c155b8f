"""What a node has spent, and whether it may spend more."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import RDP, Budget
from flwr_mvu.accounting.cost import NOTHING, Cost, read_bounds
from flwr_mvu.accounting.filters import admits

CLIENT, DEVICE, EXAMPLE, PERSON = "client", "device", "example", "person"
TRAINING, STATISTICS, EVALUATION = "training", "statistics", "evaluation"
BATCH_RULE = 2
"""The version of the rule that puts an example or a person into a batch: `batch_of`."""


class OutOfBudget(ValueError):
    """One more report would exceed `budget`."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.budget = budget


class Scheme(NamedTuple):
    """A way of reporting. The node's reports take its `batches` disjoint batches in turn."""

    mechanism: str
    dimension: int
    unit: str
    adjacency: str
    batches: int
    devices: int

    @property
    def share(self) -> str:
        """What the reports are for. Unless it is training, `mechanism` starts with it."""
        name, colon, _ = self.mechanism.partition(": ")
        return name if colon and "(" not in name else TRAINING

    @property
    def has_batches_by_id(self) -> bool:
        """Whether `BATCH_RULE` decides who is in a report. Devices go by their numbers."""
        return self.batches > 1 and self.unit in (EXAMPLE, PERSON)

    @property
    def key(self) -> str:
        """A short name, by which the server says what it has counted."""
        return hashlib.sha256(repr(tuple(self)).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Entry:
    """The reports sent under one scheme, and the cost of each."""

    scheme: Scheme
    cost: Cost
    reports: int = 0
    accountant: str = RDP
    """Of the run that began the entry. That of a node's first entry decides its filter."""
    planned: tuple[float, ...] = ()
    """If that run samples, the divergences of all of it. They then decide the filter too."""
    batch_rule: int = BATCH_RULE
    """The rule under which the latest report was sent."""

    def admits(self, budget: Budget, total: Cost) -> bool:
        """Tell whether the filter of a node that began with this entry passes `total`."""
        if self.planned:
            return admits(budget, total, Cost(np.array(self.planned)), RDP)
        return admits(budget, total, self.cost, self.accountant)

    def bounds_to_json(self) -> str:
        """Return what a ledger keeps beside the divergences."""
        bounds = json.loads(self.cost.to_json())
        if self.planned:
            bounds["planned"] = self.planned
        if self.scheme.has_batches_by_id:
            bounds["batch-rule"] = [self.batch_rule]
        return json.dumps(bounds)

    @classmethod
    def from_row(
        cls,
        scheme: Iterable[Any],
        rdp: Any,
        reports: int,
        bounds: str = "{}",
        accountant: str = RDP,
    ) -> "Entry":
        cost = Cost.from_json(np.array(rdp), bounds)
        stored = read_bounds(bounds)
        [batch_rule] = stored.get("batch-rule", [1])
        planned = stored.get("planned", ())
        return cls(Scheme(*scheme), cost, reports, accountant, planned, int(batch_rule))

    @property
    def used_slots(self) -> int:
        """The count from which the next report goes on.

        A pass that was begun under another rule counts as finished. An example that has reported
        in it may now be in a later batch, and would otherwise report twice for the price of once.
        """
        if self.batch_rule == BATCH_RULE or not self.scheme.has_batches_by_id:
            return self.reports
        return passes(self.reports, self.scheme.batches) * self.scheme.batches

    @property
    def batch(self) -> int:
        """The batch of the latest report."""
        return (self.reports - 1) % self.scheme.batches

    @property
    def spent(self) -> Cost:
        """The spend of a unit in the first batch, which is the most of any."""
        return self.cost * passes(self.reports, self.scheme.batches)


def passes(reports: int, batches: int) -> int:
    """Return how often the first batch has been used after `reports` reports."""
    return -(-reports // batches)


def total_cost(entries: Iterable[Entry]) -> Cost:
    """Compose all entries."""
    return sum((entry.spent for entry in entries), NOTHING)


def covers(earlier: Scheme, later: Scheme) -> bool:
    """Tell whether a bound for `earlier` also holds for the unit and adjacency of `later`."""
    guarantee = (earlier.unit, earlier.adjacency)
    return guarantee in ((CLIENT, REPLACE), (later.unit, later.adjacency))


class Counters(NamedTuple):
    """What a node had spent before a report. Servers' requests decide it, and never the data."""

    reports: int
    """Under the report's own scheme."""
    rho: float
    """All else, as a divergence of at most `rho * order`."""
    has_ledger: bool
    bounds: str = "{}"
    """All else again, as `Cost.to_json` gives it."""
    report: str = "{}"
    """In a secure sum, the same for one report of this scheme, as the ledger counts it."""

    @property
    def local_cost(self) -> Cost:
        """A cost that adds nothing but the local bounds of `report`."""
        return replace(NOTHING, local=Cost.from_json(NOTHING.rdp, self.report).local)

    @property
    def other_spend(self) -> Cost:
        return Cost.from_json(self.rho * ORDERS, self.bounds) if self.rho else NOTHING

    def to_facts(self) -> dict[str, Any]:
        said = self if self.rho else self._replace(bounds="{}")
        return {name: value for name, value in said._asdict().items() if value != "{}"}

    @classmethod
    def read(cls, facts: Mapping[str, Any]) -> "Counters | None":
        """Return those of a reply, if it has any. Raise ValueError or TypeError for damage."""
        if "reports" not in facts:
            return None
        counters = cls(
            checks.integer("reports", facts["reports"], 0),
            checks.number("rho", facts.get("rho"), 0, 1e100),
            checks.flag("has_ledger", facts.get("has_ledger")),
            *(str(facts.get(name, "{}")) for name in ("bounds", "report")),
        )
        _ = counters.other_spend, counters.local_cost
        return counters

    @classmethod
    def of(cls, reports: int, other_spend: Cost, has_ledger: bool) -> "Counters":
        return cls(reports, other_spend.rho, has_ledger, other_spend.to_json(beside_rho=True))


@dataclass
class Account:
    """A node's entries, each kept in the order of its first use."""

    entries: dict[Scheme, Entry] = field(default_factory=dict)
    """Its own, to which reports are added."""
    stored: list[Entry] = field(default_factory=list)
    """All that counted for it when it was opened: its own, and those under its other names."""

    def __post_init__(self) -> None:
        own = set(map(id, self.entries.values()))
        self._inherited = [entry for entry in self.stored if id(entry) not in own]

    @property
    def spent(self) -> Cost:
        return total_cost([*self._inherited, *self.entries.values()])

    @property
    def first(self) -> Entry | None:
        """The entry that decides the node's filter."""
        return next(iter([*self.stored, *self.entries.values()]), None)

    def counters(self, report: Entry, has_ledger: bool, counted: Mapping[str, int]) -> Counters:
        """Return what goes with a report. What the server has `counted` itself is left out."""
        own = report.scheme if report.scheme.share == TRAINING else None
        others = [
            replace(entry, reports=max(entry.reports - counted.get(scheme.key, 0), 0))
            for scheme, entry in self.entries.items()
            if scheme != own
        ]
        reports = self.entries[own].used_slots if own and own in self.entries else 0
        other_spend = total_cost(others + self._inherited).against(report.cost.colluders)
        cost = self.entries.get(report.scheme, report).cost.at_least(report.cost)
        counters = Counters.of(reports, other_spend, has_ledger)
        return counters._replace(report=cost.to_json()) if cost.local else counters

    def to_json(self) -> list[Any]:
        return [
            (e.scheme, e.cost.rdp.tolist(), e.reports, e.bounds_to_json(), e.accountant)
            for e in self.entries.values()
        ]

    @classmethod
    def from_json(cls, rows: Iterable[Any]) -> "Account":
        entries = (Entry.from_row(*row) for row in rows)
        return cls({entry.scheme: entry for entry in entries})

    def after(
        self, report: Entry, budgets: Iterable[Budget | None], batch: int | None, count: int = 1
    ) -> Entry:
        """Return the scheme's entry with `count` more reports, or raise if they may not be sent.

        Given a `batch`, those before it count as reported too.
        """
        scheme = report.scheme
        earlier = [*self.stored, *self.entries.values()]
        for other in (entry.scheme for entry in earlier):
            if not covers(other, scheme):
                raise ValueError(
                    f"This node has spent under {other.adjacency} adjacency for each {other.unit}, "
                    f"which bounds nothing under {scheme.adjacency} adjacency for each "
                    f"{scheme.unit}. Keep to the earlier unit and adjacency."
                )
        before = self.entries.get(scheme, report)
        slot = next_slot(before.used_slots, batch, scheme.batches)
        cost = before.cost.at_least(report.cost)
        after = replace(before, cost=cost, reports=slot + count, batch_rule=BATCH_RULE)
        planned = [*self._inherited, *(self.entries | {scheme: after}).values()]
        first, total = self.first or after, total_cost(planned).against(report.cost.colluders)
        # A rule that gives no credit for sampling would use up the budget in a few rounds.
        spends = [total, Cost(np.array(report.planned))] if report.planned else [total]
        for budget in filter(None, budgets):
            if not all(first.admits(budget, each) for each in spends):
                raise OutOfBudget(budget)
        return after


def next_slot(reports: int, batch: int | None, batches: int) -> int:
    """Return the first count from `reports` on at which it is the turn of `batch`, if given."""
    return reports if batch is None else reports + (batch - reports) % batches

"""A node's count of its reports, and the decision whether it may send more.

An `Account` has one `Entry` for each `Scheme` under which the node has reported. `ledger` stores
accounts, and `filters` judges their totals. The counting of batches is that of "Example-level
privacy" in docs/proofs.md.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting import migrations
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import RDP, Budget
from flwr_mvu.accounting.cost import MAX_STORED_BOUND, NO_BOUNDS, NOTHING, Cost, read_bounds
from flwr_mvu.accounting.filters import admits

# The units that a guarantee can protect.
CLIENT = "client"
DEVICE = "device"
EXAMPLE = "example"
PERSON = "person"

# The shares that any app can have.
TRAINING = "training"
STATISTICS = "statistics"
EVALUATION = "evaluation"

BATCH_RULE = 2
"""The version of the rule that puts an example or a person into a batch."""
_KEY_LENGTH = 16
_NO_REPORTS = "{}"
_MAX_REPORTS = 2**53


class OutOfBudget(ValueError):
    """One more report would exceed `budget`."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.budget = budget


class Scheme(NamedTuple):
    """A way of reporting, under which all reports are counted alike.

    Attributes
    ----------
    mechanism : str
        The mechanism's `repr`. Unless the share is training, its name and a colon come first.
    dimension : int
        The length of the vector.
    unit, adjacency : str
        What the guarantee protects, and which inputs it compares.
    batches : int
        The number of disjoint batches, which the node's reports take in turn.
    devices : int
        The number of devices that the node simulates, or 0.
    """

    mechanism: str
    dimension: int
    unit: str
    adjacency: str
    batches: int
    devices: int

    @property
    def share(self) -> str:
        """The name of the share that the reports are for."""
        prefix, colon, _ = self.mechanism.partition(": ")
        is_share_name = bool(colon) and "(" not in prefix
        return prefix if is_share_name else TRAINING

    @property
    def has_batches_by_id(self) -> bool:
        """Whether `BATCH_RULE` decides who is in a report. Devices go by their numbers."""
        return self.batches > 1 and self.unit in (EXAMPLE, PERSON)

    @property
    def key(self) -> str:
        """A short name, by which the server says what it has counted."""
        return hashlib.sha256(repr(tuple(self)).encode()).hexdigest()[:_KEY_LENGTH]


@dataclass(frozen=True)
class Entry:
    """The reports that were sent under one scheme.

    Attributes
    ----------
    scheme : Scheme
        How they were sent.
    cost : Cost
        A bound on each of them.
    reports : int
        Their number, with the batches that were skipped.
    accountant : str
        That of the run which began the entry. In a node's first entry it decides the filter.
    planned : tuple of float
        If that run samples, the divergences of its whole plan. They then decide the filter.
    batch_rule : int
        The rule under which the latest report was sent.
    """

    scheme: Scheme
    cost: Cost
    reports: int = 0
    accountant: str = RDP
    planned: tuple[float, ...] = ()
    batch_rule: int = BATCH_RULE

    def admits(self, budget: Budget, total: Cost) -> bool:
        """Return whether the filter of a node that began with this entry passes `total`."""
        if self.planned:
            return admits(budget, total, first=Cost(np.array(self.planned)), first_accountant=RDP)
        return admits(budget, total, first=self.cost, first_accountant=self.accountant)

    def bounds_to_json(self) -> str:
        """Return what a ledger keeps beside the divergences."""
        bounds = json.loads(self.cost.to_json())
        if self.planned:
            bounds["planned"] = self.planned
        if self.scheme.has_batches_by_id:
            bounds["batch-rule"] = [self.batch_rule]
        return json.dumps(bounds)

    def to_row(self) -> tuple[Any, ...]:
        """Return the entry as values that JSON can hold."""
        rdp = self.cost.rdp.tolist()
        return self.scheme, rdp, self.reports, self.bounds_to_json(), self.accountant

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> "Entry":
        """Return the entry that `to_row` gave, in this version or an earlier one."""
        scheme, rdp, reports, bounds_json, accountant = migrations.migrate_entry(row)
        bounds = read_bounds(bounds_json)
        return cls(
            scheme=Scheme(*scheme),
            cost=Cost.from_json(np.array(rdp), bounds_json),
            reports=reports,
            accountant=accountant,
            planned=bounds.get("planned", ()),
            batch_rule=migrations.migrate_batch_rule(bounds),
        )

    @property
    def used_slots(self) -> int:
        """The count from which the next report goes on.

        A pass that was begun under another rule counts as finished. An example that has reported
        in it may be in a later batch under this rule, and would report twice for the price of once.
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
    """Return how often the first batch has been used: `reports / batches`, rounded up."""
    return (reports + batches - 1) // batches


def next_slot(reports: int, batch: int | None, batches: int) -> int:
    """Return the first count from `reports` on at which it is the turn of `batch`, if given."""
    if batch is None:
        return reports
    skipped = (batch - reports) % batches
    return reports + skipped


def total_cost(entries: Iterable[Entry]) -> Cost:
    """Return the composition of all entries."""
    return sum((entry.spent for entry in entries), NOTHING)


def covers(earlier: Scheme, later: Scheme) -> bool:
    """Return whether a bound for `earlier` also holds for the unit and adjacency of `later`.

    Local DP for the whole client covers everything. Nothing else carries over.
    """
    guarantee = (earlier.unit, earlier.adjacency)
    return guarantee in ((CLIENT, REPLACE), (later.unit, later.adjacency))


class Counters(NamedTuple):
    """What a node had spent before a report, as it tells the server.

    Servers' requests decide these, and never the data. See "What the server states" in
    docs/proofs.md. The fields' names are the keys in a reply.

    Attributes
    ----------
    reports : int
        The count under the report's own scheme.
    rho : float
        All other spend, as a divergence of at most `rho * order`. `MAX_STORED_BOUND` stands for
        infinity, which reports without noise have spent.
    has_ledger : bool
        Whether the count outlasts the node's process.
    bounds : str
        The further bounds on that other spend, as `Cost.to_json` gives them.
    report : str
        In a secure sum, the same for one report of this scheme, as the ledger counts it.
    left_out : str
        By `Scheme.key`, the reports that are in neither `reports` nor `rho`, as JSON.
    """

    reports: int
    rho: float
    has_ledger: bool
    bounds: str = NO_BOUNDS
    report: str = NO_BOUNDS
    left_out: str = _NO_REPORTS

    @classmethod
    def of(cls, reports: int, other_spend: Cost, has_ledger: bool) -> "Counters":
        """Return the counters of a node with this count and this other spend."""
        rho = min(other_spend.rho, MAX_STORED_BOUND)
        return cls(reports, rho, has_ledger, other_spend.to_json(beside_rho=True))

    @classmethod
    def read(cls, facts: Mapping[str, Any]) -> "Counters | None":
        """Return those of a reply, if it has any. Raise ValueError or TypeError for damage."""
        if "reports" not in facts:
            return None
        counters = cls(
            reports=checks.integer("reports", facts["reports"], 0, _MAX_REPORTS),
            rho=checks.number("rho", facts.get("rho"), 0, MAX_STORED_BOUND),
            has_ledger=checks.flag("has_ledger", facts.get("has_ledger")),
            bounds=str(facts.get("bounds", NO_BOUNDS)),
            report=str(facts.get("report", NO_BOUNDS)),
            left_out=str(facts.get("left_out", _NO_REPORTS)),
        )
        # Parse the texts at once, so that damage shows before the reply is counted.
        _ = counters.other_spend
        _ = counters.local_cost
        _ = counters.reports_left_out
        return counters

    def to_facts(self) -> dict[str, Any]:
        """Return the keys and values for a reply, without those that say nothing."""
        facts = self._asdict()
        if self.rho == 0 or self.bounds == NO_BOUNDS:
            del facts["bounds"]
        if self.report == NO_BOUNDS:
            del facts["report"]
        if self.left_out == _NO_REPORTS:
            del facts["left_out"]
        return facts

    @property
    def reports_left_out(self) -> dict[str, int]:
        """The counts in `left_out`."""
        counts = dict(json.loads(self.left_out))
        return {key: checks.integer("left_out", counts[key], 0, _MAX_REPORTS) for key in counts}

    @property
    def other_spend(self) -> Cost:
        """All that the node had spent besides `reports`."""
        if self.rho == 0:
            return NOTHING
        rho = self.rho if self.rho < MAX_STORED_BOUND else math.inf
        return Cost.from_json(rho * ORDERS, self.bounds)

    @property
    def local_cost(self) -> Cost:
        """A cost that adds nothing but the local bounds of `report`."""
        return replace(NOTHING, local=Cost.from_json(NOTHING.rdp, self.report).local)


@dataclass
class Account:
    """A node's entries, in the order of their first use.

    Attributes
    ----------
    entries : dict
        Its own, to which reports are added.
    stored : list of Entry
        All that counted for it when it was opened: its own, and those under its other names.
    """

    entries: dict[Scheme, Entry] = field(default_factory=dict)
    stored: list[Entry] = field(default_factory=list)

    def __post_init__(self) -> None:
        # By identity, as an entry under another name may equal one of its own.
        own = {id(entry) for entry in self.entries.values()}
        self._inherited = [entry for entry in self.stored if id(entry) not in own]

    @property
    def spent(self) -> Cost:
        """The composition of all that counts for the node."""
        return total_cost([*self._inherited, *self.entries.values()])

    @property
    def first(self) -> Entry | None:
        """The entry that decides the node's filter, if it has reported."""
        entries = [*self.stored, *self.entries.values()]
        return entries[0] if entries else None

    def counters(self, report: Entry, has_ledger: bool, counted: Mapping[str, int]) -> Counters:
        """Return the counters that go with a report.

        Parameters
        ----------
        report : Entry
            The scheme and cost of the report, which is not yet in the account.
        has_ledger : bool
            Whether the account is stored.
        counted : mapping
            By `Scheme.key`, the reports that the server has counted itself. They are left out.
        """
        is_training = report.scheme.share == TRAINING
        own = self.entries.get(report.scheme) if is_training else None
        others = [entry for entry in self.entries.values() if entry is not own]
        counters = self._counters_of(others, has_ledger, counted, report.cost.colluders)
        counters = counters._replace(reports=own.used_slots if own else 0)

        charged = self.entries.get(report.scheme, report).cost.at_least(report.cost)
        if charged.local is None:
            return counters
        return counters._replace(report=charged.to_json())

    def counters_for_a_hello(
        self, has_ledger: bool, counted: Mapping[str, int], colluders: float
    ) -> Counters:
        """Return the counters that go with no report, in a run that withstands so many members."""
        return self._counters_of(self.entries.values(), has_ledger, counted, colluders)

    def _counters_of(
        self,
        entries: Iterable[Entry],
        has_ledger: bool,
        counted: Mapping[str, int],
        colluders: float,
    ) -> Counters:
        """Return the counters of these entries and of the inherited ones, less what is counted."""
        left_out = {}
        uncounted = list(self._inherited)
        for entry in entries:
            reports = min(entry.reports, counted.get(entry.scheme.key, 0))
            if reports:
                left_out[entry.scheme.key] = reports
            uncounted.append(replace(entry, reports=entry.reports - reports))
        other_spend = total_cost(uncounted).against(colluders)
        return Counters.of(0, other_spend, has_ledger)._replace(left_out=json.dumps(left_out))

    def to_json(self) -> list[Any]:
        """Return the account's own entries as values that JSON can hold."""
        return [entry.to_row() for entry in self.entries.values()]

    @classmethod
    def from_json(cls, rows: Iterable[Any]) -> "Account":
        """Return the account that `to_json` gave."""
        entries = [Entry.from_row(row) for row in rows]
        return cls({entry.scheme: entry for entry in entries})

    def to_text(self) -> str:
        """Return `to_json` as text. Simulated nodes mostly have the same, so it is cached."""
        rows = (
            (
                scheme,
                entry.cost.rdp.tobytes(),
                entry.reports,
                entry.bounds_to_json(),
                entry.accountant,
            )
            for scheme, entry in self.entries.items()
        )
        return _text_of(tuple(rows))

    @classmethod
    def from_text(cls, text: str) -> "Account":
        """Return the account that `to_text` gave."""
        return cls({entry.scheme: entry for entry in _entries_in(text)})

    def after(
        self, report: Entry, budgets: Iterable[Budget | None], batch: int | None, count: int = 1
    ) -> Entry:
        """Return the scheme's entry with `count` more reports. The account does not change.

        Parameters
        ----------
        report : Entry
            The scheme and cost of each report.
        budgets : iterable of Budget or None
            The limits that the new total must pass. None is no limit.
        batch : int, optional
            The batch of the first new report. Those that are skipped count as reported.
        count : int
            The number of reports.

        Raises
        ------
        OutOfBudget
            If the node's filter refuses the new total under one of the budgets.
        ValueError
            If the earlier spend bounds nothing for the report's unit and adjacency.
        """
        scheme = report.scheme
        self._check_covered(scheme)
        before = self.entries.get(scheme, report)
        after = replace(
            before,
            cost=before.cost.at_least(report.cost),
            reports=next_slot(before.used_slots, batch, scheme.batches) + count,
            batch_rule=BATCH_RULE,
        )

        own_entries = self.entries | {scheme: after}
        total = total_cost([*self._inherited, *own_entries.values()])
        must_fit = [total.against(report.cost.colluders)]
        if report.planned:
            # A rule that gives no credit for sampling would use up the budget in a few rounds.
            must_fit.append(Cost(np.array(report.planned)))

        first = self.first or after
        for budget in budgets:
            if budget is not None and not all(first.admits(budget, cost) for cost in must_fit):
                raise OutOfBudget(budget)
        return after

    def _check_covered(self, scheme: Scheme) -> None:
        for entry in [*self.stored, *self.entries.values()]:
            earlier = entry.scheme
            if not covers(earlier, scheme):
                raise ValueError(
                    f"This node has spent under {earlier.adjacency} adjacency for each "
                    f"{earlier.unit}, which bounds nothing under {scheme.adjacency} adjacency for "
                    f"each {scheme.unit}. Keep to the earlier unit and adjacency."
                )


@lru_cache(maxsize=64)
def _text_of(rows: tuple[tuple[Any, ...], ...]) -> str:
    """Return the JSON of rows as `Entry.to_row` gives them, but with the divergences as bytes."""
    return json.dumps([(scheme, np.frombuffer(rdp).tolist(), *rest) for scheme, rdp, *rest in rows])


@lru_cache(maxsize=64)
def _entries_in(text: str) -> tuple[Entry, ...]:
    return tuple(Entry.from_row(row) for row in json.loads(text))

"""What a node has spent, and whether it may spend more."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.budget import Budget, affords, capacity
from flwr_mvu.accounting.renyi import ORDERS

CLIENT, DEVICE, EXAMPLE = "client", "device", "example"


class OutOfBudget(ValueError):
    """One more report would exceed a budget."""


class Scheme(NamedTuple):
    """A way of reporting. The node's reports take its `batches` disjoint batches in turn."""

    mechanism: str
    dimension: int
    unit: str
    adjacency: str
    batches: int
    devices: int


@dataclass(frozen=True)
class Entry:
    """The reports sent under one scheme, and the divergence of each at `ORDERS`."""

    scheme: Scheme
    rdp: np.ndarray
    reports: int = 0

    @property
    def spent(self) -> np.ndarray:
        """The spend of a unit in the first batch, which is the most of any."""
        return passes(self.reports, self.scheme.batches) * self.rdp


def passes(reports: int, batches: int) -> int:
    """Return how often the first batch has been used after `reports` reports."""
    return -(-reports // batches)


def total_rdp(entries: Iterable[Entry]) -> np.ndarray:
    """Compose all entries."""
    return sum((entry.spent for entry in entries), np.zeros(len(ORDERS)))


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


@dataclass
class Account:
    """A node's entries, each kept in the order of its first use."""

    entries: dict[Scheme, Entry] = field(default_factory=dict)
    """Its own, which `charge` adds to."""
    stored: list[Entry] = field(default_factory=list)
    """All that counted for it when it was opened: its own, and those under its other names."""

    def __post_init__(self) -> None:
        own = set(map(id, self.entries.values()))
        self._inherited = [entry for entry in self.stored if id(entry) not in own]

    def copy(self) -> "Account":
        """Return an account on which to try a charge."""
        trial = copy.copy(self)
        trial.entries = dict(self.entries)
        return trial

    def reports(self, scheme: Scheme) -> int:
        """Return the number of reports under `scheme`, skipped batches included."""
        return self.entries[scheme].reports if scheme in self.entries else 0

    def rho_beside(self, scheme: Scheme) -> float:
        """Return a rho such that all spend but its own under `scheme` is at most `rho * order`."""
        others = [entry for key, entry in self.entries.items() if key != scheme]
        return float((total_rdp(others + self._inherited) / ORDERS).max())

    def charge(
        self, report: Entry, budgets: Iterable[Budget | None], batch: int | None = None
    ) -> int:
        """Add one report and return the batch that it must use, or raise and add nothing.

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
        slot = next_slot(before.reports, batch, scheme.batches)
        after = replace(before, rdp=np.maximum(before.rdp, report.rdp), reports=slot + 1)
        planned = total_rdp([*self._inherited, *(self.entries | {scheme: after}).values()])
        for budget in filter(None, budgets):
            # The first entry fixes the order, so that a server gains nothing by choosing later
            # mechanisms in the light of earlier reports.
            order = [capacity(budget, [*earlier, after][0].rdp).argmax()]
            if not affords(budget, planned[order], ORDERS[order]):
                raise OutOfBudget
        self.entries[scheme] = after
        return slot % scheme.batches


def next_slot(reports: int, batch: int | None, batches: int) -> int:
    """Return the first count from `reports` on at which it is the turn of `batch`, if given."""
    return reports if batch is None else reports + (batch - reports) % batches

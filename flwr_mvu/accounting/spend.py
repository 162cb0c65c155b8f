"""What a node has spent, and whether it may spend more."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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


def charge(entries: dict[Scheme, Entry], report: Entry, budgets: Iterable[Budget | None]) -> int:
    """Add one report to `entries` and return the batch it must use, or raise and add nothing.

    `entries` must be in the order of their first use.
    """
    scheme = report.scheme
    for other in entries:
        if not covers(other, scheme):
            raise ValueError(
                f"This node has spent under {other.adjacency} adjacency for each {other.unit}, "
                f"which bounds nothing under {scheme.adjacency} adjacency for each {scheme.unit}. "
                "Keep to the earlier unit and adjacency."
            )
    before = entries.get(scheme, report)
    after = replace(before, rdp=np.maximum(before.rdp, report.rdp), reports=before.reports + 1)
    planned = list((entries | {scheme: after}).values())
    for budget in filter(None, budgets):
        # The first entry fixes the order, so that a server gains nothing by choosing later
        # mechanisms in the light of earlier reports.
        order = [capacity(budget, planned[0].rdp).argmax()]
        if not affords(budget, total_rdp(planned)[order], ORDERS[order]):
            raise OutOfBudget
    entries[scheme] = after
    return before.reports % scheme.batches

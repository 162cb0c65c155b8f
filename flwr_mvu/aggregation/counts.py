"""The server's bound on every node's spend, through restarts and changes of node id.

A node's reports fill numbered slots, and slot s belongs to batch `s % batches`. So n slots use no
batch more than `passes(n, batches)` times. docs/proofs.md has the argument.
"""

from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass
from typing import Any

from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.spend import Counters, next_slot, passes


@dataclass
class _Node:
    joined: int
    """The round in which the id was first seen. Rounds here also count those cut short."""
    heard: int
    """The last round in which it replied."""
    start: int = 0
    end: int = 0
    """Its reports lie in the slots from `start` to before `end`."""
    asked: int = 0
    """The reports that count against the server's budget."""
    unplaced: int = 0
    """Reports that may have used any batch, because the node did not say."""
    unanswered: int = 0
    """Those of them that never came. They are placed once the node shows that it keeps order."""
    keeps_order: bool = False
    has_ledger: bool | None = None
    """As of its last counters."""
    foreign: int = 0
    """Passes in a ledger that was absent for a while, so that the slots may not hold them."""
    gone: bool = False
    """It is not connected, or did not answer when last asked."""
    is_used_up: bool = False
    """It has refused its last request, and told all that it has spent."""


class ReportCounts:
    """Every node id that a run has seen."""

    def __init__(self, batches: int) -> None:
        self._batches = batches
        self._nodes: dict[str, _Node] = {}
        self._round = 0
        self._resumed = False
        self._forgetful = False
        """Whether any node has reported without a ledger."""
        self.other_spend = NOTHING
        """The most that a node has spent under other mechanisms."""
        self.used_up = NOTHING
        """The most that a node had spent in all when it refused for its budget."""

    def meet(self, connected: Collection[str]) -> None:
        """Start a round. A new id may be a vanished one, so it takes up the batches from there."""
        self._round += 1
        present = set(connected)
        for name, node in self._nodes.items():
            node.gone |= name not in present
        if newcomers := [name for name in connected if name not in self._nodes]:
            gone = [node for node in self._nodes.values() if node.gone]
            slot = max((node.end for node in gone), default=0) % self._batches
            # A resumed simulation has the same nodes under new ids. In a running federation new
            # ids are mostly new nodes: they count towards `passes`, but are not turned away.
            asked = max((node.asked for node in gone), default=0) if self._resumed else 0
            for name in newcomers:
                self._nodes[name] = _Node(self._round, self._round, slot, slot, asked)
        self._resumed = False

    def asked(self, name: str) -> int:
        """Return the reports that count against the server's budget for this node."""
        return self._nodes[name].asked

    def most_asked(self) -> int:
        return max((node.asked for node in self._nodes.values()), default=0)

    def charge(self, name: str) -> int | None:
        """Count a report now, as a late one may still be sent. Return its batch, if one is due."""
        node = self._nodes.setdefault(name, _Node(self._round, self._round))
        due = node.end % self._batches if node.end else None
        node.end += 1
        node.asked += 1
        node.gone, node.is_used_up = True, False
        if not node.keeps_order:
            node.unplaced += 1
            node.unanswered += 1
        return due

    def refund(self, name: str, is_used_up: bool = False) -> None:
        """Take back the round's charge, because the node's mod has refused."""
        node = self.hear(name)
        node.is_used_up = is_used_up
        node.end -= 1
        node.asked -= 1
        if not node.keeps_order:
            node.unplaced -= 1
            node.unanswered -= 1

    def hear(self, name: str) -> _Node:
        """Note that the node has replied."""
        node = self._nodes[name]
        node.heard, node.gone = self._round, False
        return node

    def settle(self, name: str, counters: Counters | None) -> None:
        """Place the round's report. Older releases send no counters, and follow no `charge`."""
        node = self.hear(name)
        if counters is None:
            node.unplaced += node.keeps_order
            node.unanswered, node.keeps_order = 0, False
            return
        slot = node.end - 1
        if node.unanswered == 1 and counters.reports >= slot:
            node.unplaced = 0  # It remembers all its reports, so it never went back to batch 0.
        else:
            node.unplaced -= node.unanswered
        may_have_lacked = node.has_ledger is False or (self._forgetful and node.joined > 1)
        if counters.has_ledger and not node.has_ledger and may_have_lacked:
            node.foreign += passes(counters.reports, self._batches)
        ahead = max(next_slot(counters.reports, slot or None, self._batches) - slot, 0)
        node.end += ahead
        node.start += 0 if node.keeps_order else ahead
        node.unanswered, node.keeps_order, node.has_ledger = 0, True, counters.has_ledger
        self._forgetful |= not counters.has_ledger
        if counters.rho:
            self.other_spend = self.other_spend.at_least(counters.other_spend)

    def knows(self, name: str) -> bool:
        """Tell whether the node has ever said what its ledger holds."""
        node = self._nodes.get(name)
        return node is not None and (node.has_ledger is not None or node.is_used_up)

    def unknown(self) -> list[str]:
        """Return the nodes that may have reported, and have never said so."""
        return [n for n, node in self._nodes.items() if node.end > node.start and not self.knows(n)]

    def passes(self) -> int:
        """Bound how often any one example or client has been part of a report."""
        # An id may continue any id that had fallen silent for good before it appeared.
        by_arrival = sorted(self._nodes.values(), key=lambda node: node.joined)
        silent = sorted((n for n in by_arrival if n.gone), key=lambda n: n.heard, reverse=True)
        totals: dict[int, int] = {}
        inherited = 0
        for node in by_arrival:
            while silent and silent[-1].heard < node.joined:
                inherited = max(inherited, totals[id(silent.pop())])
            totals[id(node)] = self._slots(node, inherited)
        return passes(max(totals.values(), default=0), self._batches)

    def _slots(self, node: _Node, inherited: int) -> int:
        """Return the slots that hold `inherited` slots and then this node's reports."""
        batches, count = self._batches, node.end - node.start
        if node.unplaced == count:
            return inherited + count * batches
        overlap = passes(max(inherited - node.start, 0), batches)
        return node.end + batches * (overlap + node.foreign + (node.unplaced if batches > 1 else 0))

    def finish_passes(self) -> None:
        """Count each node's current pass as finished, so that its next report begins a new one."""
        for node in self._nodes.values():
            skipped = -node.end % self._batches
            node.end += skipped
            node.asked += skipped

    def to_json(self) -> dict[str, Any]:
        """Return the keys of a checkpoint that hold the spend."""
        nodes = {name: astuple(node) for name, node in self._nodes.items()}
        other = Counters.of(0, self.other_spend, False)
        return {
            "reports": {name: node.asked for name, node in self._nodes.items()},
            "roster": {
                "round": self._round,
                "rho": other.rho,
                "bounds": other.bounds,
                "used_up": self.used_up.to_text(),
                "forgetful": self._forgetful,
                "nodes": nodes,
            },
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Load what `to_json` returned. A checkpoint may hold `reports` alone."""
        self._resumed = True
        if stored := state.get("roster"):
            self._round, self._forgetful = stored["round"], stored["forgetful"]
            other = Counters(0, stored["rho"], False, stored.get("bounds", "{}"))
            self.other_spend = other.other_spend
            self.used_up = Cost.from_text(stored["used_up"]) if "used_up" in stored else NOTHING
            self._nodes = {name: _Node(*row) for name, row in stored["nodes"].items()}
        else:
            self._nodes = {
                name: _Node(0, 0, end=count, asked=count, unplaced=count)
                for name, count in state["reports"].items()
            }

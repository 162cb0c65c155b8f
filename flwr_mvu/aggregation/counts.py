"""The server's bound on every node's training reports, through restarts and changes of node id.

A node's reports fill numbered slots, and slot s belongs to batch `s % batches`. So n slots use no
batch more than `passes(n, batches)` times. docs/proofs.md has the argument.
"""

from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass
from typing import Any

from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.spend import Counters, next_slot, passes


@dataclass
class _NodeCount:
    """The count for one node id. A checkpoint stores the fields as a row, in this order."""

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
    """Reports that may have used any batch, because the node's own count was not known."""
    unanswered: int = 0
    """Those of them that never came. They are placed once the node has sent its counters."""
    is_in_step: bool = False
    """Whether the node has sent its counters, so that the server knows its next slot."""
    has_ledger: bool | None = None
    """As of its last counters."""
    unseen_passes: int = 0
    """Passes in a ledger that was absent for a while, so that the slots may not hold them."""
    is_silent: bool = False
    """Whether it is not connected, or did not answer when last asked."""
    is_used_up: bool = False
    """Whether it has refused its last request, and told all that it has spent."""


class ReportCounts:
    """The training reports of every node id that a run has seen.

    Attributes
    ----------
    other_spend : Cost
        The most that a node has spent under other mechanisms.
    used_up : Cost
        The most that a node had spent in all when it refused for its budget.
    """

    def __init__(self, batches: int) -> None:
        self.other_spend = NOTHING
        self.used_up = NOTHING
        self._batches = batches
        self._nodes: dict[str, _NodeCount] = {}
        self._round = 0
        self._has_just_resumed = False
        self._some_had_no_ledger = False

    def begin_round(self, connected: Collection[str]) -> None:
        """Note who is connected. A new id may be a vanished one, so it goes on from that batch."""
        self._round += 1
        present = set(connected)
        for name, node in self._nodes.items():
            if name not in present:
                node.is_silent = True
        newcomers = [name for name in connected if name not in self._nodes]
        if newcomers:
            self._add_newcomers(newcomers)
        self._has_just_resumed = False

    def _add_newcomers(self, names: list[str]) -> None:
        silent = [node for node in self._nodes.values() if node.is_silent]
        slot = max((node.end for node in silent), default=0) % self._batches
        # A resumed simulation has the same nodes under new ids. In a running federation new ids
        # are mostly new nodes: they count towards `passes`, but are not turned away.
        asked = 0
        if self._has_just_resumed:
            asked = max((node.asked for node in silent), default=0)
        for name in names:
            self._nodes[name] = _NodeCount(
                joined=self._round, heard=self._round, start=slot, end=slot, asked=asked
            )

    def asked(self, name: str) -> int:
        """Return the reports that count against the server's budget for this node."""
        return self._nodes[name].asked

    def most_asked(self) -> int:
        """Return the most reports that count against the server's budget for any node."""
        return max((node.asked for node in self._nodes.values()), default=0)

    def charge(self, name: str) -> int | None:
        """Count a report before it is asked for, and return its batch if one is due.

        It counts from now on, as a reply that is late or lost has been paid for all the same.
        """
        node = self._nodes.setdefault(name, _NodeCount(joined=self._round, heard=self._round))
        due = node.end % self._batches if node.end else None
        node.end += 1
        node.asked += 1
        node.is_silent = True
        node.is_used_up = False
        if not node.is_in_step:
            node.unplaced += 1
            node.unanswered += 1
        return due

    def refund(self, name: str, *, is_used_up: bool) -> None:
        """Take back the round's charge, because the node's mod has refused."""
        node = self._note_reply(name)
        node.is_used_up = is_used_up
        node.end -= 1
        node.asked -= 1
        if not node.is_in_step:
            node.unplaced -= 1
            node.unanswered -= 1

    def settle(self, name: str, counters: Counters) -> None:
        """Place the round's report in its slot, by the counters that came with it."""
        node = self._note_reply(name)
        slot = node.end - 1
        if node.unanswered == 1 and counters.reports >= slot:
            node.unplaced = 0  # It remembers all its reports, so it never went back to batch 0.
        else:
            node.unplaced -= node.unanswered
        node.unanswered = 0

        if counters.has_ledger and self._may_have_lacked_its_ledger(node):
            node.unseen_passes += passes(counters.reports, self._batches)
        node.has_ledger = counters.has_ledger
        if not counters.has_ledger:
            self._some_had_no_ledger = True

        # A node whose own count is ahead has skipped to a later slot of the batch that was due.
        used_slot = next_slot(counters.reports, slot or None, self._batches)
        ahead = max(used_slot - slot, 0)
        node.end += ahead
        if not node.is_in_step:
            node.start += ahead
        node.is_in_step = True

        if counters.rho:
            self.other_spend = self.other_spend.at_least(counters.other_spend)

    def _may_have_lacked_its_ledger(self, node: _NodeCount) -> bool:
        """Return whether the node last reported without a ledger, perhaps under another id."""
        if node.has_ledger is None:
            return self._some_had_no_ledger and node.joined > 1
        return not node.has_ledger

    def _note_reply(self, name: str) -> _NodeCount:
        node = self._nodes[name]
        node.heard = self._round
        node.is_silent = False
        return node

    def knows_spend_of(self, name: str) -> bool:
        """Return whether the node has ever said what its ledger holds."""
        node = self._nodes.get(name)
        return node is not None and (node.has_ledger is not None or node.is_used_up)

    def with_unknown_spend(self) -> list[str]:
        """Return the nodes that may have reported, and have never said what their ledger holds."""
        return [
            name
            for name, node in self._nodes.items()
            if node.end > node.start and not self.knows_spend_of(name)
        ]

    def passes(self) -> int:
        """Return a bound on how often any one example or client has been part of a report.

        An id may continue any id that had fallen silent for good before it appeared, so it
        inherits the most slots among those.
        """
        by_arrival = sorted(self._nodes.values(), key=lambda node: node.joined)
        silent = [node for node in by_arrival if node.is_silent]
        silent.sort(key=lambda node: node.heard, reverse=True)
        slots: dict[int, int] = {}
        inherited = 0
        for node in by_arrival:
            while silent and silent[-1].heard < node.joined:
                predecessor = silent.pop()
                inherited = max(inherited, slots[id(predecessor)])
            slots[id(node)] = self._slots(node, inherited)
        return passes(max(slots.values(), default=0), self._batches)

    def _slots(self, node: _NodeCount, inherited: int) -> int:
        """Return how many slots hold the `inherited` ones and then this node's reports."""
        batches = self._batches
        reports = node.end - node.start
        if node.unplaced == reports:
            return inherited + reports * batches
        overlap = passes(max(inherited - node.start, 0), batches)
        extra_passes = overlap + node.unseen_passes
        if batches > 1:
            extra_passes += node.unplaced
        return node.end + batches * extra_passes

    def finish_passes(self) -> None:
        """Count each node's current pass as finished, so that its next report begins a new one."""
        for node in self._nodes.values():
            skipped = -node.end % self._batches
            node.end += skipped
            node.asked += skipped

    def to_json(self) -> dict[str, Any]:
        """Return what a checkpoint keeps as its roster."""
        other = Counters.of(0, self.other_spend, has_ledger=False)
        return {
            "round": self._round,
            "rho": other.rho,
            "bounds": other.bounds,
            "used_up": self.used_up.to_text(),
            "forgetful": self._some_had_no_ledger,
            "nodes": {name: astuple(node) for name, node in self._nodes.items()},
        }

    def restore(self, roster: Mapping[str, Any]) -> None:
        """Load what `to_json` returned."""
        other = Counters(reports=0, rho=roster["rho"], has_ledger=False, bounds=roster["bounds"])
        self.other_spend = other.other_spend
        self.used_up = Cost.from_text(roster["used_up"])
        self._round = roster["round"]
        self._some_had_no_ledger = roster["forgetful"]
        self._nodes = {name: _NodeCount(*row) for name, row in roster["nodes"].items()}
        self._has_just_resumed = True

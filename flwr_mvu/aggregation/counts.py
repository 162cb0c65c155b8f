"""The server's count for each node: what it has asked, and what the node has told of its spend.

A node's reports of training fill numbered slots, and slot s belongs to batch `s % batches`. So n
slots use no batch more than `passes(n, batches)` times. docs/proofs.md has the argument.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flwr_mvu.accounting.cost import MAX_STORED_BOUND, NOTHING, Cost
from flwr_mvu.accounting.spend import Counters, next_slot, passes
from flwr_mvu.aggregation.rows import Rows

NODES = "nodes"
COSTS = "costs"
"""The two tables. A node's row names a cost by its key, as many nodes have the same."""
FORERUNNER = "forerunner"
"""The row from which a new node goes on, where a checkpoint cannot tell if it is an old one."""
NO_LEDGER = ""
_KEY_LENGTH = 16

Questions = tuple[tuple[str, int], ...]
"""Pairs of a scheme's key and its reports, in the order of the keys."""


class NodeCount(NamedTuple):
    """One node's row. A checkpoint stores the fields in this order."""

    end: int = 0
    """Its reports of training lie in the slots before this one."""
    asked: int = 0
    """The reports of training that count against the server's budget."""
    unplaced: int = 0
    """Reports that may have used any batch, because the node's own count was not known."""
    unanswered: int = 0
    """Those of them that never came. They are placed once the node has sent its counters."""
    is_in_step: bool = False
    """Whether the node has sent its counters, so that the server knows its next slot."""
    unseen_passes: int = 0
    """Passes in a ledger that has taken another's place, so that the slots may not hold them."""
    questions: Questions = ()
    """Its reports in the other shares."""
    ledger: str | None = None
    """Its ledger's token, or `NO_LEDGER`. None if the node has not said."""
    other: str = ""
    """The spend that it has last told, beside what the fields above count."""
    former: tuple[str, ...] = ()
    """The same, as it told before it lost a ledger or its memory."""
    whole: str = ""
    """The most that it has said it had spent in all, in a later hello or in a refusal."""


class Standing(NamedTuple):
    """All that a node's epsilon follows from. Most nodes share theirs with many others."""

    passes: int
    questions: Questions
    others: tuple[str, ...]
    whole: str


class Told(NamedTuple):
    """What a node has said of its spend, with a hello or a report."""

    ledger: str | None
    """Its ledger's token, or `NO_LEDGER`. None if it has a ledger and has named no token."""
    other_spend: Cost
    slots: int
    """Its reports of training that `other_spend` leaves out."""
    questions: Mapping[str, int]
    """The same for the other shares, by the scheme's key."""


class ReportCounts:
    """The count of every node that a run has heard or asked, by the node's name.

    No method takes longer for the nodes that it is not about.

    Attributes
    ----------
    standings : dict
        The names of the nodes that have each standing.
    unknown_ledgers : int
        How many nodes have been asked, and have never told what they had spent.
    """

    def __init__(self, batches: int, rows: Rows) -> None:
        self.standings: defaultdict[Standing, set[str]] = defaultdict(set)
        self.unknown_ledgers = 0
        self._batches = batches
        self._rows = rows
        self._nodes: dict[str, NodeCount] = {}
        self._costs = {"": NOTHING}
        self._nodes_by_asked: Counter[int] = Counter()

    def asked(self, name: str) -> int:
        """Return the reports of training that count against the server's budget for this node."""
        return self._node(name).asked

    def most_asked(self) -> int:
        """Return the most of those for any node."""
        return max(self._nodes_by_asked, default=0)

    def passes(self) -> int:
        """Return a bound on how often any one example or client has been part of training."""
        return max((standing.passes for standing in self.standings), default=0)

    def cost(self, key: str) -> Cost:
        """Return the cost that a standing names."""
        return self._costs[key]

    # What the server asks.

    def charge(self, name: str) -> int | None:
        """Count a report of training before it is asked for, and return its batch if one is due.

        It counts from now on, as a reply that is late or lost has been paid for all the same.
        """
        node = self._node(name)
        self._store(name, _with_reports(node, 1))
        return node.end % self._batches if node.asked else None

    def charge_question(self, name: str, key: str) -> None:
        """Count a report of another share, before it is asked for."""
        node = self._node(name)
        self._store(name, node._replace(questions=_added(node.questions, {key: 1})))

    def refund(self, name: str) -> None:
        """Take back a charge for training, because the node's mod has refused."""
        self._store(name, _with_reports(self._node(name), -1))

    def refund_question(self, name: str, key: str) -> None:
        """Take back a charge for a question, because the node's mod has refused."""
        node = self._node(name)
        self._store(name, node._replace(questions=_added(node.questions, {key: -1})))

    # What a node tells.

    def note_hello(self, name: str, told: Told, whole: Cost, *, is_awaited: bool) -> None:
        """Take in what a node has said in a hello, and the `whole` spend that this comes to.

        If a report of it `is_awaited`, what it tells may or may not hold that one. So its count
        stays as it is, and the hello only sets a floor.
        """
        node = self._nodes.get(name) or self._successor(told)
        if _has_another_ledger(node, told) or not is_awaited:
            self._store(name, self._after_telling(node, told))
            return
        self._store(name, node._replace(ledger=node.ledger or told.ledger))
        if whole.rdp.any():
            self.note_whole_spend(name, whole)

    def _successor(self, told: Told) -> NodeCount:
        """Return the first row of a new node. One with a ledger keeps to the budget by itself."""
        node = self._node(FORERUNNER)
        return node._replace(ledger=None, asked=node.asked if told.ledger == NO_LEDGER else 0)

    def note_whole_spend(self, name: str, spent: Cost) -> None:
        """Take in all that a node has spent. Its epsilon is never stated as less."""
        node = self._node(name)
        whole = self._key_of(spent.at_least(self.cost(node.whole)) if node.whole else spent)
        self._store(name, node._replace(whole=whole))

    def settle_question(self, name: str, key: str, told: Told) -> None:
        """Take in what came with a node's answer. It tells of the time before that answer."""
        node = self._node(name)
        node = node._replace(questions=_added(node.questions, {key: -1}))
        node = self._after_telling(node, told)
        self._store(name, node._replace(questions=_added(node.questions, {key: 1})))

    def settle(self, name: str, counters: Counters, told: Told) -> None:
        """Place a report of training in its slot, by the counters that came with it."""
        node = self._node(name)
        slot = node.end - 1
        if _has_another_ledger(node, told):
            unseen_passes = node.unseen_passes + passes(counters.reports, self._batches)
            node = node._replace(unseen_passes=unseen_passes)
        node = self._after_telling(node, told, has_reported=counters.reports > 0)

        # A node that remembers all its reports never went back to batch 0.
        remembers_all = node.unanswered == 1 and counters.reports >= slot
        unplaced = 0 if remembers_all else node.unplaced - node.unanswered
        # A node whose own count is ahead has skipped to a later slot of the batch that was due.
        due = slot if node.asked > 1 else None
        used_slot = next_slot(counters.reports, due, self._batches)
        end = max(node.end, used_slot + 1)
        self._store(name, node._replace(end=end, unplaced=unplaced, unanswered=0, is_in_step=True))

    def _after_telling(
        self, node: NodeCount, told: Told, *, has_reported: bool = False
    ) -> NodeCount:
        """Return a node's row with what it has told. Nothing that it told before is lost."""
        other = self._key_of(told.other_spend)
        remembers_something = has_reported or other or told.slots or any(told.questions.values())
        has_another_ledger = _has_another_ledger(node, told)
        if node.other and (has_another_ledger or not remembers_something):
            node = node._replace(former=(*node.former, node.other))

        if has_another_ledger:  # Its reports may be others than those that are counted.
            questions = _added(node.questions, told.questions)
            unseen_passes = node.unseen_passes + passes(told.slots, self._batches)
            node = node._replace(unseen_passes=unseen_passes)
        else:
            questions = _pairs(Counter(dict(node.questions)) | Counter(told.questions))
        return node._replace(
            end=max(node.end, told.slots),
            questions=questions,
            ledger=told.ledger if has_another_ledger or node.ledger is None else node.ledger,
            other=other,
        )

    # The rows.

    def finish_passes(self) -> None:
        """Count each node's current pass as finished, so that its next report begins a new one."""
        for name, node in list(self._nodes.items()):
            skipped = -node.end % self._batches
            self._store(name, node._replace(end=node.end + skipped, asked=node.asked + skipped))

    def restore(self) -> None:
        """Take up the rows that a checkpoint has loaded."""
        tables = self._rows.tables
        self._costs = {key: Cost.from_text(text) for key, text in tables[COSTS].items()}
        self._costs[""] = NOTHING
        for name in list(self._nodes):
            self._leave_out(name)
        for name, row in tables[NODES].items():
            node = NodeCount(*row)
            questions = _pairs(dict(node.questions))
            self._take_in(name, node._replace(questions=questions, former=tuple(node.former)))

    def _node(self, name: str) -> NodeCount:
        return self._nodes.get(name, _NEW_NODE)

    def _store(self, name: str, node: NodeCount) -> None:
        if name in self._nodes:
            self._leave_out(name)
        self._take_in(name, node)
        self._rows.put(NODES, name, node)

    def _take_in(self, name: str, node: NodeCount) -> None:
        self._nodes[name] = node
        self.standings[self._standing(node)].add(name)
        self._nodes_by_asked[node.asked] += 1
        self.unknown_ledgers += _is_unknown(node)

    def _leave_out(self, name: str) -> None:
        node = self._nodes.pop(name)
        standing = self._standing(node)
        self.standings[standing].remove(name)
        if not self.standings[standing]:
            del self.standings[standing]
        self._nodes_by_asked[node.asked] -= 1
        if not self._nodes_by_asked[node.asked]:
            del self._nodes_by_asked[node.asked]
        self.unknown_ledgers -= _is_unknown(node)

    def _standing(self, node: NodeCount) -> Standing:
        # A report in an unknown batch counts as a whole pass, and no report as more.
        in_slots = min(passes(node.end, self._batches) + node.unplaced, node.end)
        others = (*node.former, node.other)
        return Standing(in_slots + node.unseen_passes, node.questions, others, node.whole)

    def _key_of(self, cost: Cost) -> str:
        if cost is NOTHING:
            return ""
        key, text = stored_cost(cost)
        if key not in self._costs:
            self._costs[key] = cost
            self._rows.put(COSTS, key, text)
        return key


_NEW_NODE = NodeCount()


def stored_cost(cost: Cost) -> tuple[str, str]:
    """Return the key and the row of a cost. A file holds no infinite divergence."""
    text = replace(cost, rdp=np.minimum(cost.rdp, MAX_STORED_BOUND)).to_text()
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH], text


def _with_reports(node: NodeCount, more: int) -> NodeCount:
    """Return a row with so many more requests for training that are not answered."""
    node = node._replace(end=node.end + more, asked=node.asked + more)
    if node.is_in_step:
        return node
    return node._replace(unplaced=node.unplaced + more, unanswered=node.unanswered + more)


def _has_another_ledger(node: NodeCount, told: Told) -> bool:
    if told.ledger is None:
        return node.ledger == NO_LEDGER
    return node.ledger not in (None, told.ledger)


def _is_unknown(node: NodeCount) -> bool:
    has_told = node.ledger is not None or node.is_in_step or node.whole
    return bool(node.end or node.questions) and not has_told


def _added(questions: Questions, more: Mapping[str, int]) -> Questions:
    total = Counter(dict(questions))
    total.update(more)
    return _pairs(total)


def _pairs(reports: Mapping[str, int]) -> Questions:
    return tuple(sorted((key, count) for key, count in reports.items() if count > 0))

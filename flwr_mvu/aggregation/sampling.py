"""Drawing the nodes of a new sum, among those that are ready and have budget left.

The server sees who reports, so this sampling earns no amplification of privacy.
"""

import random
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.announcing import Announcer, may_grow
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import DEFAULT_TIMEOUT, Link
from flwr_mvu.aggregation.readiness import Interrupted, Readiness, wait_at_most
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol.refusals import RefusalCode

Lot = Callable[[Callable[[int], int], Collection[int] | None], list[int]]
"""Draws nodes that can report. It takes a function from the number of nodes to the number that is
wanted, and the nodes to draw from, or None for all that are connected."""


@dataclass(frozen=True)
class NodeSampling:
    """How a strategy wants the nodes of a sum chosen. By default all take part."""

    minimum: int = 1
    """With fewer nodes that have budget left there is no sum."""
    choose: Callable[[Lot], list[int]] = lambda lot: lot(lambda nodes: nodes, None)
    """Returns the nodes, which it may draw by the lot. Those that cannot report are left out."""
    hand_over: Callable[[int, int], None] = lambda old, new: None
    """Gives what the strategy has drafted for a node's old id to its new one."""


EVERY_NODE = NodeSampling()


def any_nodes(
    connected: Callable[[], Iterable[int]],
    count_among: Callable[[int], int],
    among: Collection[int] | None,
) -> list[int]:
    """Draw as a `Lot` does, but whatever the nodes' budgets. `connected` returns all nodes."""
    nodes = list(connected() if among is None else among)
    return random.sample(nodes, min(count_among(len(nodes)), len(nodes)))


@dataclass
class _Search:
    """The search for the nodes of one sum. Its lists change while it waits for devices."""

    link: Link
    message_type: str
    plan: Plan
    minimum: int
    deadline: float
    connected: list[int]
    ready: list[int]


class NodeSampler:
    """Draws the nodes of each sum, and waits for devices where too few have budget left.

    Attributes
    ----------
    rounds : int or None
        The rounds of training in the whole run, if that is known.
    drew_all : bool
        Whether the last draw took every node that could be asked.
    """

    def __init__(self, journal: Journal, readiness: Readiness, *, allows_noisy: bool) -> None:
        self.rounds: int | None = None
        self.drew_all = False
        self._spending = journal.spending
        self._registry = journal.registry
        self._readiness = readiness
        self._announcer = Announcer(journal, allows_noisy=allows_noisy)
        self._first_connected: set[int] = set()

    def draw(
        self,
        link: Link,
        message_type: str,
        plan: Plan,
        dimension: int,
        sampling: NodeSampling,
        *,
        connected: list[int],
        ready: list[int],
    ) -> list[int]:
        """Return the nodes for a sum of the share of `plan`, or none if too few have budget left.

        Where devices come and go, training waits up to the link's timeout for some that have.

        Raises
        ------
        NotReady
            If the run must not begin.
        Interrupted
            If too few nodes can answer just now.
        """
        self._note_arrivals(connected)
        self._announcer.advise_again(plan, dimension, self.rounds, connected)
        deadline = time.monotonic() + (link.timeout or DEFAULT_TIMEOUT)
        search = _Search(link, message_type, plan, sampling.minimum, deadline, connected, ready)
        while not self._has_enough(search):
            if not self._await_more(search):
                return []
        drawn: set[int] = set()

        def lot(count_among: Callable[[int], int], among: Collection[int] | None) -> list[int]:
            nodes = self._draw_among(search, count_among, among)
            while not nodes and among is None and self._await_more(search):
                nodes = self._draw_among(search, count_among, among)
            drawn.update(nodes)
            return nodes

        chosen = sampling.choose(lot)
        by_hand = set(chosen) - drawn
        if by_hand:
            lot(lambda nodes: nodes, by_hand)
        nodes = [node for node in chosen if node in drawn]
        if len(nodes) < len(chosen):
            log_once("Some nodes that the strategy has chosen cannot report, and are left out.")
        if not nodes:
            return []
        if plan.is_secure:
            self._check_members(plan, len(nodes))
        self.drew_all = self.drew_all and len(nodes) == len(drawn)
        self._note_real_devices(plan, nodes)
        self._announcer.announce(link, plan, dimension, self.rounds, search.connected, nodes)
        return nodes

    def _draw_among(
        self, search: _Search, count_among: Callable[[int], int], among: Collection[int] | None
    ) -> list[int]:
        """Draw from the nodes that are there, or return none if too few have budget left."""
        plan = search.plan
        eligible = self._with_budget(plan, search.ready)
        minimum = self._minimum(search)
        if len(eligible) < minimum:
            return []
        if plan.is_secure:
            eligible = self._registry.members_among(eligible, takes_chances=plan.share == TRAINING)
        candidates = eligible if among is None else list(set(among).intersection(eligible))
        if among is not None and not candidates:
            return []
        count = max(count_among(len(search.connected if among is None else among)), 1)
        if plan.is_secure:
            count = self._member_count(plan, count, len(candidates))

        needed = min(minimum, len(candidates))
        nodes = self._readiness.draw(
            search.link, search.message_type, plan.share, candidates, count=count, minimum=needed
        )
        self.drew_all = len(nodes) == self._registry.count_not_refusing(eligible)
        if len(nodes) < min(minimum, count):  # The hellos may have shown that too few have budget.
            search.ready = [node for node in search.ready if node not in self._registry.refusing]
            if not self._has_enough(search):
                return []
        return nodes

    def _has_enough(self, search: _Search) -> bool:
        return len(self._with_budget(search.plan, search.ready)) >= self._minimum(search)

    def _with_budget(self, plan: Plan, nodes: list[int]) -> list[int]:
        affords = self._spending.who_affords(plan.share)
        return [node for node in nodes if affords(self._registry.name(node))]

    def _minimum(self, search: _Search) -> int:
        """Return how many nodes a sum needs.

        Nodes that are left out for a fault of their own do not end the run for the others. A
        device without budget does not count as such where fresh ones will come.
        """
        left_out = len(self._spending.unprotected) + len(search.connected) - len(search.ready)
        if self._expects_devices(search.link, search.plan):
            failures = self._registry.refusing.values()
            left_out -= sum(failure.code == RefusalCode.OUT_OF_BUDGET for failure in failures)
        return max(search.minimum - max(left_out, 0), 1)

    # Devices that come and go.

    def _note_arrivals(self, connected: list[int]) -> None:
        self._first_connected = self._first_connected or set(connected)
        if not self._first_connected.issuperset(connected):
            self._registry.expects_devices = True

    def _note_real_devices(self, plan: Plan, nodes: list[int]) -> None:
        """Count on further nodes if real ones run a plan that has more rounds than reports."""
        training = plan.shares.get(TRAINING)
        counts_on_more = training is not None and training.reports < (self.rounds or 0)
        if counts_on_more and self._registry.profile(nodes[0]).get("limited"):
            self._registry.expects_devices = True

    def _expects_devices(self, link: Link, plan: Plan) -> bool:
        """Return whether to wait for devices. Other runs would only idle until the timeout."""
        return plan.share == TRAINING and may_grow(link, plan) and self._registry.expects_devices

    def _await_more(self, search: _Search) -> bool:
        """Bring the search up to date once devices have come, or log its end and return False."""
        share = search.plan.share
        if self._await_devices(search):
            search.connected, search.ready = self._readiness.find_nodes(
                search.link, search.message_type, share, search.minimum
            )
            return True
        logger.warning(
            "flwr-mvu: %d of %d connected nodes have budget left, and the %s needs %d.",
            len(self._with_budget(search.plan, search.ready)),
            len(search.connected),
            share,
            self._minimum(search),
        )
        return False

    def _await_devices(self, search: _Search) -> bool:
        """Wait for enough devices that may have budget left, and return whether they have come."""
        seconds = search.deadline - time.monotonic()
        if seconds <= 0 or not self._expects_devices(search.link, search.plan):
            return False
        unready = set(search.connected) - set(search.ready)
        registry = self._registry
        affords = self._spending.who_affords(search.plan.share)

        def may_have_budget(node: int) -> bool:
            is_left_out = node in unready or node in registry.refusing
            return not is_left_out and affords(registry.name(node))

        needed = max(search.minimum, 1)
        connected = wait_at_most(search.link, needed, seconds, may_have_budget)
        return sum(map(may_have_budget, connected)) >= needed

    def _member_count(self, plan: Plan, wanted: int, eligible: int) -> int:
        """Return the size of a secure sum, which needs more members than may collude."""
        if wanted > MAX_MEMBERS:
            log_once(f"A secure sum has at most {MAX_MEMBERS:,} members, drawn by lot.")
        count = max(wanted, plan.secure_sum.colluders + 1)
        count = min(count, MAX_MEMBERS, eligible)
        self._check_members(plan, count)
        return count

    def _check_members(self, plan: Plan, count: int) -> None:
        try:
            plan.secure_sum.among(count)
        except ValueError as error:
            raise Interrupted(f"flwr-mvu: {error} {self._registry.causes()}".strip()) from None

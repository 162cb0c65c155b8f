"""Finding the nodes that can take part, and whether the whole plan fits, before any spends.

There are two ways. Silos and the members of a secure sum are few, so all are greeted, and asked
about the whole plan. Devices are many, so only those that are drawn are, and about one report.
"""

import random
import time
from collections.abc import Callable, Collection

from flwr_mvu.accounting.spend import EXAMPLE, PERSON, TRAINING
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.log import log_once, logger
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ASKS_IF_READY, Request

TRIES = 3
"""How often the server sends a hello or a request before it gives up."""
RESTART_SECONDS = 300.0
"""So long is a node awaited that has gone away, where to go on without it would cost a sum."""
RECONNECT_SECONDS = 30.0
"""So long does a resumed run give its nodes to find the server again."""


class Interrupted(RuntimeError):
    """Too few nodes can answer just now. A run with a checkpoint can go on later."""


class NotReady(RuntimeError):
    """The run stops before it has begun: a node refuses it, or it cannot learn.

    `is_out_of_budget` says whether some node has refused for its budget.
    """

    def __init__(self, text: str, *, is_out_of_budget: bool = False) -> None:
        super().__init__(text)
        self.is_out_of_budget = is_out_of_budget


class Readiness:
    """Decides which nodes a sum may go to, and whether they are enough.

    Attributes
    ----------
    min_nodes : int
        How many nodes must be connected. Silos must also be ready in that number at the start.
    needs_all : bool
        Whether every sum needs `min_nodes` ready nodes, and not only the first.
    rounds_left : int or None
        The rounds of training that are still to come, if that is known.
    has_begun : bool
        Whether enough nodes have been ready once. From then on a refusal does not stop the run.
    """

    def __init__(self, journal: Journal) -> None:
        self.min_nodes = 1
        self.needs_all = False
        self.rounds_left: int | None = None
        self.has_begun = False
        self._journal = journal
        self._spending = journal.spending
        self._registry = journal.registry

    def find_nodes(
        self, link: Link, message_type: str, share: str, minimum: int
    ) -> tuple[list[int], list[int]]:
        """Return the connected nodes, and those of them that may take part.

        Raises
        ------
        NotReady
            If a node refuses at the start, and the run has questions or is too small without it.
            A node that has not approved the run counts only for the latter.
        Interrupted
            If too few nodes connect or answer in time.
        """
        needed = max(self.min_nodes, minimum, 1)
        needed_ready = 1 if self.has_begun and not self.needs_all else needed
        if self._counts_on_each_node:
            self._await_known_nodes(link, message_type)
        for attempt in range(TRIES):
            connected = link.wait(needed)
            answered = len(connected)
            if answered < needed:
                break
            if attempt == 0:
                self._registry.forgive(connected)
            if not self._greets_all:
                return connected, self._not_refusing(link, message_type, connected)
            ready = self._greet_all(link, message_type, share, connected, needed)
            answered = len(ready)
            if answered >= needed_ready:
                self.has_begun = True
                self._registry.note_taking_part(ready)
                return connected, ready
        raise Interrupted(
            f"flwr-mvu: only {answered} of {needed} nodes answered in time. Nothing is lost. "
            f"Start the others, or ask for fewer. {self._registry.causes()}".strip()
        )

    def await_restarts(self, link: Link, message_type: str, answer: Answer) -> list[int]:
        """Give the nodes that an open sum cannot do without the time to restart.

        Return the nodes that are connected then. A new id has been greeted, and so has the name
        that goes with its ledger.
        """
        has_missed_its_last = self._registry.reliability.has_missed_its_last
        silent = [
            name
            for name, report in answer.pending.items()
            if report.token and not report.error and not has_missed_its_last(name)
        ]
        is_lost_anyway = self._spending.plan.is_secure and any(
            not report.token or (report.error and refusals.will_repeat(report.error))
            for report in answer.pending.values()
        )
        if is_lost_anyway or not self._counts_on_each_node:
            return link.wait(0)
        return self._await_names(link, message_type, silent)

    def draw(
        self,
        link: Link,
        message_type: str,
        share: str,
        eligible: list[int],
        *,
        count: int,
        minimum: int,
    ) -> list[int]:
        """Draw up to `count` nodes that have shown the mod, and can afford a report of the share.

        Raises
        ------
        NotReady
            If at the start so many refuse that fewer than `minimum` are left.
        Interrupted
            If none of those that are drawn answers its hello.
        """
        if self._greets_all:
            return random.sample(eligible, min(count, len(eligible)))
        for _ in range(TRIES):
            willing = self._draw_willing(link, message_type, share, eligible, count)
            are_too_few = len(willing) < min(minimum, count)
            if are_too_few and not self.has_begun and self._spending.is_unspent:
                raise self._not_ready()
            self._name_those_left_out()
            drawn = [node for node in willing if self._registry.profile(node)]
            if drawn or not willing:
                self.has_begun = True
                return drawn
        raise Interrupted(f"flwr-mvu: none of {len(willing)} nodes answered in time.")

    def with_the_mod(self, link: Link, message_type: str, nodes: list[int]) -> list[int]:
        """Return those of the nodes that show the mod, whatever their budget."""
        self._registry.verify(link, message_type, nodes, self._hello({}))
        self._name_those_left_out()
        return [node for node in nodes if self._registry.profile(node)]

    @property
    def _greets_all(self) -> bool:
        are_few = self._spending.plan.is_secure or self._is_for_silos
        return self._registry.repeats_requests and are_few

    @property
    def _is_for_silos(self) -> bool:
        plan = self._spending.plan
        return plan.split is not None and plan.unit in (EXAMPLE, PERSON)

    @property
    def _counts_on_each_node(self) -> bool:
        return self._greets_all and (self._spending.plan.is_secure or self.needs_all)

    def _await_known_nodes(self, link: Link, message_type: str) -> None:
        """Before a sum, wait for the run's nodes that are away. Each is awaited once.

        Devices come and go, so they are awaited only if the others are too few for a secure sum.
        """
        registry = self._registry
        if not self.has_begun:
            wait_at_most(link, len(registry.first_nodes), RECONNECT_SECONDS)
            return
        connected = link.wait(0)
        present = registry.ready.keys() & connected
        plan = self._spending.plan
        if self._is_for_silos or self.needs_all or len(present) <= plan.secure_sum.colluders:
            with_ledger = set(filter(registry.names.token, map(registry.name, registry.ready)))
            connected = self._await_names(link, message_type, with_ledger)
        registry.forget_absent(connected)

    def _await_names(self, link: Link, message_type: str, names: Collection[str]) -> list[int]:
        """Return the connected nodes, once each name has an id among them or the time is up."""
        deadline = time.monotonic() + min(link.timeout or RESTART_SECONDS, RESTART_SECONDS)
        connected = link.wait(0)
        while True:
            absent = self._absent(link, message_type, names, connected)
            seconds_left = deadline - time.monotonic()
            if not absent or seconds_left <= 0:
                return connected
            logger.info(
                "flwr-mvu: node %s has gone away. The run waits up to %.0f s for it to restart.",
                ", ".join(absent[:MAX_NAMED_NODES]),
                seconds_left,
            )
            before = set(connected)
            connected = wait_at_most(link, len(before) + 1, seconds_left)
            if before.issuperset(connected):
                return connected

    def _absent(
        self, link: Link, message_type: str, names: Collection[str], connected: list[int]
    ) -> list[str]:
        """Return the names that no connected node has. A new id is greeted to find out."""
        registry = self._registry
        if set(names) - set(map(registry.name, connected)):
            known = registry.ready.keys() | registry.refusing.keys()
            self._greet(link, message_type, [node for node in connected if node not in known])
        return sorted(set(names) - set(map(registry.name, connected)))

    def _greet(self, link: Link, message_type: str, nodes: list[int], needed: int = 0) -> None:
        if nodes:
            self._journal.save()  # A run that dies from here on finds its reservation again.
            hello = self._hello(self._planned_reports())
            self._registry.greet(link, message_type, nodes, hello, needed=needed)

    def _not_refusing(self, link: Link, message_type: str, connected: list[int]) -> list[int]:
        """Return the nodes that may be drawn, of which most have not been greeted yet."""
        registry = self._registry
        if not self.has_begun:
            self._find_awaited_nodes(link, message_type, connected)
        return [node for node in connected if node not in registry.refusing]

    def _find_awaited_nodes(self, link: Link, message_type: str, connected: list[int]) -> None:
        """Greet the new ids if a sum that was cut short lacks a node, which one of them may be."""
        registry = self._registry
        awaited = {
            name
            for answer in self._journal.answers.values()
            for name, report in answer.pending.items()
            if report.token
        }
        if awaited - set(map(registry.name, connected)):
            new = [node for node in connected if not registry.names.token(registry.name(node))]
            registry.verify(link, message_type, new, self._hello({}))

    def _greet_all(
        self, link: Link, message_type: str, share: str, connected: list[int], needed: int
    ) -> list[int]:
        """Ask each new node about the whole plan, and return all that are ready."""
        registry = self._registry
        plan = self._spending.plan
        is_start = not self.has_begun
        to_greet = [node for node in connected if node not in registry.refusing]
        # A dead member would waste a question's one secure sum, so all are greeted before that.
        if share == TRAINING or not plan.is_secure:
            to_greet = [node for node in to_greet if node not in registry.ready]
        self._greet(link, message_type, to_greet, needed if is_start and plan.has_questions else 0)

        ready = [node for node in connected if node in registry.ready]
        are_too_few = bool(registry.refusing) and len(ready) < needed
        if is_start and (are_too_few or (plan.has_questions and registry.has_objections)):
            raise self._not_ready()
        self._name_those_left_out()
        return ready

    def _draw_willing(
        self, link: Link, message_type: str, share: str, eligible: list[int], count: int
    ) -> list[int]:
        """Return `count` nodes by lot, as far as there are so many that do not refuse a hello."""
        registry = self._registry
        hello = self._hello({share: 1})
        affords = self._spending.who_affords(share)
        shuffled = random.sample(eligible, len(eligible))
        willing: list[int] = []
        tried = 0
        while len(willing) < count and tried < len(shuffled):
            # The groups grow with the refusals, so that a run that all refuse takes few exchanges.
            size = max(count - len(willing), tried - len(willing))
            group = shuffled[tried : tried + size]
            for node, failure in registry.verify(link, message_type, group, hello).items():
                if refusals.is_out_of_budget(failure.error):
                    spent = refusals.spend_in(failure.error)
                    self._spending.note_out_of_budget(registry.name(node), spent)
            # A hello may have shown a new id to be a node that has had all its reports.
            greeted = [node for node in group if node not in registry.refusing]
            willing += [node for node in greeted if affords(registry.name(node))]
            tried += len(group)
        return willing[:count]

    def _not_ready(self) -> NotReady:
        errors = [failure.error for failure in self._registry.refusing.values()]
        return NotReady(
            "flwr-mvu: nothing was trained: not every site is ready, so nothing was spent. "
            f"{self._registry.causes()}",
            is_out_of_budget=any(map(refusals.is_out_of_budget, errors)),
        )

    def _name_those_left_out(self) -> None:
        if self._registry.refusing:
            log_once(f"These are left out, and spend nothing. {self._registry.causes()}")

    def _planned_reports(self) -> dict[str, int]:
        """Return the reports of each share that the run still plans for a node."""
        spending = self._spending
        planned = {share: spending.reports_left(share) for share in spending.plan.shares}
        if self.rounds_left is not None and TRAINING in planned:
            planned[TRAINING] = max(min(planned[TRAINING], self.rounds_left), 0)
        return planned

    def _hello(self, reports: dict[str, int]) -> Request:
        """Return the hello that asks whether so many reports of each share fit."""
        spending = self._spending
        run = self._registry.run
        hello = Request(hello=ASKS_IF_READY, plan=reports, run=run, counted=spending.counted())
        if not spending.training:
            return hello
        model = {
            "dimension": spending.training.scheme.dimension,
            "signature": spending.plan.signature,
        }
        return hello.model_copy(update=model)


def wait_at_most(
    link: Link, needed: int, seconds: float, wanted: Callable[[int], bool] | None = None
) -> list[int]:
    """Return the connected nodes, once `needed` of them are `wanted` or the time is up."""
    timeout = link.timeout
    link.timeout = min(timeout or seconds, seconds)
    try:
        return link.wait(needed, wanted)
    except RuntimeError:  # A LocalGrid says that no more will come.
        return link.wait(0)
    finally:
        link.timeout = timeout

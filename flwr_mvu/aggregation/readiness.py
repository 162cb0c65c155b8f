"""Finding the nodes that can take part, and whether the whole plan fits, before any spends.

There are two ways. Silos and the members of a secure sum are few, so all are greeted, and asked
about the whole plan. Devices are many, so only those that are drawn are, and about one report.
"""

import random

from flwr_mvu.accounting.spend import EXAMPLE, PERSON, TRAINING
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.log import log_once
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ASKS_IF_READY, Request

TRIES = 3
"""How often the server sends a hello or a request before it gives up."""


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
        Interrupted
            If too few nodes connect or answer in time.
        """
        needed = max(self.min_nodes, minimum, 1)
        needed_ready = 1 if self.has_begun and not self.needs_all else needed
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
                self._registry.note_first_nodes(ready)
                return connected, ready
        raise Interrupted(
            f"flwr-mvu: only {answered} of {needed} nodes answered in time. Nothing is lost. "
            f"Start the others, or ask for fewer. {self._registry.causes()}".strip()
        )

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
        plan = self._spending.plan
        is_for_silos = plan.split is not None and plan.unit in (EXAMPLE, PERSON)
        return bool(self._registry.run) and (plan.is_secure or is_for_silos)

    def _not_refusing(self, link: Link, message_type: str, connected: list[int]) -> list[int]:
        """Return the nodes that may be drawn, of which most have not been greeted yet."""
        registry = self._registry
        if not self.has_begun and registry.run:
            registry.recognise(link, message_type, connected)
        return [node for node in connected if node not in registry.refusing]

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
        if to_greet:
            self._journal.save()  # A run that dies from here on finds its reservation again.
            hello = self._hello(self._planned_reports())
            needs_all = is_start and plan.has_questions
            registry.greet(link, message_type, to_greet, hello, needs_all=needs_all)

        ready = [node for node in connected if node in registry.ready]
        if is_start and registry.refusing and (plan.has_questions or len(ready) < needed):
            raise self._not_ready()
        self._name_those_left_out()
        return ready

    def _draw_willing(
        self, link: Link, message_type: str, share: str, eligible: list[int], count: int
    ) -> list[int]:
        """Return `count` nodes by lot, as far as there are so many that do not refuse a hello."""
        registry = self._registry
        hello = self._hello({share: 1})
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
            willing += [node for node in group if node not in registry.refusing]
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
        hello = Request(hello=ASKS_IF_READY, plan=reports, run=self._registry.run)
        if not spending.training:
            return hello
        model = {
            "dimension": spending.training.scheme.dimension,
            "signature": spending.plan.signature,
        }
        return hello.model_copy(update=model)

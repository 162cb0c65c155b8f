"""Finding the nodes that can take part, and whether the whole plan fits, before any spends."""

import random
from dataclasses import dataclass

from flwr_mvu.accounting.spend import EXAMPLE, PERSON, TRAINING
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.log import log_once
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request

TRIES = 3


class Interrupted(RuntimeError):
    """Too few nodes can answer just now. A run with a checkpoint can go on later."""


class NotReady(RuntimeError):
    """The run stops before it has begun: a site refuses it, or it cannot learn."""


@dataclass
class Readiness:
    journal: Journal
    min_nodes: int = 1
    needs_all: bool = False
    """Whether every sum needs `min_nodes` nodes, and not only the first."""
    rounds_left: int | None = None
    has_passed: bool = False

    def nodes(self, link: Link, kind: str, share: str, minimum: int) -> tuple[list[int], list[int]]:
        """Return the connected nodes, and those of them that may take part.

        Silos and the members of a secure sum are asked first. At the start, one that refuses stops
        a run that has questions. Any other run leaves it out, if it has enough without it.
        """
        plan, sites, needed = self.journal.spending.plan, self.journal.sites, self.min_nodes
        needed, is_first = max(needed, minimum, 1), not self.has_passed
        for attempt in range(TRIES):
            if len(ready := (connected := link.wait(needed))) < needed:
                break
            if not attempt:
                sites.forgive(connected)
            if not self._greets_all:
                if is_first and sites.run:
                    sites.recognise(link, kind, connected)
                return connected, [node for node in connected if node not in sites.refusing]
            known = () if plan.is_secure and share != TRAINING else sites.ready  # It may have died.
            if new := [n for n in connected if n not in known and n not in sites.refusing]:
                self.journal.save()  # A run that dies from here on finds its reservation again.
                hello = self._hello(self._planned())
                sites.greet(link, kind, new, hello, is_first and plan.has_questions)
            ready = [node for node in connected if node in sites.ready]
            if is_first and sites.refusing and (plan.has_questions or len(ready) < needed):
                raise self._not_ready()
            self._name_those_left_out()
            if len(ready) >= (needed if is_first or self.needs_all else 1):
                self.has_passed, sites.first = True, sites.first or sites.describe(ready)
                return connected, ready
        raise Interrupted(
            f"flwr-mvu: only {len(ready)} of {needed} nodes answered in time. Nothing is lost. "
            f"Start the others, or ask for fewer. {sites.causes()}".strip()
        )

    def draw(
        self, link: Link, kind: str, share: str, eligible: list[int], count: int, least: int
    ) -> list[int]:
        """Draw up to `count` nodes that have shown the mod, and can afford a report of the share.

        Of many devices only those that are drawn are greeted. Others take the place of those that
        refuse. At the start, the run stops if that leaves fewer than `least`.
        """
        if self._greets_all:
            return random.sample(eligible, min(count, len(eligible)))
        spending, sites = self.journal.spending, self.journal.sites
        for _ in range(TRIES):
            willing = self._willing(link, kind, share, eligible, count)
            if len(willing) < min(least, count) and not self.has_passed and spending.is_unspent:
                raise self._not_ready()
            self._name_those_left_out()
            drawn = [node for node in willing if sites.said(node)]
            if drawn or not willing:
                self.has_passed = True
                return drawn
        raise Interrupted(f"flwr-mvu: none of {len(willing)} nodes answered in time.")

    def with_the_mod(self, link: Link, kind: str, nodes: list[int]) -> list[int]:
        """Return those that have shown the mod, for a message that costs nothing."""
        sites = self.journal.sites
        sites.verify(link, kind, nodes, self._hello({}))
        self._name_those_left_out()
        return [node for node in nodes if sites.said(node)]

    @property
    def _greets_all(self) -> bool:
        plan = self.journal.spending.plan
        is_for_silos = plan.split is not None and plan.unit in (EXAMPLE, PERSON)
        return bool(self.journal.sites.run) and (plan.is_secure or is_for_silos)

    def _willing(
        self, link: Link, kind: str, share: str, eligible: list[int], count: int
    ) -> list[int]:
        """Return `count` nodes by lot, as far as there are so many that do not refuse a hello."""
        spending, sites = self.journal.spending, self.journal.sites
        hello = self._hello({share: 1}).model_copy(update={"reads_spend": 1})
        lot = random.sample(eligible, len(eligible))
        willing: list[int] = []
        tried = 0
        while len(willing) < count and tried < len(lot):
            # The turns grow, so that a run that all refuse takes few exchanges.
            turn = lot[tried : tried + max(count - len(willing), tried - len(willing))]
            for node, error in sites.verify(link, kind, turn, hello).items():
                if refusals.is_out_of_budget(error):
                    spending.hear_refusal(sites.name(node), refusals.spend_in(error))
            willing += [node for node in turn if node not in sites.refusing]
            tried += len(turn)
        return willing[:count]

    def _not_ready(self) -> NotReady:
        return NotReady(
            "flwr-mvu: nothing was trained: not every site is ready, so nothing was spent. "
            f"{self.journal.sites.causes()}"
        )

    def _name_those_left_out(self) -> None:
        if (sites := self.journal.sites).refusing:
            log_once(f"These are left out, and spend nothing. {sites.causes()}")

    def _planned(self) -> dict[str, int]:
        """Return the reports of each share that the run still plans for a node."""
        spending = self.journal.spending
        wanted = {name: spending.left(name) for name in spending.plan.shares}
        if self.rounds_left is not None and TRAINING in wanted:
            wanted[TRAINING] = max(min(wanted[TRAINING], self.rounds_left), 0)
        return wanted

    def _hello(self, wanted: dict[str, int]) -> Request:
        """Return the question whether so many reports of each share fit."""
        spending = self.journal.spending
        hello = Request(hello=1, plan=wanted, run=self.journal.sites.run)
        if not spending.training:
            return hello
        size, signature = spending.training.scheme.dimension, spending.plan.signature
        return hello.model_copy(update={"dimension": size, "signature": signature})

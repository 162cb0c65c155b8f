"""Finding the nodes that can take part, and whether the whole plan fits, before any spends."""

from dataclasses import dataclass

from flwr_mvu.accounting.spend import EXAMPLE, PERSON, TRAINING
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.log import log_once
from flwr_mvu.protocol.messages import Request

TRIES = 3


class Interrupted(RuntimeError):
    """Too few nodes can answer just now. A run with a checkpoint can go on later."""


class NotReady(RuntimeError):
    """A site refuses the run before it has begun."""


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
        is_greeted = plan.is_secure or (plan.split and plan.unit in (EXAMPLE, PERSON))
        for _ in range(TRIES):
            if len(ready := (connected := link.wait(needed))) < needed:
                break
            if not (sites.run and is_greeted):
                if is_first and sites.run:
                    sites.recognise(link, kind, connected)
                self.has_passed = True
                return connected, connected
            sites.refusing = {n: sites.refusing[n] for n in sites.refusing.keys() & {*connected}}
            known = () if plan.is_secure and share != TRAINING else sites.ready  # It may have died.
            if new := [n for n in connected if n not in known and n not in sites.refusing]:
                self.journal.save()  # A run that dies from here on finds its reservation again.
                sites.greet(link, kind, new, self._hello(), is_first and plan.has_questions)
            ready = [node for node in connected if node in sites.ready]
            if is_first and sites.refusing and (plan.has_questions or len(ready) < needed):
                raise NotReady(
                    f"flwr-mvu: not every site is ready, so nothing was spent. {sites.causes()}"
                )
            if sites.refusing:
                log_once(f"These are left out, and spend nothing. {sites.causes()}")
            if len(ready) >= (needed if is_first or self.needs_all else 1):
                self.has_passed, sites.first = True, sites.first or sites.describe(ready)
                return connected, ready
        raise Interrupted(
            f"flwr-mvu: only {len(ready)} of {needed} nodes answered in time. Nothing is lost. "
            f"Start the others, or ask for fewer. {sites.causes()}".strip()
        )

    def _hello(self) -> Request:
        """Return the question whether all that is still planned fits."""
        spending = self.journal.spending
        wanted = {name: spending.left(name) for name in spending.plan.shares}
        if self.rounds_left is not None and TRAINING in wanted:
            wanted[TRAINING] = max(min(wanted[TRAINING], self.rounds_left), 0)
        hello = Request(hello=1, plan=wanted, run=self.journal.sites.run)
        if not spending.training:
            return hello
        size, signature = spending.training.scheme.dimension, spending.plan.signature
        return hello.model_copy(update={"dimension": size, "signature": signature})

"""The one way in which a server gets a sum. docs/architecture.md has the whole picture."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from flwr_mvu.accounting.spend import CLIENT, TRAINING
from flwr_mvu.aggregation.answers import Answer, Owed, answer_key
from flwr_mvu.aggregation.collector import Collector
from flwr_mvu.aggregation.forecast import forecast, log_guarantee
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link, Reply
from flwr_mvu.aggregation.readiness import TRIES, Interrupted, NotReady, Readiness
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.summed import MAX_MEMBERS, WIDE
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol.messages import EVALUATE, QUERY, TRAIN, Request
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.text import from_text, to_text
from flwr_mvu.queries.update import Arrays, Update


class Aggregator:
    """Asks nodes for sums within a plan, and stores each answer in its journal.

    `ask` is `begin`, an exchange, and `finish`. A Flower strategy does the exchange itself.
    """

    link: Link

    def __init__(self, journal: Journal) -> None:
        self.journal, self.readiness = journal, Readiness(journal)
        self.spending, self.sites, self.answers = journal.spending, journal.sites, journal.answers
        self.rounds: int | None = None
        self.allows_noisy = False
        self.sums_closed = 0
        self.asked_all = False
        """Whether the last sum went to every node that could be asked."""
        self._key, self._kind = "", QUERY
        self._arrays: Arrays | None = None
        self._collector: Collector | None = None
        self._peaks: dict[str, float] = {}
        """For each share that has been asked, what the words of its next secure sum must hold."""

    @property
    def plan(self) -> Plan:
        return self.spending.plan

    @property
    def reply_bytes(self) -> int:
        size = self._collector.answer.payload_bytes if self._collector else 1
        return size * len(self.plan.devices_in(0))

    def ask(
        self, query: Query, share: str, name: object = None, arrays: Arrays | None = None
    ) -> Answer | None:
        """Return the noisy sum, or None if the budget has no room for it. A failure raises.

        A sum that is stored under this `name`, or else for this query, is returned at no cost.
        """
        for _ in range(TRIES):
            if (requests := self.begin(query, share, name, arrays=arrays)) is None:
                if name is not None:  # A replay must find no room here either.
                    self.answers[self._key] = Answer(share)
                return None
            answer = self.finish(self._exchange(requests))
            if answer.values is not None or not answer.asked:
                self._key = ""
                return answer if answer.asked else None
            # The others can try a lost secure sum again. Nodes without budget are not asked again.
            if not (answer.payloads or (name and answer.is_out_of_budget)):
                break
        raise RuntimeError(f"flwr-mvu: there is no sum for the {share}: {answer.cause}")

    def begin(
        self,
        query: Query,
        share: str,
        name: object,
        *,
        arrays: Arrays | None = None,
        wanted: Callable[[int], int] = int,
        minimum: int = 1,
        select: Callable[[list[int]], list[int]] = list,
    ) -> dict[int, Request] | None:
        """Open a sum or take up a stored one. Return what to send, or None if no node has room.

        Of n connected nodes `wanted(n)` are drawn, and `select` has the last word on them.
        """
        self.journal.load()
        plan, question = self.spending.plan_for(share, query.dimension), to_text(query)
        self._key, self._arrays = answer_key(share, name, question), arrays
        kinds = {Update: TRAIN, Scoring: EVALUATE}.items()
        self._kind = next((name for kind, name in kinds if isinstance(query, kind)), QUERY)
        if stored := self.answers.get(self._key):
            stored.query = query
            if stored.question and stored.question != question:
                stored.query = from_text(stored.question, self._kind != QUERY, plan.unit == CLIENT)
            if not stored.is_open:
                return {}
            if plan.is_secure and share != TRAINING and not self.readiness.needs_all:
                self.link.wait(stored.asked)
        connected, ready = self.readiness.nodes(self.link, self._kind, share, minimum)
        if (nodes := self._take_up(ready)) is not None:
            nodes = self.shown_among(nodes)
            return self._requests(select(nodes) if nodes else [])
        nodes = self._draw(plan, query, connected, ready, wanted(len(connected)), minimum)
        if not (nodes := select(nodes) if nodes else []):
            return None
        self._open(plan, query, nodes)
        return self._requests(nodes)

    def finish(self, replies: Iterable[Reply]) -> Answer:
        """Take the replies, ask again where that is free, and close the sum."""
        if not (collector := self._collector):
            stored = self.answers.get(self._key)
            return stored if stored and not stored.is_open else Answer(TRAINING)
        try:
            collector.receive(replies)
            for attempt in range(TRIES - 1):
                if nodes := self._to_ask_again(collector, attempt):
                    collector.receive(self._exchange(self._requests(nodes)))
            if self.journal.checkpoint.path and self._is_short(collector.answer):
                share, lacking = collector.answer.share, ", ".join([*collector.answer.owed][:20])
                raise Interrupted(
                    f"flwr-mvu: the {share} lacks node {lacking}: {collector.answer.cause} "
                    "Nothing is lost. Run again to go on."
                )
        except BaseException:
            with suppress(OSError):
                self.save()
            self._collector = None
            raise
        return self._close(collector)

    def shown_among(self, nodes: list[int]) -> list[int]:
        """Return those that have shown the mod, and may get the model of the open sum."""
        return self.readiness.with_the_mod(self.link, self._kind, nodes) if nodes else []

    def has(self, share: str, name: object) -> bool:
        """Tell whether this sum is stored or open."""
        return answer_key(share, name, None) in self.answers

    def forget(self) -> None:
        """Drop the last answer. The caller's next `save` must hold all that follows from it."""
        if self._key in self.answers and not self.answers[self._key].is_open:
            del self.answers[self._key]
        self._key = ""

    def save(self) -> None:
        if self._collector and self.journal.checkpoint.path:
            self._collector.pause()
        self.journal.save()

    @contextmanager
    def running(self, link: Link, ends: bool = True) -> Iterator[None]:
        """Free the nodes' reserved budget if the block fails, or if it `ends` the run."""
        self.link = link
        self.journal.load()
        try:
            yield
        except Exception:
            self._release()
            raise
        if ends:
            self._release()

    def _draw(
        self,
        plan: Plan,
        query: Query,
        connected: list[int],
        ready: list[int],
        count: int,
        least: int,
    ) -> list[int]:
        """Draw from the ready nodes that have budget left, or none if too few have."""
        spending, name, share = self.spending, self.sites.name, plan.share
        affordable = spending.affordable(share, dict.fromkeys(map(name, connected)))
        eligible = [node for node in ready if name(node) in affordable]
        least = max(least - len(spending.unprotected) - len(connected) + len(ready), 1)
        if len(eligible) < least:
            logger.warning(
                "flwr-mvu: %d of %d connected nodes have budget left, and the %s needs %d.",
                *(len(eligible), len(connected), share, least),
            )
            return []
        count = max(count, least)
        if plan.is_secure:
            eligible = self.sites.members_among(eligible, takes_chances=share == TRAINING)
            if count > MAX_MEMBERS:
                log_once(f"A secure sum has at most {MAX_MEMBERS:,} members, drawn by lot.")
            count = min(max(count, plan.secure_sum.colluders + 1), MAX_MEMBERS, len(eligible))
            try:
                plan.secure_sum.among(count)
            except ValueError as error:
                raise Interrupted(f"flwr-mvu: {error} {self.sites.causes()}".strip()) from None
        nodes = self.readiness.draw(self.link, self._kind, share, eligible, count, least)
        self.asked_all = len(nodes) == sum(node not in self.sites.refusing for node in eligible)
        if nodes and share not in self._peaks:
            log_guarantee(plan, plan.mechanism.cost(query.dimension), spending.delta)
            if share == TRAINING:
                self._forecast(plan, query.dimension, connected, nodes)
            self._peaks[share] = 0
        return nodes

    def _forecast(self, plan: Plan, dimension: int, connected: list[int], nodes: list[int]) -> None:
        """Stop a run that is too noisy to learn, if it is about to spend from real ledgers."""
        answers = [self.sites.said(node) for node in nodes]
        is_new = not self.spending.counts.passes()
        left = [each.get("left") for each in answers]
        most_left = max(left) if is_new and all(type(each) is int for each in left) else None  # type: ignore[type-var]
        present = sum(node not in self.sites.refusing for node in connected)
        noise = forecast(plan, dimension, present, len(nodes), self.rounds, most_left)
        if noise.learns:
            return
        is_costly = any(each["ledger"] and not each.get("allows_noisy") for each in answers)
        if is_costly and is_new and not self.allows_noisy:
            raise NotReady(
                "flwr-mvu: nothing was trained, as the nodes' ledgers would pay for a run that "
                f"cannot work. {noise.verdict()} To spend all the same, as on toy data, set "
                "mvu-allow-noisy = true in the run config."
            )
        logger.warning("flwr-mvu: %s", noise.verdict())

    def _open(self, plan: Plan, query: Query, nodes: list[int]) -> None:
        """Charge these nodes for a new sum."""
        sites, share, size = self.sites, plan.share, query.dimension
        request: dict[str, Any] = {"public_seed": secrets.randbits(63), "signature": plan.signature}
        request |= {"excluded": list(query.excluded) if isinstance(query, Update) else []}
        request |= {"question": to_text(query), "counted": self.spending.counted(), "members": ""}
        request |= {"share": share, "run": sites.run, "reads_spend": 1, "dimension": size}
        if isinstance(query, Update) and query.threshold:
            request["threshold"] = query.threshold
        if plan.is_secure:
            narrow = plan.secure_sum.bits_for(size, len(nodes), self._peaks[share])
            request["word_bits"] = narrow if isinstance(query, Update) else WIDE
            request["members"] = b"".join(sorted(sites.ready[n]["key"] for n in nodes)).hex()
        answer = Answer(share, request["question"], request, asked=len(nodes), query=query)
        self.answers[self._key], self._collector = answer, Collector(answer, self.spending, sites)
        batches = self.spending.charge(self._collector.report, [*map(sites.name, nodes)])
        answer.owed = {n: Owed(batch, sites.tokens.get(n, "")) for n, batch in batches.items()}

    def _close(self, collector: Collector) -> Answer:
        """Only a sum that is of use is kept."""
        collector.finish()
        self.sums_closed += 1
        self._collector, answer = None, collector.answer
        if collector.peak:
            self._peaks[answer.share] = collector.peak
        if answer.values is None:
            for key in [key for key, each in self.answers.items() if each is answer]:
                del self.answers[key]
        elif answer.payloads < answer.asked and answer.share != TRAINING:
            logger.warning(
                "flwr-mvu: only %d of %d nodes are in this %s: %s",
                *(answer.payloads, answer.asked, answer.share, answer.cause),
            )
        self.save()
        return answer

    def _take_up(self, ready: list[int]) -> list[int] | None:
        """Return whom to ask for a sum that was cut short. Close any that cannot be finished."""
        for key, answer in [pair for pair in self.answers.items() if pair[1].is_open]:
            if not (self._collector and self._collector.answer is answer):
                self._collector = Collector(answer, self.spending, self.sites)
            here = {name: self.sites.tokens.get(name) for name in map(self.sites.name, ready)}
            for name, owed in answer.owed.items():
                owed.token = owed.token if here.get(name) == owed.token else ""
            nodes, is_secure = self._collector.repeatable(ready), self.plan.is_secure
            is_of_use = len(nodes) == len(answer.owed) if is_secure else nodes or answer.payloads
            if key == self._key and is_of_use:
                return nodes
            logger.warning("flwr-mvu: a sum that was cut short is lost, and stays spent.")
            del self.answers[key]
            self._close(self._collector)
        return None

    def _requests(self, nodes: list[int]) -> dict[int, Request]:
        """The spend is on disk before any of them is sent."""
        requests = self._collector.requests(nodes) if self._collector else {}
        self.save()
        return requests

    def _exchange(self, requests: dict[int, Request]) -> Iterable[Reply]:
        return self.link.exchange(self._kind, requests, self._arrays, self.reply_bytes, self.save)

    def _to_ask_again(self, collector: Collector, attempt: int) -> list[int]:
        """A sum that can do without them asks once more, and only nodes that are usually there."""
        answer, sites = collector.answer, self.sites
        is_short = self._is_short(answer)
        if not any(each.token for each in answer.owed.values()) or (attempt and not is_short):
            return []
        connected = self.link.wait(self._needed(answer) if is_short else 0)
        nodes = collector.repeatable(node for node in connected if node in collector.asked)
        return [node for node in nodes if is_short or not sites.failures[sites.name(node)]]

    def _needed(self, answer: Answer) -> int:
        if self.plan.is_secure and answer.share != TRAINING:
            return answer.asked
        return min(self.readiness.min_nodes, answer.asked) if self.readiness.needs_all else 1

    def _is_short(self, answer: Answer) -> bool:
        """Tell whether to close the sum now would waste a spend that patience can save."""
        tokens = [each.token for each in answer.owed.values()]
        can_grow = all(tokens) if self.plan.is_secure else any(tokens)
        has_spent = answer.payloads or any(each.may_be_spent for each in answer.owed.values())
        return bool(can_grow and has_spent and answer.payloads < self._needed(answer))

    def _release(self) -> None:
        self.readiness.has_passed = False
        with suppress(Exception):  # A reservation also lapses by itself.
            self.sites.release(self.link, self._kind)

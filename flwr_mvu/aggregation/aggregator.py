"""The one way in which a server gets a sum. docs/architecture.md has the whole picture.

For each sum the aggregator returns the stored answer if it has one. Otherwise it finds nodes that
are ready, charges them, saves the checkpoint, and hands out the requests. It then tallies the
replies, asks again where a ledger makes that free, and stores the answer.
"""

import secrets
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from flwr_mvu.accounting.spend import CLIENT, TRAINING
from flwr_mvu.aggregation.answers import Answer, PendingReport, answer_key
from flwr_mvu.aggregation.collector import Collector
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link, Reply
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.aggregation.readiness import TRIES, Interrupted, Readiness
from flwr_mvu.aggregation.sampling import EVERY_NODE, NodeSampler, NodeSampling
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.secure_sum import WIDE_BITS
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol.messages import EVALUATE, QUERY, TRAIN, Request
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.queries.update import Arrays, Update

_SEED_BITS = 63
_FEW_PENDING = 1024


class Aggregator:
    """Asks nodes for sums within a plan, one at a time, and stores each answer in its journal.

    `ask` is `begin`, an exchange of messages, and `finish`. A Flower strategy has Flower do the
    exchange, and so uses the two halves.

    Parameters
    ----------
    journal : Journal
        The state of the run.
    allows_noisy : bool
        Whether ledgers may pay for training that is too noisy to learn.

    Attributes
    ----------
    link : Link
        The way to the nodes. Set it before the first sum.
    sums_closed : int
        How many sums this object has closed. Stored answers do not count.
    """

    link: Link

    def __init__(self, journal: Journal, *, allows_noisy: bool = False) -> None:
        self.readiness = Readiness(journal)
        self.sampler = NodeSampler(journal, self.readiness, allows_noisy=allows_noisy)
        self.sums_closed = 0
        self._journal = journal
        self._spending = journal.spending
        self._registry = journal.registry
        self._answers = journal.answers
        self._peaks: dict[str, tuple[float, int]] = {}
        """For each share, what the words of its next secure sum must hold, and for how many."""
        # The current sum.
        self._key = ""
        self._message_type = QUERY
        self._arrays: Arrays | None = None
        self._sampling = EVERY_NODE
        self._collector: Collector | None = None
        self._pending_at_last_save = 0

    @property
    def reply_bytes(self) -> int:
        """The size of the payloads in one reply to the current sum."""
        payload_bytes = self._collector.answer.payload_bytes if self._collector else 1
        return payload_bytes * len(self._spending.plan.devices_in(0))

    def ask(
        self, query: Query, share: str, name: object = None, arrays: Arrays | None = None
    ) -> Answer | None:
        """Return the noisy sum over all nodes, or None if the budget has no room for it.

        Parameters
        ----------
        query : Query
            The vector that each unit adds.
        share : str
            The share of the budget that pays.
        name : optional
            What tells this sum from the share's others, such as a round's number. A sum that is
            stored under this name, or without one for this query, is returned at no cost.
        arrays : dict, optional
            The model that goes with the request.

        Raises
        ------
        RuntimeError
            If the nodes were asked and there is no sum.
        """
        for _ in range(TRIES):
            requests = self.begin(query, share, name, arrays=arrays)
            if requests is None:
                if name is not None:  # A replay must find no room here either.
                    self._answers[self._key] = Answer(share)
                return None
            answer = self.finish(self._exchange(requests))
            if answer.values is not None or not answer.asked:
                self._key = ""
                return answer if answer.asked else None
            # The others can try a lost secure sum again. Nodes without budget are not asked again.
            is_worth_another_try = answer.payloads or (name and answer.is_out_of_budget)
            if not is_worth_another_try:
                break
        raise RuntimeError(f"flwr-mvu: there is no sum for the {share}: {answer.cause}")

    def begin(
        self,
        query: Query,
        share: str,
        name: object,
        *,
        arrays: Arrays | None = None,
        sampling: NodeSampling = EVERY_NODE,
        longest: float | None = None,
    ) -> dict[int, Request] | None:
        """Open a sum, or take up a stored one. The first arguments are those of `ask`.

        Silos shorten their sums to `longest` clip norms, and a longer one is dropped.

        Returns
        -------
        dict or None
            The request for each node, whose spend is already in the checkpoint. It is empty if the
            answer is stored, and None if too few nodes have budget left.
        """
        self._journal.load()
        plan = self._spending.plan_for(share, query.dimension)
        question = to_text(query)
        self._key = answer_key(share, name, question)
        self._message_type = _message_type_of(query)
        self._arrays = arrays
        self._sampling = sampling

        stored = self._answers.get(self._key)
        if stored:
            stored.query = query
            if stored.question and stored.question != question:
                counts_itself = plan.unit == CLIENT
                stored.query = read_query(
                    stored.question, [type(query)], counts_itself=counts_itself
                )
            if not stored.is_open:
                return {}
            if plan.is_secure and share != TRAINING and not self.readiness.needs_all:
                self.link.wait(stored.asked)

        connected, ready = self.readiness.find_nodes(
            self.link, self._message_type, share, sampling.minimum
        )
        nodes = self._resume_open_sum(ready)
        if nodes is not None:
            return self._requests(self._with_new_drafts(nodes))

        nodes = self.sampler.draw(
            self.link,
            self._message_type,
            plan,
            query.dimension,
            sampling,
            connected=connected,
            ready=ready,
        )
        if not nodes:
            return None
        self._open(plan, query, nodes, longest)
        return self._requests(nodes)

    def finish(self, replies: Iterable[Reply]) -> Answer:
        """Take the replies, ask again where that is free, and close the sum.

        Raises
        ------
        Interrupted
            If the sum lacks reports that a resumed run can still get. It then stays open.
        """
        collector = self._collector
        if collector is None:
            stored = self._answers.get(self._key)
            return stored if stored and not stored.is_open else Answer(TRAINING)
        try:
            self._collect(collector, replies)
        except BaseException:
            with suppress(OSError):
                self.save()
            self._collector = None
            raise
        return self._close(collector)

    def has_sum(self, share: str, name: object) -> bool:
        """Return whether the sum of this name is stored or open."""
        return answer_key(share, name, None) in self._answers

    def forget(self) -> None:
        """Drop the last answer. The caller's next `save` must hold all that follows from it."""
        answer = self._answers.get(self._key)
        if answer and not answer.is_open:
            del self._answers[self._key]
        self._key = ""

    def save(self) -> None:
        """Write the checkpoint, with all that has arrived of an open sum."""
        if self._collector and self._journal.checkpoint.path:
            self._collector.store_partial_sum()
            self._pending_at_last_save = len(self._collector.answer.pending)
        self._journal.save()

    def save_between_waves(self) -> None:
        """Save what has arrived. While many reports are pending, wait until they have halved.

        A save lists them all, so one after each wave would make a large round quadratic.
        """
        pending = len(self._collector.answer.pending) if self._collector else 0
        if pending <= max(_FEW_PENDING, self._pending_at_last_save // 2):
            self.save()

    def release(self) -> None:
        """Free the budget that nodes have reserved for this run."""
        self.readiness.has_begun = False
        with suppress(Exception):  # A reservation also lapses by itself.
            self._registry.release(self.link, self._message_type)

    # Opening a sum.

    def _with_new_drafts(self, pending: list[int]) -> list[int]:
        """Return the nodes of a resumed sum that show the mod, once the strategy has drafted anew.

        They have paid already, so one that it does not choose again gets another's message.
        """
        if not pending:
            return []
        nodes = self.readiness.with_the_mod(self.link, self._message_type, pending)
        chosen = self._sampling.choose(lambda *_: nodes) if nodes else []
        if not chosen:
            return []
        for node in set(nodes).difference(chosen):
            self._sampling.hand_over(chosen[0], node)
        return nodes

    def _open(self, plan: Plan, query: Query, nodes: list[int], longest: float | None) -> None:
        """Begin a new sum, and charge these nodes for it."""
        request = self._request_fields(plan, query, nodes)
        if longest:
            request["longest"] = longest
        answer = Answer(plan.share, request["question"], request, asked=len(nodes), query=query)
        self._collector = Collector(answer, self._spending, self._registry)
        self._answers[self._key] = answer
        names = [self._registry.name(node) for node in nodes]
        for name, batch in self._spending.charge(self._collector.report, names).items():
            token = self._registry.names.token(name) if request["run"] else ""
            answer.pending[name] = PendingReport(batch, token)

    def _request_fields(self, plan: Plan, query: Query, nodes: list[int]) -> dict[str, Any]:
        """Return what every node is sent, in the form in which a checkpoint keeps it."""
        fields: dict[str, Any] = {
            "public_seed": secrets.randbits(_SEED_BITS),
            "signature": plan.signature,
            "excluded": [],
            "question": to_text(query),
            "counted": self._spending.counted(),
            "members": "",
            "share": plan.share,
            "run": self._registry.run if self._registry.repeats_requests else "",
            "dimension": query.dimension,
        }
        if isinstance(query, Update):
            fields["excluded"] = list(query.excluded)
            if query.threshold:
                fields["threshold"] = query.threshold
        if plan.is_secure:
            keys = sorted(self._registry.ready[node]["key"] for node in nodes)
            fields["members"] = b"".join(keys).hex()
            fields["word_bits"] = WIDE_BITS
            if isinstance(query, Update):  # Only a model is large enough to need narrow words.
                peak, members = self._peaks.get(plan.share, (0, len(nodes)))
                peak *= max(len(nodes) / members, 1)  # A sum grows with the members that join.
                fields["word_bits"] = plan.secure_sum.bits_for(query.dimension, len(nodes), peak)
        return fields

    def _resume_open_sum(self, ready: list[int]) -> list[int] | None:
        """Return whom to ask if the current sum was cut short and can be finished, or else None.

        Any other sum that is still open is closed.
        """
        open_sums = {key: answer for key, answer in self._answers.items() if answer.is_open}
        for key, answer in open_sums.items():
            if self._collector is None or self._collector.answer is not answer:
                self._collector = Collector(answer, self._spending, self._registry)
            self._drop_stale_tokens(answer, ready)
            nodes = self._collector.repeatable(ready)
            if self._spending.plan.is_secure:
                can_be_finished = len(nodes) == len(answer.pending)
            else:
                can_be_finished = bool(nodes or answer.payloads)
            if key == self._key and can_be_finished:
                return nodes
            logger.warning("flwr-mvu: a sum that was cut short is lost, and stays spent.")
            del self._answers[key]
            self._close(self._collector)
        return None

    def _drop_stale_tokens(self, answer: Answer, ready: list[int]) -> None:
        """Keep a pending report's token only if a ready node still has that ledger."""
        registry = self._registry
        present = {registry.name(node) for node in ready}
        for name, pending in answer.pending.items():
            if name not in present or registry.names.token(name) != pending.token:
                pending.token = ""

    def _requests(self, nodes: list[int]) -> dict[int, Request]:
        """Return the nodes' requests, once their spend is in the checkpoint."""
        requests = self._collector.requests(nodes) if self._collector else {}
        self.save()
        return requests

    def _exchange(self, requests: dict[int, Request]) -> Iterable[Reply]:
        return self.link.exchange(
            self._message_type,
            requests,
            self._arrays,
            reply_bytes=self.reply_bytes,
            between_waves=self.save_between_waves,
        )

    # Closing a sum.

    def _collect(self, collector: Collector, replies: Iterable[Reply]) -> None:
        collector.receive(replies)
        for attempt in range(TRIES - 1):
            nodes = self._to_ask_again(collector, is_first_retry=attempt == 0)
            if nodes:
                collector.receive(self._exchange(self._requests(nodes)))
        answer = collector.answer
        if self._journal.checkpoint.path and self._is_worth_waiting_for(answer):
            lacking = ", ".join(list(answer.pending)[:MAX_NAMED_NODES])
            raise Interrupted(
                f"flwr-mvu: the {answer.share} lacks node {lacking}: {answer.cause} "
                "Nothing is lost. Run again to go on."
            )

    def _to_ask_again(self, collector: Collector, *, is_first_retry: bool) -> list[int]:
        """Return the nodes that get the request once more, which their ledgers make free.

        A sum that can do without them has one retry, and only for nodes that usually answer.
        """
        answer = collector.answer
        must_wait = self._is_worth_waiting_for(answer)
        has_tokens = any(pending.token for pending in answer.pending.values())
        if not has_tokens or not (must_wait or is_first_retry):
            return []
        self.save()  # The wait may be long, and what has arrived is paid for.
        needed = self._reports_needed(answer) if must_wait else 0
        connected = self.link.wait(needed)
        if len(connected) >= needed:
            connected = self.readiness.await_restarts(self.link, self._message_type, answer)
        nodes = self._with_drafts(collector, collector.repeatable(connected))
        if must_wait:
            return nodes
        is_unreliable = self._registry.reliability.has_missed_its_last
        return [node for node in nodes if not is_unreliable(self._registry.name(node))]

    def _with_drafts(self, collector: Collector, nodes: list[int]) -> list[int]:
        """Return those of the nodes that can be asked again. One may be back under a new id.

        That gets the old id's very message, as a node that has paid for one answers no other.
        """
        registry = self._registry
        old_ids = {registry.name(node): node for node in collector.asked}
        can_be_asked = set(collector.asked)
        for node in set(nodes) - collector.asked:
            if node in registry.ready and registry.name(node) in old_ids:
                self._sampling.hand_over(old_ids[registry.name(node)], node)
                can_be_asked.add(node)
        return [node for node in nodes if node in can_be_asked]

    def _reports_needed(self, answer: Answer) -> int:
        if self._spending.plan.is_secure and answer.share != TRAINING:
            return answer.asked
        if self.readiness.needs_all:
            return min(self.readiness.min_nodes, answer.asked)
        return 1

    def _is_worth_waiting_for(self, answer: Answer) -> bool:
        """Return whether to close the sum now would waste a spend that patience can save."""
        tokens = [pending.token for pending in answer.pending.values()]
        can_grow = all(tokens) if self._spending.plan.is_secure else any(tokens)
        may_have_spent = any(pending.may_be_spent for pending in answer.pending.values())
        has_cost_something = answer.payloads > 0 or may_have_spent
        return can_grow and has_cost_something and answer.payloads < self._reports_needed(answer)

    def _close(self, collector: Collector) -> Answer:
        """Close the sum, and store its answer if it has one."""
        collector.finish()
        answer = collector.answer
        self._collector = None
        self.sums_closed += 1
        if collector.next_peak:
            self._peaks[answer.share] = (collector.next_peak, answer.asked)
        if answer.values is None:
            keys = [key for key, stored in self._answers.items() if stored is answer]
            for key in keys:
                del self._answers[key]
        elif answer.payloads < answer.asked and answer.share != TRAINING:
            logger.warning(
                "flwr-mvu: only %d of %d nodes are in this %s: %s",
                answer.payloads,
                answer.asked,
                answer.share,
                answer.cause,
            )
        self.save()
        return answer


def _message_type_of(query: Query) -> str:
    """Return Flower's type of message, which decides the handler that a node calls."""
    if isinstance(query, Update):
        return TRAIN
    if isinstance(query, Scoring):
        return EVALUATE
    return QUERY

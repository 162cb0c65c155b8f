"""One open sum: its request to each node, and the tally of their replies."""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.spend import TRAINING, Counters
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.interrupts import uninterrupted
from flwr_mvu.aggregation.link import Reply
from flwr_mvu.aggregation.names import MAX_NAMED_NODES, token_in
from flwr_mvu.aggregation.nodes import NodeRegistry
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.masking.keys import KEY_BYTES
from flwr_mvu.mechanisms.normal import LARGEST_SUM
from flwr_mvu.mechanisms.secure_sum import MaskedAverage, SumError
from flwr_mvu.mechanisms.steps.payload import PayloadError
from flwr_mvu.mechanisms.steps.screening import USUAL_EXCESS, ImplausibleError
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ANY_BATCH, Request
from flwr_mvu.protocol.refusals import RefusalCode

_HEADROOM = 1.3
"""The words of a secure sum hold this multiple of the last sum's peak."""
_HEADROOM_AFTER_OVERFLOW = 4096
_EXAMPLES_WITHOUT_TRAINING = 1000
"""So many are expected of a silo if no batch size tells. Noise may hide all of a shorter sum."""
_FINAL_REFUSALS = {
    RefusalCode.ANSWERED,
    RefusalCode.OTHER_LEDGER,
    RefusalCode.NOT_A_MEMBER,
    RefusalCode.OUT_OF_BUDGET,
}
"""After one of these, to ask again would not help."""
_NOT_ASKED = "It is a duplicate, or was not asked."
_UNUSUALLY_LONG = (
    "The sums of node {name} take over {excess} times the examples that are expected, and that any "
    "other node's take. They are kept, as it may hold so many. If not, it is faulty: disconnect it."
)


class Collector:
    """Fills in an open `Answer`, which may come from a checkpoint.

    Attributes
    ----------
    report : Entry
        What one node's report for this sum costs.
    asked : set of int
        The nodes that have been sent the request by this process.
    next_peak : float
        After a secure sum, the size that the words of the next one should hold. Otherwise 0.
    """

    def __init__(self, answer: Answer, spending: Spending, registry: NodeRegistry) -> None:
        self.answer = answer
        self.asked: set[int] = set()
        self.next_peak = 0.0
        self._spending = spending
        self._registry = registry
        self._in_flight: dict[str, bool] = {}
        """For each node whose reply is awaited: whether an earlier try may have spent."""
        self._answered: list[int] = []
        self._faulty: dict[str, int] = {}
        """The id of each node whose last reply was one that no honest node could send."""
        self._lengths: dict[str, float] = {}
        """The least length of each node's input, in clip norms."""
        self._errors_without_node = 0

        self._request = _common_request(answer)
        dimension = answer.request["dimension"]
        plan = spending.plan_for(answer.share, dimension)
        if plan.is_secure:
            members = len(self._request.members) // KEY_BYTES
            plan = replace(plan, mechanism=plan.secure_sum.among(members, self._request.word_bits))
        self._plan = plan
        self.report = plan.entry(dimension)

        is_sum = plan.mechanism.adjacency == ADD_REMOVE
        longest = self._request.longest or (LARGEST_SUM if is_sum else 1)
        self._average = plan.mechanism.average(dimension, self._request.public_seed, longest)
        if answer.values is not None:
            self._average.resume(answer.values, answer.payloads)
        answer.payload_bytes = plan.mechanism.payload_bytes(dimension=dimension)
        answer.variance = plan.mechanism.expected_error(dimension=dimension) / dimension

    def requests(self, nodes: Iterable[int]) -> dict[int, Request]:
        """Return a request for each of the nodes whose report is pending.

        From this moment such a node may have spent, unless it says otherwise.
        """
        requests = {}
        for node in nodes:
            name = self._registry.name(node)
            pending = self.answer.pending.get(name)
            if pending is None:
                continue
            self._in_flight[name] = pending.may_be_spent
            pending.may_be_spent = True
            pending.error = ""

            takes_any_batch = self._plan.batches == 1 or pending.batch is None
            own: dict[str, Any] = {"batch": ANY_BATCH if takes_any_batch else pending.batch}
            if self._request.run:
                own["request"] = f"{self._request.public_seed:x}/{name}"
                own["token"] = pending.token
            requests[node] = self._request.model_copy(update=own)
        self.asked.update(requests)
        return requests

    def repeatable(self, nodes: Iterable[int]) -> list[int]:
        """Return those of the nodes whose report is pending, and that can be asked at no cost."""
        with_token = {name for name, pending in self.answer.pending.items() if pending.token}
        return [node for node in nodes if self._registry.name(node) in with_token]

    def receive(self, replies: Iterable[Reply]) -> None:
        """Add each reply to the sum, or note why it is dropped."""
        dropped = 0
        for reply in replies:
            reply = reply._replace(error=refusals.bounded(reply.error))
            name = "?" if reply.node is None else self._registry.name(reply.node)
            if reply.node is not None and name in self._in_flight:
                with uninterrupted():
                    error = self._receive_awaited(reply.node, name, reply)
            else:
                error = self._receive_stray(reply)
            if error is None:
                continue
            if refusals.is_out_of_budget(error):
                self._spending.note_out_of_budget(name, refusals.spend_in(error))
            dropped += 1
            if dropped <= MAX_NAMED_NODES:
                cause = refusals.explained(error)
                logger.warning("flwr-mvu: dropped the reply of node %s: %s", name, cause)
        if dropped > MAX_NAMED_NODES:
            logger.warning("flwr-mvu: dropped %d more replies.", dropped - MAX_NAMED_NODES)

    def store_partial_sum(self) -> None:
        """Put what has arrived so far into the answer, for a checkpoint."""
        self.answer.values = self._average.partial_sum() if self._average.count else None

    def finish(self) -> None:
        """Close the answer. Nodes that have only refused get their charge back."""
        if is_dry_run():
            self._make_up_the_sum()
        else:
            self._refund_refusals()
            self._count_absences()
            self._count_faults()
            self._warn_of_a_long_sum()
            self._agree_on_structure()
            self._decode()
            if self.answer.values is None:
                self.answer.absent = list(self.answer.pending)
        self.answer.request = {}
        self.answer.pending = {}

    def _receive_stray(self, reply: Reply) -> str:
        """Note a reply that answers no request in flight, and return its error."""
        if reply.node is None:
            self._errors_without_node += 1
        error = reply.error or _NOT_ASKED
        self.answer.errors.append(error)
        return error

    def _receive_awaited(self, node: int, name: str, reply: Reply) -> str | None:
        """Take the reply to a request in flight. Return its error, or None if it is in the sum."""
        may_have_spent_before = self._in_flight.pop(name)
        self._faulty.pop(name, None)
        error = reply.error
        if reply.record is not None:
            error = self._add(name, reply.record)
            if not error:
                self._answered.append(node)
                return None
            self._faulty[name] = node

        pending = self.answer.pending[name]
        pending.error = error
        pending.may_be_spent = may_have_spent_before or not refusals.is_free(reply.error)
        code = refusals.code_of(reply.error)
        if code in _FINAL_REFUSALS or name in self._spending.unprotected:
            pending.token = ""
        if code == RefusalCode.OTHER_LEDGER:
            self._registry.forget_ledger(node)
        return error

    def _add(self, name: str, record: Mapping[str, Any]) -> str:
        """Add a node's report to the sum. Return why it is of no use, or "" if it was added."""
        answer = self.answer
        payloads = record.get("payloads")
        if not isinstance(payloads, list):
            self._spending.unprotected.add(name)
            return refusals.NO_MOD
        try:
            counters = Counters.read(record)
        except (ValueError, TypeError, RecursionError) as error:
            return f"Its counters are damaged: {error!r:.200}"
        if counters is None:
            return "Its counters are missing."
        self._spending.settle(self.report, name, counters, token_in(record))

        fewest = 0 if self._plan.devices else 1  # All stacked devices may have dropped out.
        if not fewest <= len(payloads) <= len(self._plan.devices_in(0)):
            return f"It holds {len(payloads)} payloads."
        try:
            structure = _structure_in(record)
        except (ValueError, TypeError) as error:
            return f"Its list of frozen and tied arrays is damaged: {error!r:.200}"
        try:
            self._average.add(payloads)
        except PayloadError as error:
            if isinstance(error, ImplausibleError):  # Its ledger would only repeat it.
                answer.pending[name].token = ""
            return str(error)
        answer.payloads = self._average.count
        del answer.pending[name]
        if token_in(record):
            self._registry.names.set_token(name, token_in(record))
        if answer.share == TRAINING:
            self._note_structure(name, structure)
        self._lengths[name] = self._average.last_length
        return ""

    def _note_structure(self, name: str, structure: Structure) -> None:
        """Keep in the answer what all of its payloads' nodes say, as a resumed sum needs that."""
        self._registry.structures.note(name, structure)
        so_far = self.answer.structure
        shared = structure if so_far is None else so_far.shared_with(structure)
        self.answer.structures = [shared.to_json()]

    def _agree_on_structure(self) -> None:
        registry = self._registry
        in_the_sum = self.answer.structure
        if in_the_sum is not None:
            agreed = registry.structures.agreed(in_the_sum, registry.expected_names())
            self.answer.structures = [agreed.to_json()]

    def _count_faults(self) -> None:
        self.answer.faulty = sorted(self._faulty.values())
        for name in self._faulty:
            self._registry.reliability.note_fault(name)

    def _warn_of_a_long_sum(self) -> None:
        """Name a silo that outweighs all others. Its size is secret, so it may be honest."""
        if len(self._lengths) < 2:
            return
        lengths = self._lengths
        name, runner_up = heapq.nlargest(2, lengths, key=lengths.__getitem__)
        plan = self._spending.plan
        expected = plan.mechanism.batch_size * plan.batches
        if TRAINING not in plan.shares:
            expected = max(expected, _EXAMPLES_WITHOUT_TRAINING)
        if lengths[name] > USUAL_EXCESS * max(expected, lengths[runner_up]):
            log_once(_UNUSUALLY_LONG.format(name=name, excess=USUAL_EXCESS))

    def _refund_refusals(self) -> None:
        refused = [name for name, report in self.answer.pending.items() if not report.may_be_spent]
        refused_by_all = len(refused) == self.answer.asked
        self._spending.refund(self.report, refused, refused_by_all=refused_by_all)

    def _count_absences(self) -> None:
        answer = self.answer
        # If nobody has reported, the fault is more likely the run's than any one node's.
        failed = answer.pending.keys() if self._average.count else set()
        self._registry.note_sum(self._answered, failed)
        errors = [pending.error for pending in answer.pending.values() if pending.error]
        silent = len(answer.pending) - len(errors)
        answer.errors += errors
        answer.missing = max(silent - self._errors_without_node, 0)

    def _decode(self) -> None:
        """Turn the payloads into the noisy sum. A secure sum may lack a member, or overflow."""
        average = self._average
        headroom = _HEADROOM
        self.answer.values = None
        try:
            if average.count:
                self.answer.values = average.mean() * average.count
        except PayloadError as error:
            logger.warning("flwr-mvu: this secure sum is lost, and stays spent. %s", error)
            if isinstance(error, SumError) and error.has_wrapped:
                headroom = _HEADROOM_AFTER_OVERFLOW
            else:
                self.answer.failure = str(error)
                headroom = 0
        if isinstance(average, MaskedAverage):
            self.next_peak = headroom * average.peak

    def _make_up_the_sum(self) -> None:
        answer = self.answer
        answer.values = answer.query.made_up() if answer.query else None
        answer.payloads = 1
        answer.variance = 0


def _common_request(answer: Answer) -> Request:
    """Return the part of an open sum's request that is the same for every node."""
    fields = dict(answer.request)
    del fields["dimension"]
    members = bytes.fromhex(fields.pop("members"))
    if members:
        fields["members"] = members
    return Request.model_validate(fields)


def _structure_in(record: Mapping[str, Any]) -> Structure:
    """Return the frozen and tied arrays that a node names. Without a word, it has none."""
    return Structure.from_reply(record["structure"]) if "structure" in record else Structure()

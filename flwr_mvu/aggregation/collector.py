"""One open sum: its request to each node, and the tally of their replies."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from flwr_mvu.accounting.spend import Counters
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.link import Reply
from flwr_mvu.aggregation.sites import Sites
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.masking.keys import KEY_BYTES
from flwr_mvu.mechanisms.steps.payload import PayloadError
from flwr_mvu.mechanisms.summed import MaskedAverage, SumError
from flwr_mvu.plans.charging import OUT_OF_BUDGET
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request

_HEADROOM, _AFTER_A_WRAP = 1.3, 4096
"""The words of a secure sum hold this multiple of the last one's peak."""
_FINAL = (refusals.ANSWERED, refusals.OTHER_LEDGER, refusals.NOT_A_MEMBER, OUT_OF_BUDGET)
"""To ask again would not help."""


class Collector:
    """Fills in an open `Answer`, which may come from a checkpoint."""

    def __init__(self, answer: Answer, spending: Spending, sites: Sites) -> None:
        self.answer, self._spending, self._sites = answer, spending, sites
        fields = dict(answer.request)
        dimension, members = fields.pop("dimension"), bytes.fromhex(fields.pop("members"))
        self._request = Request.model_validate(fields | ({"members": members} if members else {}))
        plan, count = spending.plan_for(answer.share, dimension), len(members) // KEY_BYTES
        if plan.is_secure:
            mechanism = plan.secure_sum.among(count, self._request.word_bits)
            plan = replace(plan, mechanism=mechanism)
        self.plan, self.report = plan, plan.entry(dimension)
        self._average = plan.mechanism.average(dimension, self._request.public_seed)
        if answer.values is not None:
            self._average.resume(answer.values, answer.payloads)
        answer.payload_bytes = plan.mechanism.payload_bytes(dimension=dimension)
        answer.variance = plan.mechanism.expected_error(dimension=dimension) / dimension
        self._in_flight: dict[str, bool] = {}
        """For each node that has been sent the request: whether it may have spent before."""
        self.asked: set[int] = set()
        self._answered: list[int] = []
        self._unnamed = 0
        self.peak = 0.0

    def requests(self, nodes: Iterable[int]) -> dict[int, Request]:
        """Return what to send those that owe a report. From now on they may have spent."""
        requests = {}
        for node in nodes:
            if owed := self.answer.owed.get(name := self._sites.name(node)):
                self._in_flight[name], owed.may_be_spent, owed.error = owed.may_be_spent, True, ""
                is_any = self.plan.batches == 1 or owed.batch is None
                own: dict[str, Any] = {"batch": -1 if is_any else owed.batch}
                if self._request.run:
                    own |= {"request": f"{self._request.public_seed:x}/{name}", "token": owed.token}
                requests[node] = self._request.model_copy(update=own)
        self.asked |= requests.keys()
        return requests

    def repeatable(self, nodes: Iterable[int]) -> list[int]:
        """Return those that owe a report, and can be asked for it again at no cost."""
        owed = self.answer.owed
        return [n for n in nodes if (each := owed.get(self._sites.name(n))) and each.token]

    def receive(self, replies: Iterable[Reply]) -> None:
        for node, said, error in replies:
            name = "?" if node is None else self._sites.name(node)
            if node is None or (was_spent := self._in_flight.pop(name, None)) is None:
                self._unnamed += node is None
                self.answer.errors.append(error := error or "It is a duplicate, or was not asked.")
            elif said is not None and not (error := self._add(name, said)):
                self._answered.append(node)
                continue
            else:
                owed, refusal = self.answer.owed[name], refusals.refusal_in(error)
                is_free = bool(refusal) and refusal not in refusals.MAY_BE_SPENT
                owed.error, owed.may_be_spent = error, was_spent or not is_free
                if error == refusals.NO_MOD or refusal.startswith(_FINAL):
                    owed.token = ""
                if refusal == refusals.OTHER_LEDGER:
                    self._sites.tokens.pop(name, None)
                    self._sites.ready.pop(node, None)
            if refusals.is_out_of_budget(error):
                self._spending.hear_refusal(name, refusals.spend_in(error))
            shown = refusals.explained(error)
            logger.warning("flwr-mvu: dropped the reply of node %s: %s", name, shown)

    def pause(self) -> None:
        """Put what has arrived into the answer, for a checkpoint."""
        self.answer.values = self._average.partial_sum() if self._average.count else None

    def finish(self) -> None:
        """Close the answer. Nodes that have only refused get their charge back."""
        answer, average, owed = self.answer, self._average, self.answer.owed
        if is_dry_run():
            answer.values = answer.query.made_up() if answer.query else None
            answer.request, answer.owed, answer.payloads, answer.variance = {}, {}, 1, 0
            return
        only_refused = (name for name, each in owed.items() if not each.may_be_spent)
        refused = {name: bool(refusals.spend_in(owed[name].error)) for name in only_refused}
        self._spending.refund(self.report, refused, by_all=len(refused) == answer.asked)
        self._sites.note_sum(self._answered, owed if average.count else ())
        answer.errors += [each.error for each in owed.values() if each.error]
        answer.missing = max(sum(not each.error for each in owed.values()) - self._unnamed, 0)
        answer.request, answer.owed, answer.values, margin = {}, {}, None, _HEADROOM
        try:
            answer.values = average.mean() * average.count if average.count else None
        except PayloadError as error:
            logger.warning("flwr-mvu: this secure sum is lost, and stays spent. %s", error)
            has_wrapped = isinstance(error, SumError) and error.has_wrapped
            answer.failure, margin = ("", _AFTER_A_WRAP) if has_wrapped else (str(error), 0)
        self.peak = margin * average.peak if isinstance(average, MaskedAverage) else 0

    def _add(self, name: str, said: Mapping[str, Any]) -> str:
        """Tally a report, or return why it is of no use."""
        answer, payloads, text = self.answer, said.get("payloads"), said.get("structure")
        if not isinstance(payloads, list):
            self._spending.unprotected.add(name)
            return refusals.NO_MOD
        try:
            counters, structure = Counters.read(said), text and Structure.from_json(text).to_json()
        except (ValueError, TypeError, RecursionError) as error:
            return f"Its counters are damaged: {error}"
        self._spending.settle(self.report, name, counters)
        if not 1 <= len(payloads) <= len(self.plan.devices_in(0)):
            return f"It holds {len(payloads)} payloads."
        try:
            self._average.add(payloads)
        except PayloadError as error:
            return str(error)
        answer.payloads = self._average.count
        del answer.owed[name]
        if token := said.get("token"):
            self._sites.tokens[name] = str(token)[:100]
        if structure and structure not in answer.structures:
            answer.structures = [*answer.structures[:1], structure]
        return ""

"""The first step: hold a request against the operator's limits, the members and the ledger.

It sees no row, so each of its refusals is for a public reason.
"""

import hashlib
import json
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from flwr.app import Array, ConfigRecord, Message, MessageType

from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.ledger import Balance, check_reply_fits
from flwr_mvu.accounting.spend import CLIENT, EVALUATION, STATISTICS, TRAINING
from flwr_mvu.arrays.constants import left_out
from flwr_mvu.flower.node.compute import check_fit
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.questions import FOR_ANY_APP, QuestionRule
from flwr_mvu.flower.node.store import Store, question_name, say_once_a_run
from flwr_mvu.flower.records import type_of, view_arrays
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.by_name import TYPICAL_DIMENSION
from flwr_mvu.per_example.task import SumTask
from flwr_mvu.plans.charging import Charge
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol.messages import ANY_BATCH, Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.queries.query import Query, TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.text import read_query
from flwr_mvu.queries.update import Arrays, Update

_SHARES_WITH_A_MODEL = {MessageType.TRAIN: TRAINING, MessageType.EVALUATE: EVALUATION}
"""The types of message that carry a model, and the share that pays unless another is named."""


@dataclass(frozen=True)
class Node:
    """A node in one run: all that decides how it answers, apart from the message and the data."""

    plan: Plan
    limits: NodeLimits
    store: Store
    member: Membership | None
    """None unless the run has a secure sum."""
    update: str
    """What its train handler returns: "weights" or "gradients"."""
    questions: QuestionRule = FOR_ANY_APP

    def plan_for(self, share: str, dimension: int, signature: str | None) -> Plan:
        """Return the plan of a share, or refuse if the server's `signature` is of another."""
        plan = self.plan.for_share(share, dimension, signature)
        if signature and signature != plan.signature:
            raise Refusal("this node has another mechanism or schedule. Give both sides the same.")
        return plan

    def charges(
        self, shares: Collection[str], dimension: int | None, signature: str | None = None
    ) -> dict[str, Charge]:
        """Return what one report costs in each share.

        `dimension` and `signature` are those of training, if they are known.
        """
        charges = {}
        for share in shares:
            if share == TRAINING:
                size = dimension or TYPICAL_DIMENSION
                plan = self.plan_for(share, size, signature)
            else:
                size = 1  # The cost of the other shares does not depend on it.
                plan = self.plan.for_share(share)
            charges[share] = self.charge(plan, size)
        return charges

    def charge(self, plan: Plan, dimension: int) -> Charge:
        """Return what one report of a share's plan costs this node."""
        report = plan.entry(dimension, tight=self.limits.accountant == TIGHT)
        if self.member and self.member.listed is None:  # The server could be every other member.
            report = replace(report, cost=replace(report.cost, colluders=0))
        return Charge(report, plan, self.limits.budget)


@dataclass(frozen=True)
class PreparedRequest:
    """A request that the node has agreed to answer, with all that `release` needs."""

    node: Node
    request: Request
    charge: Charge
    """The mechanism of its plan holds the masks of a secure sum."""
    only_once: frozenset[str]
    """The request's id and its masks' context. Two payloads under one mask would reveal much."""
    closes: float
    """The time at which the SuperLink will throw the reply away."""
    receipt: str = ""
    """It stands in the ledger while this very message is paid for and not yet answered."""
    batch: int = 0

    def is_paid_in(self, balance: Balance) -> bool:
        """Return whether the ledger holds the receipt for this very message."""
        session = balance.session
        return bool(self.receipt and session and session.request == self.receipt)

    def book(self, balance: Balance) -> int:
        """Add the report to `balance` and return its batch, or refuse."""
        request = self.request
        own_token = balance.session.token if balance.session else ""
        if request.token and request.token != own_token:
            raise Refusal.of(RefusalCode.OTHER_LEDGER)
        if self.only_once & balance.answered:
            raise Refusal.of(RefusalCode.ANSWERED)
        balance.answered |= self.only_once
        due_batch = None if request.batch == ANY_BATCH else request.batch
        return self.charge.book(balance, due_batch)


def prepare(node: Node, request: Request, message: Message) -> tuple[SumTask[Any], PreparedRequest]:
    """Work out what is asked and what it costs, from the message and the configs alone.

    Returns
    -------
    task : SumTask
        What `compute` needs. It holds no ledger and no key.
    prepared : PreparedRequest
        What `release` needs.

    Raises
    ------
    ValueError
        If the node refuses. Nothing has been spent then.
    """
    check_fit(node.store.context, type_of(message))
    arrays = _model_in(message)
    plan, query = _admitted_query(node, request, type_of(message), arrays)

    only_once = set()
    if request.request and node.store.ledger:
        only_once.add(f"request-{request.request}")
    if node.member:
        plan, masks_context = node.member.join(plan, request, query.dimension, arrays)
        only_once.add(masks_context)

    if plan.is_custom:  # This tries its code at the model's size, while a failure is still free.
        plan.mechanism.payload_bytes(dimension=query.dimension)
    charge = node.charge(plan, query.dimension)
    may_come_again = request.run and request.request
    if may_come_again and node.store.ledger:
        payload_bytes = plan.mechanism.payload_bytes(dimension=query.dimension)
        check_reply_fits(payload_bytes * len(plan.devices_in(0)))
    receipt = _receipt(message, charge) if node.limits.hide_failures and may_come_again else ""
    closes = check_open(message)
    prepared = PreparedRequest(node, request, charge, frozenset(only_once), closes, receipt)
    batch = _batch_that_fits(prepared)

    task = SumTask(
        query,
        arrays,
        unit=plan.unit,
        batch=batch,
        batches=plan.batches,
        devices=plan.devices_in(batch) if plan.devices else None,
        sample_rate=plan.mechanism.sample_rate,
        expected=plan.mechanism.divisor,
        one_at_a_time=node.limits.one_at_a_time,
        hides_failures=node.limits.hide_failures,
    )
    return task, replace(prepared, batch=batch)


def check_open(message: Message) -> float:
    """Return when the SuperLink will throw a reply away, or refuse if that time has come."""
    closes = message.metadata.created_at + message.metadata.ttl
    if time.time() > closes:
        raise Refusal.of(RefusalCode.EXPIRED)
    return closes


def _model_in(message: Message) -> Arrays:
    if type_of(message) not in _SHARES_WITH_A_MODEL:
        return {}
    models = list(message.content.array_records.values())
    if len(models) != 1:
        raise Refusal("the message must hold exactly one ArrayRecord, the model.")
    return view_arrays(models[0])


def _admitted_query(
    node: Node, request: Request, message_type: str, arrays: Arrays
) -> tuple[Plan, Query]:
    """Return the plan of the share that pays and the query that is asked, or refuse."""
    share = request.share or _SHARES_WITH_A_MODEL.get(message_type, STATISTICS)
    query: Query
    if message_type == MessageType.TRAIN:
        plan, query = _update(node, request, share, arrays)
    else:
        plan, query = _question(node, request, share, message_type)

    name = node.questions.admit(share, query, arrays)
    question_name.set(name)
    if node.limits.budget:
        logger.info("flwr-mvu: asked for %.2000s", name)
    if not query.bound <= plan.mechanism.clip_norm:
        raise Refusal("the query's bound is above the mechanism's clip norm.")
    return plan, query


def _update(node: Node, request: Request, share: str, arrays: Arrays) -> tuple[Plan, Update]:
    """Return the plan and the query of a train message. The clip norm is the node's own."""
    excluded = left_out(arrays) if request.excluded is None else request.excluded
    if request.threshold and not node.plan.adapts_clip:
        raise Refusal("the message adapts the clip norm, and this node's run does not.")
    update = replace(Update.of(arrays, excluded, clip_norm=1), threshold=request.threshold)
    plan = node.plan_for(share, update.dimension, request.signature)
    say_once_a_run(node.store.context, "mechanism", f"This run uses {plan.mechanism}.", warn=False)
    return plan, replace(update, clip_norm=plan.mechanism.clip_norm)


def _question(node: Node, request: Request, share: str, message_type: str) -> tuple[Plan, Query]:
    """Return the plan and the query of an evaluate or a query message."""
    if share == TRAINING:  # Its clip norm, its batches and its samples suit gradients alone.
        raise Refusal("only a train message may use the share for training.")
    plan = node.plan_for(share, dimension=1, signature=request.signature)
    base = Scoring if message_type == MessageType.EVALUATE else TableQuery
    kinds = [kind for kind in node.questions.kinds if issubclass(kind, base)]
    return plan, read_query(request.question or "", kinds, counts_itself=plan.unit == CLIENT)


def _batch_that_fits(prepared: PreparedRequest) -> int:
    """Return the report's batch, or refuse if the ledger has no room for it. Nothing is written."""
    store = prepared.node.store
    with store.open(prepared.request.run, prepared.only_once, writes=False) as balance:
        if balance.session and prepared.is_paid_in(balance):
            return int(json.loads(balance.session.reply)["batch"])
        return prepared.book(balance)


def _receipt(message: Message, charge: Charge) -> str:
    """Return a hash of a charge, and of all that its message asks.

    The run config has a say in the charge, so one message can have several. A receipt is longer
    than a request's id can be, so no request is taken for it. Ledgers hold receipts: a change in
    what is hashed makes a cut run lose the answer that it has paid for.
    """
    paid_for = charge.report.scheme, charge.report.cost.to_text(), charge.plan.signature
    digest = hashlib.sha512(repr((paid_for, message.metadata.message_type)).encode())
    for name, record in sorted(message.content.items()):
        for key, value in sorted(_as_hashed(record).items()):
            if isinstance(value, Array):
                digest.update(repr((name, key, value.dtype, value.shape, len(value.data))).encode())
                digest.update(value.data)
            else:
                digest.update(repr((name, key, value)).encode())
    for name, arrays in message.content.array_records.items():
        digest.update(repr((name, list(arrays))).encode())  # An app may load them by position.
    return digest.hexdigest()


def _as_hashed(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record's entries without the ledger's token, which the server may learn later."""
    entries = dict(record)
    if isinstance(record, ConfigRecord):  # The server may give an array any name.
        entries.pop("mvu-token", None)
    return entries

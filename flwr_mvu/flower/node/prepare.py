"""The first step: hold a request against the operator's limits, the members and the ledger.

It sees no row, so each of its refusals is for a public reason.
"""

import hashlib
import json
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from flwr.app import Array, Message, MessageType

from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.ledger import Balance, Session
from flwr_mvu.accounting.spend import CLIENT, EVALUATION, STATISTICS, TRAINING
from flwr_mvu.arrays.constants import left_out
from flwr_mvu.flower.node.compute import check_fit
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.questions import Admit, admit
from flwr_mvu.flower.node.store import Store, question_name, say_once_a_run
from flwr_mvu.flower.records import type_of, view_arrays
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.by_name import TYPICAL_DIMENSION
from flwr_mvu.per_example.task import Task
from flwr_mvu.plans.charging import Charge, check_plan
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.text import from_text
from flwr_mvu.queries.update import Update

_USUAL_SHARES = {MessageType.TRAIN: TRAINING, MessageType.EVALUATE: EVALUATION}


@dataclass(frozen=True)
class Node:
    """A node in one run. `update` is what its train handler returns."""

    plan: Plan
    limits: NodeLimits
    store: Store
    member: Membership | None
    update: str
    admit: Admit = admit

    def plan_for(self, share: str, dimension: int, signature: str | None) -> Plan:
        plan = self.plan.for_share(share, dimension, signature)
        if signature and signature != plan.signature:
            raise Refusal("this node has another mechanism or schedule. Give both sides the same.")
        return plan

    def charges(
        self, shares: Collection[str], dimension: int | None, signature: str | None = None
    ) -> dict[str, Charge]:
        """Return what a report costs in each share. The model's size may be unknown."""
        found = {}
        for share in shares:
            size = (dimension or TYPICAL_DIMENSION) if share == TRAINING else 1
            plan = self.plan_for(share, size, signature if share == TRAINING else None)
            found[share] = self.charge(plan, size)
        return found

    def charge(self, plan: Plan, dimension: int) -> Charge:
        report = plan.entry(dimension, self.limits.accountant == TIGHT)
        if self.member and self.member.listed is None:  # The server could have been every member.
            report = replace(report, cost=replace(report.cost, colluders=0))
        return Charge(report, plan, self.limits.budget)


@dataclass(frozen=True)
class Prepared:
    """What `release` needs. The mechanism of `charge.plan` holds the masks of a secure sum."""

    node: Node
    request: Request
    charge: Charge
    only_once: frozenset[str]
    """The request's id and its masks' context. Two payloads under one mask would reveal much."""
    closes: float
    receipt: str = ""
    """It stands in the ledger while this very message is paid for and not yet answered."""
    batch: int = 0

    def is_paid_in(self, balance: Balance) -> bool:
        return bool(self.receipt and balance.session and balance.session.request == self.receipt)

    def book(self, balance: Balance) -> int:
        """Add the report to `balance` and return its batch, or refuse."""
        request, session = self.request, balance.session
        if request.token and not (session and session.token == request.token):
            raise Refusal(refusals.OTHER_LEDGER)
        if self.only_once & balance.answered:
            raise Refusal(refusals.ANSWERED)
        balance.answered |= self.only_once
        return self.charge.book(balance, None if request.batch in (None, -1) else request.batch)


def prepare(node: Node, request: Request, message: Message) -> tuple[Task[Any], Prepared]:
    """Work out what is asked and what it costs, from the message and the configs alone."""
    kind, models, context = type_of(message), message.content.array_records, node.store.context
    check_fit(context, kind)
    if kind in _USUAL_SHARES and len(models) != 1:
        raise Refusal("the message must hold exactly one ArrayRecord, the model.")
    arrays = view_arrays(*models.values()) if kind in _USUAL_SHARES else {}
    share = request.share or _USUAL_SHARES.get(kind, STATISTICS)
    if kind == MessageType.TRAIN:
        excluded = left_out(arrays) if request.excluded is None else request.excluded
        if request.threshold and not node.plan.adapts_clip:
            raise Refusal("the message adapts the clip norm, and this node's run does not.")
        update = replace(Update.of(arrays, excluded, 1), threshold=request.threshold)
        plan = node.plan_for(share, update.dimension, request.signature)
        query: Query = replace(update, clip_norm=plan.mechanism.clip_norm)
        say_once_a_run(context, "mechanism", f"This run uses {plan.mechanism}.", warn=False)
    elif share == TRAINING:  # Its clip norm, its batches and its samples suit gradients alone.
        raise Refusal("only a train message may use the share for training.")
    else:
        plan = node.plan_for(share, 1, request.signature)
        query = from_text(request.question or "", kind in _USUAL_SHARES, plan.unit == CLIENT)
    question_name.set(name := node.admit(share, query, arrays))
    if node.limits.budget:
        logger.info("flwr-mvu: asked for %.2000s", name)
    if not query.bound <= plan.mechanism.clip_norm:
        raise Refusal("the query's bound is above the mechanism's clip norm.")
    only_once = {f"request-{request.request}"} if request.request and node.store.ledger else set()
    if node.member:
        plan, masks_context = node.member.join(plan, request, query.dimension, arrays)
        only_once.add(masks_context)
    charge = node.charge(plan, query.dimension)
    is_known_again = node.limits.hide_failures and request.run and request.request
    receipt = _receipt(message, charge) if is_known_again else ""
    prepared = Prepared(node, request, charge, frozenset(only_once), check_open(message), receipt)
    with node.store.open(request.run, only_once, writes=False) as balance:
        if balance.session and prepared.is_paid_in(balance):
            batch = json.loads(balance.session.reply)["batch"]
        else:
            batch = prepared.book(balance)
    devices = plan.devices_in(batch) if plan.devices else None
    sample = plan.mechanism.sample_rate, plan.mechanism.divisor
    how = *sample, node.limits.one_at_a_time, node.limits.hide_failures
    task = Task(query, arrays, plan.unit, batch, plan.batches, devices, *how)
    return task, replace(prepared, batch=batch)


def readiness(
    node: Node, request: Request, message: Message, handlers: Collection[str]
) -> dict[str, Any]:
    """Answer a hello, or refuse a run that the node knows, without a row, would fail."""
    check_open(message)
    wanted, member = {k: n for k, n in (request.plan or {}).items() if n}, node.member
    if TRAINING in wanted:
        check_fit(node.store.context, MessageType.TRAIN)
    for share, kind in ((STATISTICS, MessageType.QUERY), (EVALUATION, MessageType.EVALUATE)):
        if share in wanted and handlers and not any(h.startswith(kind) for h in handlers):
            raise Refusal(f"the app has no @app.{kind} handler, which the {share} needs.")
    if member and request.members:
        member.accepted(request)
    charges = node.charges(wanted, request.dimension, request.signature)
    has_ledger, reserves = bool(node.store.ledger), request.hello > 1 and bool(request.run)
    said: dict[str, Any] = {"ledger": has_ledger}
    said["limited"] = has_ledger and bool(node.limits.budget)
    with node.store.open(request.run, writes=reserves and has_ledger) as balance:
        planned = check_plan(balance, charges, wanted)
        if has_ledger and TRAINING in charges and not reserves:
            said["left"] = charges[TRAINING].times_left(balance)
        if reserves and has_ledger:
            balance.session = replace(balance.session or Session(), reserved=planned)
            said["token"] = balance.session.token
    if member:
        said |= {"key": member.public, "pinned": member.listed is not None}
    return said


def _receipt(message: Message, charge: Charge) -> str:
    """Return a hash of a charge, and of all that its message holds but the ledger's token.

    The run config has a say in the charge, so one message can have several. A receipt is longer
    than a request's id can be, so no request is taken for it.
    """
    paid_for = charge.report.scheme, charge.report.cost.to_text(), charge.plan.signature
    digest = hashlib.sha512(repr((paid_for, message.metadata.message_type)).encode())
    for name, record in sorted(message.content.items()):
        for key, value in sorted(record.items()):
            if isinstance(value, Array):
                digest.update(repr((name, key, value.dtype, value.shape, len(value.data))).encode())
                digest.update(value.data)
            elif key != "mvu-token":
                digest.update(repr((name, key, value)).encode())
    return digest.hexdigest()


def check_open(message: Message) -> float:
    """Return when the SuperLink will throw a reply away, unless that time has come."""
    if time.time() > (closes := message.metadata.created_at + message.metadata.ttl):
        raise Refusal(refusals.EXPIRED)
    return closes

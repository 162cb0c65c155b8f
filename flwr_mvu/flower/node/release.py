"""The third step: add noise, encode and mask, and store the spend before the reply leaves.

A node that hides failures pays earlier still, before its handler runs.
"""

import json
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flwr_mvu.accounting.ledger import Balance, Session
from flwr_mvu.accounting.spend import Entry
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.flower.node.prepare import Node, Prepared
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal


@dataclass(frozen=True)
class Payment:
    """A report that is in the ledger, and has not left the node."""

    facts: dict[str, Any]
    """What will go with its payload."""
    before: Balance | None = None
    after: Entry | None = None
    """Both are None if an earlier try at the same message has paid."""


def pay(prepared: Prepared) -> Payment:
    """Store the spend, unless a process has done so for this very message and has then died."""
    with prepared.node.store.open(prepared.request.run, prepared.only_once) as balance:
        if balance.session and prepared.is_paid_in(balance):
            return Payment(json.loads(balance.session.reply)["facts"])
        before = balance.copy()
        facts = _book(prepared, balance)
        if balance.session and prepared.receipt:
            balance.session.request = prepared.receipt
            balance.session.reply = json.dumps({"batch": prepared.batch, "facts": facts}).encode()
        return Payment(facts, before, balance.account.entries[prepared.charge.report.scheme])


def take_back(prepared: Prepared, payment: Payment) -> bool:
    """Undo a payment for which no row was read. Tell whether that could be done.

    It cannot once another process has answered this message, or has added a report like it.
    """
    scheme = prepared.charge.report.scheme
    with prepared.node.store.open(prepared.request.run) as balance:
        if not (payment.before and payment.after):
            return False
        if balance.account.entries[scheme].reports != payment.after.reports:
            return False
        if prepared.receipt and not prepared.is_paid_in(balance):
            return False
        pairs = (balance.account, payment.before.account), (balance.run, payment.before.run)
        for account, earlier in pairs:
            if scheme in earlier.entries:
                account.entries[scheme] = earlier.entries[scheme]
            else:
                del account.entries[scheme]
        if balance.session and prepared.receipt:
            balance.session.request, balance.session.reply = "", b""
    return True


def release(
    prepared: Prepared,
    vectors: np.ndarray,
    structure: Structure | None,
    payment: Payment | None = None,
) -> Report:
    """Return a payload for each vector. Without a `payment`, a refusal spends nothing."""
    node, request, mechanism = prepared.node, prepared.request, prepared.charge.plan.mechanism
    payloads = [mechanism.encode(each, request.public_seed) for each in vectors]
    if payment and not prepared.receipt:
        return Report(payloads, payment.facts)
    # The data can decide how long the handler takes, and whether it gets as far as a structure.
    shows_failures = not node.limits.hide_failures
    if shows_failures and time.time() > prepared.closes:
        raise Refusal(refusals.EXPIRED)
    with node.store.open(request.run, prepared.only_once) as balance:
        if stored := _stored_in(balance, request):  # Another process was first.
            return stored
        if payment and not prepared.is_paid_in(balance):  # A later request has taken its place.
            raise Refusal(refusals.UNFINISHED)
        facts = payment.facts if payment else _book(prepared, balance)
        if facts and shows_failures and structure is not None:
            facts["structure"] = structure.to_json()
        report = Report(payloads, facts)
        if balance.session and request.request:
            balance.session.request, balance.session.reply = request.request, report.to_bytes()
    return report


def stored_reply(node: Node, request: Request) -> Report | None:
    """Return what has left the node before for this request. To repeat it reveals nothing."""
    if not (request.run and request.request):
        return None
    with node.store.open(request.run, writes=False) as balance:
        return _stored_in(balance, request)


def _book(prepared: Prepared, balance: Balance) -> dict[str, Any]:
    """Add the report to `balance`, and return the facts that go with its payload."""
    request, charge = prepared.request, prepared.charge
    has_ledger = bool(prepared.node.store.ledger)
    facts: dict[str, Any] = {}
    if request.batch is not None:  # Only a strategy that counts spend reads facts.
        facts = balance.account.counters(charge.report, has_ledger, request.counted).to_facts()
    if prepared.book(balance) != prepared.batch:
        raise Refusal(refusals.OVERTAKEN)
    if has_ledger and request.run and request.request:
        session = balance.session = balance.session or Session()
        facts["token"] = session.token
        for scheme, entry in session.reserved.entries.items():
            if scheme.share == charge.plan.share and entry.reports:
                session.reserved.entries[scheme] = replace(entry, reports=entry.reports - 1)
    return facts


def _stored_in(balance: Balance, request: Request) -> Report | None:
    session = balance.session
    is_stored = session and session.reply and session.request == request.request
    return Report.from_bytes(session.reply) if session and is_stored else None

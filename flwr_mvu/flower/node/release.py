"""The third step: add noise, encode and mask, and store the spend before the reply leaves.

A node that hides failures pays earlier still, before its handler runs. See "Failures" and
"Repeated replies" in docs/proofs.md.
"""

import json
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.accounting.ledger import Balance, Session
from flwr_mvu.accounting.spend import Account, Entry, Scheme
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.flower.node.prepare import Node, PreparedRequest
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.steps.clipping import l2_norm, shortened
from flwr_mvu.mechanisms.steps.custom_body import EncodingError
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode

_SHORTENED = (
    "This node's sum is far longer than mvu-examples leads the server to expect, so it is "
    "shortened. For it to count in full, raise mvu-examples."
)


@dataclass(frozen=True)
class Payment:
    """A report that is in the ledger, and has not left the node.

    `before` and `after` are None if an earlier try at the same message has paid.
    """

    facts: dict[str, Any]
    """What will go with its payload."""
    before: Balance | None = None
    """The balance without the report."""
    after: Entry | None = None
    """The node's entry for such reports, with this one."""


def pay(prepared: PreparedRequest) -> Payment:
    """Store the spend, unless a process has done so for this very message and has then died."""
    with prepared.node.store.open(prepared.request.run, prepared.only_once) as balance:
        if balance.session and prepared.is_paid_in(balance):
            return Payment(json.loads(balance.session.reply)["facts"])
        before = balance.copy()
        facts = _book(prepared, balance)
        if balance.session and prepared.receipt:
            balance.session.request = prepared.receipt
            balance.session.reply = json.dumps({"batch": prepared.batch, "facts": facts}).encode()
        after = balance.account.entries[prepared.charge.report.scheme]
        return Payment(facts, before, after)


def take_back(prepared: PreparedRequest, payment: Payment) -> bool:
    """Undo a payment for which no row was read, and return whether that could be done.

    It cannot once another process has answered this message, or has added a report like it. Nor
    can it if the ledger fails: that is only logged, as its refusal would pass for a free one.
    """
    try:
        return _undo(prepared, payment)
    except LedgerError as error:
        logger.error("flwr-mvu: %s", error)
        return False


def _undo(prepared: PreparedRequest, payment: Payment) -> bool:
    scheme = prepared.charge.report.scheme
    with prepared.node.store.open(prepared.request.run) as balance:
        if not (payment.before and payment.after):
            return False
        if balance.account.entries[scheme].reports != payment.after.reports:
            return False
        if prepared.receipt and not prepared.is_paid_in(balance):
            return False
        _restore_entry(balance.account, scheme, earlier=payment.before.account)
        _restore_entry(balance.run, scheme, earlier=payment.before.run)
        if balance.session and prepared.receipt:
            balance.session.request = ""
            balance.session.reply = b""
    return True


def _restore_entry(account: Account, scheme: Scheme, earlier: Account) -> None:
    if scheme in earlier.entries:
        account.entries[scheme] = earlier.entries[scheme]
    else:
        del account.entries[scheme]


def release(
    prepared: PreparedRequest,
    vectors: np.ndarray,
    structure: Structure | None = None,
    payment: Payment | None = None,
) -> Report:
    """Return the report, with a payload for each vector, once the ledger holds its spend.

    One payment releases one report, also if several processes have the same message.

    Parameters
    ----------
    structure : Structure, optional
        The model's frozen and tied arrays. Only a node that shows failures tells the server.
    payment : Payment, optional
        What `pay` has returned. Without one the report is paid for here, and a refusal is free.
    """
    node = prepared.node
    request = prepared.request
    payloads = [_payload(prepared, vector) for vector in vectors]
    if payment and not prepared.receipt:  # It is paid for, and has no id to be stored under.
        return Report(payloads, payment.facts)

    # The data can decide how long the handler takes, and whether it gets as far as a structure.
    shows_failures = not node.limits.hide_failures
    if shows_failures and time.time() > prepared.closes:
        raise Refusal.of(RefusalCode.EXPIRED)

    with node.store.open(request.run, prepared.only_once) as balance:
        stored = _stored_in(balance, request)
        if stored:  # Another process was first.
            return stored
        if payment and not prepared.is_paid_in(balance):  # A later request has taken its place.
            raise Refusal.of(RefusalCode.UNFINISHED)
        facts = payment.facts if payment else _book(prepared, balance)
        if shows_failures and structure is not None:
            facts["structure"] = structure.to_json()
        report = Report(payloads, facts)
        if balance.session and request.request:
            balance.session.request = request.request
            balance.session.reply = report.to_bytes()
    return report


def _payload(prepared: PreparedRequest, vector: np.ndarray) -> bytes:
    """Return a vector's payload. A subclass's failure is hidden wherever a handler's is."""
    mechanism = prepared.charge.plan.mechanism
    public_seed = prepared.request.public_seed
    longest = prepared.request.longest
    if longest and mechanism.adjacency == ADD_REMOVE:  # The server would drop a longer sum.
        length = longest * mechanism.clip_norm
        if l2_norm(vector) > length:
            log_once(_SHORTENED)
        vector = shortened(vector, length)
    try:
        return mechanism.encode(vector, public_seed)
    except EncodingError as error:
        if not prepared.node.limits.hide_failures:
            raise
        logger.error(
            "flwr-mvu: %s The failure is hidden from the server: this round is charged, and sends "
            "nothing but noise.",
            error,
        )
    return mechanism.encode(np.zeros_like(vector), public_seed)


def stored_reply(node: Node, request: Request) -> Report | None:
    """Return what has left the node before for this request. To repeat it reveals nothing."""
    if not (request.run and request.request):
        return None
    with node.store.open(request.run, writes=False) as balance:
        return _stored_in(balance, request)


def _stored_in(balance: Balance, request: Request) -> Report | None:
    session = balance.session
    if session and session.reply and session.request == request.request:
        return Report.from_bytes(session.reply)
    return None


def _book(prepared: PreparedRequest, balance: Balance) -> dict[str, Any]:
    """Add the report to `balance`, and return the facts that go with its payload."""
    request = prepared.request
    charge = prepared.charge
    has_ledger = bool(prepared.node.store.ledger)
    facts = balance.account.counters(charge.report, has_ledger, request.counted).to_facts()
    if prepared.book(balance) != prepared.batch:
        raise Refusal.of(RefusalCode.OVERTAKEN)
    if has_ledger and request.run and request.request:
        balance.session = balance.session or Session()
        facts["token"] = balance.session.token
        _use_one_report(balance.session.reserved, charge.plan.share)
    return facts


def _use_one_report(reserved: Account, share: str) -> None:
    """Take one report of this share out of what the node holds back for the run."""
    for scheme, entry in reserved.entries.items():
        if scheme.share == share and entry.reports:
            reserved.entries[scheme] = replace(entry, reports=entry.reports - 1)

"""The third step: add noise, encode and mask, and store the spend before the reply leaves."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from flwr_mvu.accounting.ledger import Balance, Session
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.flower.node.prepare import Node, Prepared
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal


def release(prepared: Prepared, vectors: np.ndarray, structure: Structure | None) -> Report:
    """Return a payload for each vector. A refusal raises, and spends nothing."""
    node, request, charge = prepared.node, prepared.request, prepared.charge
    payloads = [charge.plan.mechanism.encode(each, request.public_seed) for each in vectors]
    # The data can decide how long the handler takes, and whether it gets as far as a structure.
    shows_failures, has_ledger = not node.limits.hide_failures, bool(node.store.ledger)
    if shows_failures and time.time() > prepared.closes:
        raise Refusal(refusals.EXPIRED)
    with node.store.open(request.run, prepared.only_once) as balance:
        if stored := _stored_in(balance, request):  # Another process was first.
            return stored
        facts: dict[str, Any] = {}
        if request.batch is not None:  # Servers of version 0.1 read no facts.
            counters = balance.account.counters(charge.report, has_ledger, request.counted)
            facts = counters.to_facts()
            if shows_failures and structure is not None:
                facts["structure"] = structure.to_json()
        if prepared.book(balance) != prepared.batch:
            raise Refusal(refusals.OVERTAKEN)
        if has_ledger and request.run and request.request:
            session = balance.session = balance.session or Session()
            facts["token"] = session.token
            session.request, session.reply = request.request, Report(payloads, facts).to_bytes()
            for scheme, entry in session.reserved.entries.items():
                if scheme.share == charge.plan.share and entry.reports:
                    session.reserved.entries[scheme] = replace(entry, reports=entry.reports - 1)
    return Report(payloads, facts)


def stored_reply(node: Node, request: Request) -> Report | None:
    """Return what has left the node before for this request. To repeat it reveals nothing."""
    if not request.token:
        return None
    with node.store.open(request.run, writes=False) as balance:
        return _stored_in(balance, request)


def _stored_in(balance: Balance, request: Request) -> Report | None:
    session = balance.session
    is_stored = session and session.reply and session.request == request.request
    return Report.from_bytes(session.reply) if session and is_stored else None

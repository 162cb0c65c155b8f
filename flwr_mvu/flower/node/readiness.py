"""A node's answer to a hello, which asks whether it is ready for a run before any model goes out.

The answer follows from the configs and the ledger alone. It reads no row and spends nothing.
"""

import hashlib
import math
from collections.abc import Collection, Mapping
from typing import Any

from flwr.app import Message, MessageType

from flwr_mvu.accounting.ledger import Session
from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.flower.node.compute import check_fit
from flwr_mvu.flower.node.prepare import Node, check_open
from flwr_mvu.flower.simulation import is_simulated
from flwr_mvu.plans.charging import check_plan
from flwr_mvu.protocol.messages import ASKS_IF_READY, RESERVES, Request
from flwr_mvu.protocol.refusals import Refusal

_HANDLER_FOR_SHARE = {STATISTICS: MessageType.QUERY, EVALUATION: MessageType.EVALUATE}
_MARK_LENGTH = 16


def readiness(
    node: Node, request: Request, message: Message, handlers: Collection[str]
) -> dict[str, Any]:
    """Return what the node says of itself, or refuse a run that it knows would fail.

    `handlers` are the names of the app's handlers, as far as they are known.
    """
    check_open(message)
    wanted = {share: reports for share, reports in (request.plan or {}).items() if reports}
    if TRAINING in wanted:
        check_fit(node.store.context, MessageType.TRAIN)
    if handlers:
        _check_handlers(handlers, wanted)
    if node.member and request.members:
        node.member.accepted(request)
    charges = node.charges(wanted, request.dimension, request.signature)

    has_ledger = bool(node.store.ledger)
    has_session = has_ledger and request.hello != ASKS_IF_READY and bool(request.run)
    said: dict[str, Any] = {
        "ledger": has_ledger,
        "limited": has_ledger and bool(node.limits.budget),
    }
    with node.store.open(request.run, writes=has_session) as balance:
        planned = check_plan(balance, charges, wanted)
        if balance.session:
            said["knows_run"] = True
        if has_session:
            balance.session = balance.session or Session()
            said["token"] = balance.session.token
        if balance.session and request.hello == RESERVES:
            balance.session.reserved = planned
        elif has_ledger and TRAINING in charges:
            said["left"] = charges[TRAINING].times_left(balance)
        if balance.account.first:
            account = balance.account
            counters = account.counters_for_a_hello(has_ledger, request.counted, _colluders(node))
            said |= counters.to_facts()
    said |= _partition(node.store.context.node_config)
    if node.member:
        said["key"] = node.member.public
        said["pinned"] = node.member.listed is not None
    return said


def _colluders(node: Node) -> float:
    """Return how many members the run's reports withstand, as `Node.charge` counts them."""
    if node.member is None:
        return math.inf
    return 0 if node.member.listed is None else node.plan.secure_sum.colluders


def _partition(node_config: Mapping[str, Any]) -> dict[str, str]:
    """Return the mark by which a server knows a simulated node again, as its id does not last."""
    if "partition-id" not in node_config or not is_simulated(node_config):
        return {}
    config = repr(sorted(node_config.items())).encode()
    return {"partition": hashlib.sha256(config).hexdigest()[:_MARK_LENGTH]}


def _check_handlers(handlers: Collection[str], shares: Collection[str]) -> None:
    for share, message_type in _HANDLER_FOR_SHARE.items():
        if share in shares and not any(name.startswith(message_type) for name in handlers):
            raise Refusal(f"the app has no @app.{message_type} handler, which the {share} needs.")

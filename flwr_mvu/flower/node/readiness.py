"""A node's answer to a hello, which asks whether it is ready for a run before any model goes out.

The answer follows from the configs and the ledger alone. It reads no row and spends nothing.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from flwr.app import Message, MessageType

from flwr_mvu.accounting.ledger import Session
from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.flower.node.compute import check_fit
from flwr_mvu.flower.node.prepare import Node, check_open
from flwr_mvu.plans.charging import check_plan
from flwr_mvu.protocol.messages import RESERVES, Request
from flwr_mvu.protocol.refusals import Refusal

_HANDLER_FOR_SHARE = {STATISTICS: MessageType.QUERY, EVALUATION: MessageType.EVALUATE}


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
    reserves = has_ledger and request.hello >= RESERVES and bool(request.run)
    said: dict[str, Any] = {
        "ledger": has_ledger,
        "limited": has_ledger and bool(node.limits.budget),
    }
    with node.store.open(request.run, writes=reserves) as balance:
        planned = check_plan(balance, charges, wanted)
        if balance.session:
            said["knows_run"] = True
        if reserves:
            balance.session = replace(balance.session or Session(), reserved=planned)
            said["token"] = balance.session.token
        elif has_ledger and TRAINING in charges:
            said["left"] = charges[TRAINING].times_left(balance)
    if node.member:
        said["key"] = node.member.public
        said["pinned"] = node.member.listed is not None
    return said


def _check_handlers(handlers: Collection[str], shares: Collection[str]) -> None:
    for share, message_type in _HANDLER_FOR_SHARE.items():
        if share in shares and not any(name.startswith(message_type) for name in handlers):
            raise Refusal(f"the app has no @app.{message_type} handler, which the {share} needs.")

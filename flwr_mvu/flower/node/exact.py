"""Evaluate and query replies without noise. A real node sends them only if its operator agrees."""

from flwr.app import Context, Message, RecordDict

from flwr_mvu.flower.node.compute import Handler, call_handler
from flwr_mvu.flower.node.dry_run import current_examiner
from flwr_mvu.flower.node.store import Store
from flwr_mvu.log import log_once
from flwr_mvu.protocol.refusals import Refusal

_NOT_COVERED = (
    "Evaluate and query replies leave this node without noise, and epsilon does not cover them. A "
    "real node sends them only with mvu-block-metrics=false in its node config. For private ones, "
    "use example_evaluation_reply."
)
_ArrayBytes = dict[str, bytes]


def exact_reply(message: Message, context: Context, handler: Handler, store: Store) -> Message:
    """Return the handler's reply if it holds only metrics and plain values, and count it.

    An unchanged model beside metrics is dropped. Any other array, and any bytes, are refused.
    """
    received = list(_array_bytes(message.content).values())
    reply = call_handler(handler, message, context)
    has_metrics = any(reply.content.metric_records.values())
    if has_metrics:
        reply.content = _without(received, reply.content)

    content = reply.content
    values = [value for record in content.config_records.values() for value in record.values()]
    if content.array_records or any(map(_holds_bytes, values)):
        raise Refusal("arrays and bytes leave this node only in a private train reply.")

    if values or has_metrics:
        log_once(_NOT_COVERED)
        is_dry_run = current_examiner.get() is not None
        if store.ledger and not is_dry_run:
            with store.open() as balance:
                balance.exact_replies += 1
    return reply


def _array_bytes(content: RecordDict) -> dict[str, _ArrayBytes]:
    """Return the bytes of each record's arrays, as a snapshot that a handler cannot change."""
    snapshot = {}
    for key, record in content.array_records.items():
        snapshot[key] = {name: bytes(array.data) for name, array in record.items()}
    return snapshot


def _without(received: list[_ArrayBytes], content: RecordDict) -> RecordDict:
    """Return the content without the array records that are just as they were received."""
    unchanged = {key for key, arrays in _array_bytes(content).items() if arrays in received}
    return RecordDict({key: record for key, record in content.items() if key not in unchanged})


def _holds_bytes(value: object) -> bool:
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, bytes) for item in items)

"""Calling the app's handler so that nothing but an approved result gets past."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
from flwr.app import Context, Message

from flwr_mvu.flower.accounts import state_protected
from flwr_mvu.flower.layout import Arrays, Layout
from flwr_mvu.flower.log import logger, warn_once
from flwr_mvu.flower.records import Refusal
from flwr_mvu.flower.terms import Terms

Handler = Callable[[Message, Context], Message]
HANDLER_FAILED = "the handler failed. The cause is in the node's own log."


@dataclass
class Turn:
    """The report that the mod is waiting for. `example_level_reply` fills in `clipped_sum`."""

    terms: Terms
    batch: int
    received: Arrays
    layout: Layout
    clipped_sum: np.ndarray | None = None


inside_mod: ContextVar[bool] = ContextVar("inside_mod", default=False)
current_turn: ContextVar[Turn | None] = ContextVar("current_turn", default=None)


def call_handler(
    handler: Handler, message: Message, context: Context, turn: Turn | None = None
) -> Message:
    """Return the handler's reply. Its failures go to the node's log, and raise a fixed text."""
    tokens = inside_mod.set(True), current_turn.set(turn)
    try:
        with state_protected(context):
            reply = handler(message, context)
        if reply.has_error():
            raise RuntimeError(f"The handler returned an error: {reply.error.reason}")
        for name, record in reply.content.config_records.items():
            if name.endswith("res.status") and record.get("code"):  # A NumPyClient's failure.
                raise RuntimeError(f"The client returned the status {dict(record)}")
        return reply
    except Refusal:
        raise
    except (Exception, SystemExit):
        logger.exception("flwr-mvu: the handler failed. The server is told no more than that.")
        raise Refusal(HANDLER_FAILED) from None
    finally:
        inside_mod.reset(tokens[0])
        current_turn.reset(tokens[1])


def screen(reply: Message, block_metrics: bool) -> Message:
    """Pass a reply to a message other than train only if it holds nothing but metrics."""
    content = reply.content
    values = [value for record in content.config_records.values() for value in record.values()]
    scalars = [item for value in values for item in (value if isinstance(value, list) else [value])]
    if content.array_records or any(isinstance(item, bytes) for item in scalars):
        raise Refusal("arrays and bytes leave this node only in a private train reply.")
    if values or any(content.metric_records.values()):
        if block_metrics:
            raise Refusal("this node blocks metrics. Evaluate on the server instead.")
        warn_once(
            "Evaluate and query replies leave this node without noise, and epsilon does not "
            "cover them. Set mvu-block-metrics=true in the node config to block them."
        )
    return reply

"""Handing a message to an app as a real node would, with nothing spent and no sum released.

`flwr-mvu check` does this. Only code in the node's own process can begin a dry run: no message and
no config can.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from flwr.app import Message

from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.node.prepare import Node
from flwr_mvu.flower.simulation import in_a_check
from flwr_mvu.protocol.messages import Request

Examine = Callable[[Node, Request, Message, Handler], None]
"""Takes the arguments of the mod's `answer`. It may raise ValueError to refuse."""

current_examiner: ContextVar[Examine | None] = ContextVar("current_examiner", default=None)


def _examine_nothing(node: Node, request: Request, message: Message, handler: Handler) -> None:
    pass


@contextmanager
def dry_run(examine: Examine = _examine_nothing) -> Iterator[None]:
    """Within the block, have the mod hand each request for a sum to `examine`, and then refuse it.

    The refusal has the code `DRY_RUN`. The node acts as a real one, and its ledger does not count
    the exact replies that its config allows.
    """
    examiner_token = current_examiner.set(examine)
    check_token = in_a_check.set(True)
    try:
        yield
    finally:
        in_a_check.reset(check_token)
        current_examiner.reset(examiner_token)

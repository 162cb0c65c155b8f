"""Talking to a grid: waiting for nodes, sending in waves, and telling whose reply is whose."""

import time
from collections.abc import Iterable, Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_mvu.flower.log import logger

_WAVE_BYTES = 2**28
_WAVE_NODES = 1024
_UNAVAILABLE_CODES = (3, 4, 5)
"""The SuperLink's own errors, for a message, a reply or a node that is gone."""


def wait_for_nodes(grid: Grid, needed: int, timeout: float) -> list[int]:
    """Return the connected nodes once there are enough, or none after the timeout."""
    deadline = time.monotonic() + timeout
    while len(nodes := list(grid.get_node_ids())) < needed:
        if (remaining := deadline - time.monotonic()) <= 0:
            logger.warning("flwr-mvu: only %d of %d nodes connected in time.", len(nodes), needed)
            return []
        logger.info("Waiting for nodes: %d of %d are connected.", len(nodes), needed)
        time.sleep(min(1, remaining))
    return nodes


def exchange(
    grid: Grid, messages: Iterable[Message], timeout: float | None, reply_bytes: int
) -> Iterator[Message]:
    """Send in waves, so that the replies held at once do not grow with the number of nodes.

    A message expires with its wave, so that no node spends on a round that is closed.
    """
    messages, size = list(messages), min(_WAVE_NODES, max(1, _WAVE_BYTES // reply_bytes))
    for start in range(0, len(messages), size):
        wave = messages[start : start + size]
        for message in wave if timeout else ():
            message.metadata.created_at, message.metadata.ttl = time.time(), float(timeout or 0)
        yield from grid.send_and_receive(wave, timeout=timeout)


def is_silence(reply: Message) -> bool:
    """Tell whether the SuperLink has answered in place of a node."""
    return reply.has_error() and reply.error.code in _UNAVAILABLE_CODES


class Senders:
    """Finds the node that a reply stands for. The SuperLink's errors carry its own id."""

    def __init__(self, requests: list[Message]) -> None:
        self._requests = requests
        self._by_id: dict[str, int] = {}

    def of(self, reply: Message) -> int:
        asked = reply.metadata.reply_to_message_id
        if not (asked and reply.has_error()):
            return reply.metadata.src_node_id
        if asked not in self._by_id:  # A grid gives a message its id when it sends it.
            self._by_id = {m.metadata.message_id: m.metadata.dst_node_id for m in self._requests}
        return self._by_id.get(asked, reply.metadata.src_node_id)

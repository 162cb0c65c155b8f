"""Carrying the aggregator's requests over a grid of Flower's Message API."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flwr_mvu.aggregation.link import DEFAULT_TIMEOUT, Reply
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.flower.crowds import with_progress
from flwr_mvu.flower.device_grid import DeviceGrid
from flwr_mvu.flower.local_grid import LocalGrid, check_can_have
from flwr_mvu.flower.records import RECORD, config_in, read_request, to_record, with_request
from flwr_mvu.flower.server.downloads import Downloads
from flwr_mvu.flower.server.error_file import record_logged_errors
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.log import logger
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays

_WAVE_BYTES = 2**28
_WAVE_NODES = 1024
_SHORTEST_POLL_SECONDS = 0.1
_LONGEST_POLL_SECONDS = 3.0
_FIRST_NOTICE_SECONDS = 5.0
_FIRST_RESEND_SECONDS = 30.0
_OVERDUE_FACTOR = 4
"""A reply is overdue once it has taken this many times as long as the slowest so far."""
_UNAVAILABLE_CODES = (3, 4, 5)
"""The SuperLink's own errors, for a message, a reply or a node that is gone."""


class GridLink:
    """The aggregator's `Link` over a grid.

    Parameters
    ----------
    grid : Grid
        Flower's way to the nodes.
    timeout : float or None
        In seconds, for nodes to connect and for each wave of messages.
    config_key : str
        The name of the config record that a request goes into.
    downloads : Downloads, optional
        Leaves out of each message what its node holds. Without it, models go as they are.

    Attributes
    ----------
    drafts : dict
        A strategy's own message to each node for the open sum. Requests are added to those.
    """

    def __init__(
        self,
        grid: Grid,
        timeout: float | None = DEFAULT_TIMEOUT,
        config_key: str = "config",
        downloads: Downloads | None = None,
    ) -> None:
        self.grid = grid
        self.timeout = timeout
        self.drafts: dict[int, Message] = {}
        self._config_key = config_key
        self._downloads = downloads
        self._slowest_reply = 0.0
        note_strategy()
        record_logged_errors()

    @property
    def is_fixed(self) -> bool:
        """Whether no other node can ever connect."""
        return is_fixed(self.grid)

    def wait(self, needed: int, wanted: Callable[[int], bool] | None = None) -> list[int]:
        """Return all connected nodes, once `needed` of them are `wanted` or the time is up."""
        if isinstance(self.grid, DeviceGrid):
            return self.grid.wait(needed, wanted)
        check_can_have(self.grid, needed)
        return await_nodes(lambda: list(self.grid.get_node_ids()), needed, wanted, self.timeout)

    def exchange(
        self,
        message_type: str,
        requests: Mapping[int, Request],
        arrays: Arrays | None = None,
        *,
        reply_bytes: int = 1,
        between_waves: Callable[[], None] | None = None,
    ) -> Iterator[Reply]:
        """Send each node its request, and yield the replies. See `Link.exchange`."""
        plain = RecordDict({"arrays": to_record(arrays)} if arrays else {})
        messages = []
        for node, request in requests.items():
            draft = None if request.hello else self.drafts.get(node)
            content = with_request(draft.content if draft else plain, request, self._config_key)
            own_type = draft.metadata.message_type if draft else message_type
            messages.append(Message(content, node, own_type))
        replies = self.send(messages, reply_bytes=reply_bytes, between_waves=between_waves)
        return read_replies(replies, messages)

    def drafts_with(self, requests: Mapping[int, Request]) -> list[Message]:
        """Put each node's request into its draft, and return those for the strategy to send."""
        messages = []
        for node, request in requests.items():
            message = self.drafts[node]
            message.content = with_request(message.content, request, self._config_key)
            messages.append(message)
        return messages

    def send(
        self,
        messages: Iterable[Message],
        timeout: float | None = None,
        *,
        reply_bytes: int = 1,
        between_waves: Callable[[], None] | None = None,
    ) -> Iterator[Message]:
        """Send in waves, so that the replies held at once do not grow with the number of nodes.

        A message expires with its wave, so that no node spends on a round that is closed.
        """
        messages = list(messages)
        deliver = partial(self._deliver, timeout=timeout or self.timeout)
        wave_size = min(_WAVE_NODES, max(1, _WAVE_BYTES // reply_bytes))
        starts: Iterable[int] = range(0, len(messages), wave_size)
        if isinstance(self.grid, LocalGrid):
            starts = with_progress(starts, len(messages))
        for start in starts:
            if start > 0 and between_waves:
                between_waves()
            wave = messages[start : start + wave_size]
            yield from self._downloads.send(wave, deliver) if self._downloads else deliver(wave)

    def _deliver(self, wave: list[Message], timeout: float | None) -> Iterable[Message]:
        if timeout:
            for message in wave:
                _set_lifetime(message, float(timeout))
        if _can_poll(self.grid):
            return self._poll(wave, timeout or math.inf)
        self._count(wave)
        return self.grid.send_and_receive(wave, timeout=timeout)

    def _count(self, messages: list[Message]) -> None:
        if self._downloads:
            self._downloads.count(messages)

    def _poll(self, messages: list[Message], timeout: float) -> Iterator[Message]:
        """Yield each reply as it comes, and say whom the run waits for.

        A SuperLink hands a message out once, even if it is then lost on its way. So one that
        costs nothing to repeat is sent again when its reply is overdue.
        """
        began = time.monotonic()
        awaited = self._push(messages)
        next_notice = _FIRST_NOTICE_SECONDS
        next_resend = max(_FIRST_RESEND_SECONDS, _OVERDUE_FACTOR * self._slowest_reply)
        while awaited:
            waited = time.monotonic() - began
            if waited >= timeout:
                return
            time.sleep(min(max(waited / 10, _SHORTEST_POLL_SECONDS), _LONGEST_POLL_SECONDS))
            for reply in self._pull(awaited):
                self._slowest_reply = max(self._slowest_reply, waited)
                yield reply
            if awaited and waited > next_notice:
                _log_whom_the_run_awaits(awaited.values())
                next_notice *= 2
            if waited > next_resend:
                awaited |= self._push_again(awaited.values())
                next_resend *= 3

    def _push(self, messages: list[Message]) -> dict[str, Message]:
        """Hand messages to the SuperLink, and return those that it has taken, by their new ids."""
        self._count(messages)
        ids = self.grid.push_messages(messages)
        pairs = zip(ids, messages, strict=False)
        return {message_id: message for message_id, message in pairs if message_id}

    def _pull(self, awaited: dict[str, Message]) -> Iterator[Message]:
        """Yield the first reply to each awaited message, and then take those out of `awaited`.

        A message that was sent again is there under several ids.
        """
        answered: set[int] = set()
        for reply in self.grid.pull_messages(list(awaited)):
            message = awaited.get(reply.metadata.reply_to_message_id)
            if message and id(message) not in answered:
                answered.add(id(message))
                yield reply
        for message_id, message in list(awaited.items()):
            if id(message) in answered:
                del awaited[message_id]

    def _push_again(self, messages: Iterable[Message]) -> dict[str, Message]:
        """Send those that are free to repeat once more. They expire when they would have."""
        distinct = {id(message): message for message in messages}.values()
        repeatable = [message for message in distinct if _is_free_to_repeat(message)]
        for message in repeatable:
            age = time.time() - message.metadata.created_at
            _set_lifetime(message, message.metadata.ttl - age)
        return self._push([message for message in repeatable if message.metadata.ttl > 1])


def is_fixed(grid: object) -> bool:
    """Return whether a grid is a simulation's, to which no further node will connect."""
    if isinstance(grid, LocalGrid):
        return not grid.nodes_can_join
    return type(grid).__name__ == "InMemoryGrid"


def await_nodes(
    look: Callable[[], list[int]],
    needed: int,
    wanted: Callable[[int], bool] | None,
    timeout: float | None,
) -> list[int]:
    """Return the nodes that `look` finds, once `needed` of them are `wanted` or the time is up."""
    began = time.monotonic()
    deadline = began + (timeout or DEFAULT_TIMEOUT)
    next_notice = began
    while True:
        nodes = look()
        found = sum(map(wanted, nodes)) if wanted else len(nodes)
        if found >= needed:
            return nodes
        now = time.monotonic()
        if now >= deadline:
            return nodes
        if now >= next_notice:
            state = "have budget left" if wanted else "are connected"
            logger.info("Waiting for nodes: %d of %d %s.", found, needed, state)
            next_notice = 2 * now - began
        time.sleep(min(1, deadline - now))


def read_replies(replies: Iterable[Message], sent: Sequence[Message]) -> Iterator[Reply]:
    """Yield what the nodes have said to the messages that were `sent`.

    The SuperLink's own errors carry its id and not the node's, so the message tells whose they are.
    """
    addressees = {message.metadata.dst_node_id for message in sent}
    receivers: dict[str, int] = {}
    for reply in replies:
        node = reply.metadata.src_node_id
        if not reply.has_error():
            yield Reply(node, dict(config_in(reply.content, RECORD)))
            continue
        message_id = reply.metadata.reply_to_message_id
        is_the_superlinks = node not in addressees
        # A message gets its id when it is sent.
        if is_the_superlinks and message_id and message_id not in receivers:
            receivers = {each.metadata.message_id: each.metadata.dst_node_id for each in sent}
        node = receivers.get(message_id, node)
        if reply.error.code in _UNAVAILABLE_CODES:
            cause = refusals.explained(refusals.bounded(reply.error.reason or ""))
            logger.warning("flwr-mvu: node %d did not answer: %s", node, cause)
        else:
            yield Reply(node, record=None, error=reply.error.reason or "It failed.")


def _set_lifetime(message: Message, seconds: float) -> None:
    message.metadata.created_at = time.time()
    message.metadata.ttl = seconds


def _log_whom_the_run_awaits(messages: Iterable[Message]) -> None:
    nodes = list(dict.fromkeys(str(message.metadata.dst_node_id) for message in messages))
    logger.info("Waiting for an answer from %s.", ", ".join(nodes[:MAX_NAMED_NODES]))


def _can_poll(grid: Grid) -> bool:
    try:
        from flwr_mvu.flower import adapter
    except ValueError:  # This Flower differs. Its public way still works.
        return False
    return adapter.hasten(grid)


def _is_free_to_repeat(message: Message) -> bool:
    request = read_request(message.content)
    return bool(request.hello or request.token)

"""Carrying the aggregator's requests over a Flower grid."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flwr_mvu.aggregation.link import Reply
from flwr_mvu.flower.records import RECORD, read_request, to_record, with_request
from flwr_mvu.flower.server.error_file import record_logged_errors
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.log import logger
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays

DEFAULT_TIMEOUT = 3600.0
_WAVE_BYTES, _WAVE_NODES = 2**28, 1024
_POLL_SECONDS, _QUIET_SECONDS, _LEAST_PATIENCE = 0.1, 5.0, 30.0
_UNAVAILABLE_CODES = (3, 4, 5)
"""The SuperLink's own errors, for a message, a reply or a node that is gone."""


@dataclass
class GridLink:
    grid: Grid
    timeout: float | None = DEFAULT_TIMEOUT
    config_key: str = "config"
    drafts: dict[int, Message] = field(default_factory=dict)
    """A strategy's own messages for the open sum, which its requests are added to."""
    _slowest: float = 0.0

    def __post_init__(self) -> None:
        note_strategy()
        record_logged_errors()

    def wait(self, needed: int) -> list[int]:
        deadline = time.monotonic() + (self.timeout or DEFAULT_TIMEOUT)
        while len(nodes := list(self.grid.get_node_ids())) < needed:
            if (remaining := deadline - time.monotonic()) <= 0:
                break
            logger.info("Waiting for nodes: %d of %d are connected.", len(nodes), needed)
            time.sleep(min(1, remaining))
        return nodes

    def exchange(
        self,
        kind: str,
        requests: Mapping[int, Request],
        arrays: Arrays | None = None,
        reply_bytes: int = 1,
        between_waves: Callable[[], object] = tuple,
    ) -> Iterator[Reply]:
        content, messages = RecordDict({"arrays": to_record(arrays)} if arrays else {}), []
        for node, request in requests.items():
            draft = None if request.hello else self.drafts.get(node)
            own = with_request(draft.content if draft else content, request, self.config_key)
            messages.append(Message(own, node, draft.metadata.message_type if draft else kind))
        return read_replies(self.send(messages, None, reply_bytes, between_waves), messages)

    def send(
        self,
        messages: Iterable[Message],
        timeout: float | None = None,
        reply_bytes: int = 1,
        between_waves: Callable[[], object] = tuple,
    ) -> Iterator[Message]:
        """Send in waves, so that the replies held at once do not grow with the number of nodes.

        A message expires with its wave, so that no node spends on a round that is closed.
        """
        messages, timeout = list(messages), timeout or self.timeout
        size = min(_WAVE_NODES, max(1, _WAVE_BYTES // reply_bytes))
        for start in range(0, len(messages), size):
            if start:
                between_waves()
            wave = messages[start : start + size]
            for message in wave if timeout else ():
                message.metadata.created_at, message.metadata.ttl = time.time(), float(timeout or 0)
            if _can_poll(self.grid):
                yield from self._poll(wave, timeout or math.inf)
            else:
                yield from self.grid.send_and_receive(wave, timeout=timeout)

    def _poll(self, messages: list[Message], timeout: float) -> Iterator[Message]:
        """Yield each reply as it comes, and say whom the run waits for.

        A SuperLink hands a message out once, even if it is then lost on its way. So one that
        costs nothing to repeat is sent again when its reply is overdue.
        """
        began, sent = time.monotonic(), self._push(messages)
        next_word, patience = _QUIET_SECONDS, max(_LEAST_PATIENCE, 4 * self._slowest)
        while sent and (waited := time.monotonic() - began) < timeout:
            time.sleep(min(max(waited / 10, _POLL_SECONDS), 3))
            answered: set[int] = set()
            for reply in self.grid.pull_messages(list(sent)):
                asked = sent.get(reply.metadata.reply_to_message_id)
                if asked and id(asked) not in answered:  # A repeated message has several keys.
                    answered.add(id(asked))
                    self._slowest = max(self._slowest, waited)
                    yield reply
            sent = {key: each for key, each in sent.items() if id(each) not in answered}
            if sent and waited > next_word:
                nodes = [*dict.fromkeys(str(each.metadata.dst_node_id) for each in sent.values())]
                logger.info("Waiting for an answer from %s.", ", ".join(nodes[:20]))
                next_word *= 2
            if waited > patience:
                late = {id(each): each for each in sent.values() if _is_free_to_repeat(each)}
                for each in late.values():
                    each.metadata.ttl -= time.time() - each.metadata.created_at
                    each.metadata.created_at = time.time()
                sent |= self._push([each for each in late.values() if each.metadata.ttl > 1])
                patience *= 3

    def _push(self, messages: list[Message]) -> dict[str, Message]:
        ids = self.grid.push_messages(messages)
        return {key: each for key, each in zip(ids, messages, strict=False) if key}


def _can_poll(grid: Grid) -> bool:
    try:
        from flwr_mvu.flower import adapter
    except ValueError:  # This Flower differs. Its public way still works.
        return False
    return adapter.hasten(grid)


def _is_free_to_repeat(message: Message) -> bool:
    request = read_request(message.content)
    return bool(request.hello or request.token)


def read_replies(replies: Iterable[Message], requests: Iterable[Message]) -> Iterator[Reply]:
    """Yield what the nodes have said. The SuperLink's errors carry its own id, and not theirs."""
    by_id: dict[str, int] = {}
    for reply in replies:
        node, asked = reply.metadata.src_node_id, reply.metadata.reply_to_message_id
        if not reply.has_error():
            yield Reply(node, dict(reply.content.config_records.get(RECORD, {})))
            continue
        if asked and asked not in by_id:  # A grid gives a message its id when it sends it.
            by_id = {each.metadata.message_id: each.metadata.dst_node_id for each in requests}
        node = by_id.get(asked, node)
        if reply.error.code in _UNAVAILABLE_CODES:
            logger.warning("flwr-mvu: node %d did not answer: %s", node, reply.error.reason)
        else:
            yield Reply(node, None, reply.error.reason or "It failed.")

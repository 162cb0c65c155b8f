"""Keeping an app's strategy from sending what nodes would pay for without being counted."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from flwr_mvu.flower.records import read_request, type_of
from flwr_mvu.flower.server.interception import view_of
from flwr_mvu.protocol.messages import Request


class Gate:
    """Lets a message that costs budget pass only if the driver has charged for it, and once."""

    def __init__(self) -> None:
        self._seeds: dict[str, int] = {}
        """For each type of message, the public seed of its latest sum."""
        self._unsent: dict[str, set[int]] = {}
        """The nodes whose request for that sum has not gone out yet."""

    def admit(self, message_type: str, requests: Mapping[int, Request]) -> None:
        """Note the requests of a sum, which the driver has charged."""
        self._unsent[message_type] = set(requests)
        if requests:
            self._seeds[message_type] = next(iter(requests.values())).public_seed

    def checked(self, messages: Iterable[Message]) -> list[Message]:
        """Return messages that are about to be sent, or raise ValueError if one must not be."""
        messages = list(messages)
        for message in messages:
            message_type = type_of(message)
            request = read_request(message.content)
            if request.hello or (message_type != MessageType.TRAIN and request.question is None):
                continue
            node = message.metadata.dst_node_id
            unsent = self._unsent.get(message_type, set())
            is_of_the_sum = request.public_seed == self._seeds.get(message_type)
            if not (is_of_the_sum and (node in unsent or request.token)):  # A token makes it free.
                raise ValueError(
                    f"The strategy sends a {message_type} message of its own to node {node}, or "
                    "sends one twice. The node would pay for it, and mvu-epsilon would not count "
                    "that, so it was not sent. Send each message of configure_train once, and no "
                    "other train message."
                )
            unsent.discard(node)
        return messages

    def around(self, grid: Grid) -> Grid:
        """Return a grid whose messages pass this gate."""

        def send_and_receive(messages: Iterable[Message], **options: Any) -> Iterable[Message]:
            return grid.send_and_receive(self.checked(messages), **options)

        def push_messages(messages: Iterable[Message]) -> Iterable[str]:
            return grid.push_messages(self.checked(messages))

        view = view_of(grid, send_and_receive=send_and_receive, push_messages=push_messages)
        return cast(Grid, view)

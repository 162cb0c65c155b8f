"""Getting one message of each kind from the app's own ServerApp.

It runs as a dry run, in which every sum is made up and no file is touched, against nodes that are
ready and never report. Its process is ended before any round is.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

import numpy as np
from flwr.app import Context, Message, MessageType
from flwr.serverapp.strategy import FedAvg

from flwr_mvu.aggregation.dry_run import start_dry_run
from flwr_mvu.check.app import App, AppFailed, Finish
from flwr_mvu.flower.config import run_settings
from flwr_mvu.flower.local_grid import LocalGrid
from flwr_mvu.flower.records import (
    read_request,
    readiness_content,
    refusal_reply,
    to_record,
    type_of,
)
from flwr_mvu.flower.server.strategy import MVUStrategy
from flwr_mvu.mechanisms.masking.keys import KEY_BYTES
from flwr_mvu.protocol.refusals import Refusal, RefusalCode

_NODES_AT_FIRST = 1024
_MOST_NODES = 2**18
_LOOKS_OF_A_WAITING_SERVER = 5
_GROWTH = 4
_MOST_EXCHANGES = 10_000


def first_messages(app: App, finish: Finish, arrays: Path | None) -> list[Message]:
    """Run the ServerApp until it has sent each kind of message, and `finish` with one of each.

    The train message comes first. With `arrays`, an .npz file of a model, a plain strategy on that
    model stands in for the ServerApp.
    """
    start_dry_run()
    settings = run_settings(app.run_config)
    overrides = {}
    if app.is_study:
        sites = settings["mvu-colluders"] + 1
        overrides = {"num-nodes": sites}
        grid = _RecordingGrid(finish, last_type=MessageType.EVALUATE, nodes=sites)
    else:
        trains = settings["mvu-statistics-share"] < 1
        last_type = MessageType.TRAIN if trains else MessageType.QUERY
        grid = _RecordingGrid(finish, last_type=last_type, nodes=_NODES_AT_FIRST)

    if arrays is None:
        server = app.load("serverapp")
        server(grid, app.context(node_config={}, overrides=overrides))
    else:
        with np.load(arrays, allow_pickle=False) as file:
            model = to_record(file)
        MVUStrategy.from_run_config(FedAvg(), app.run_config).start(grid, model)

    if app.is_study and grid.messages():  # One without a prediction evaluates nothing.
        return list(grid.messages())
    finish(AppFailed("It ended without asking any node to train."))


class _RecordingGrid(LocalGrid):
    """A grid that keeps one message for each question, and ends at one of `last_type`."""

    nodes_can_join = True

    def __init__(self, finish: Finish, last_type: str, nodes: int) -> None:
        super().__init__(_reply_without_a_sum, nodes)
        self._finish = finish
        self._last_type = last_type
        self._looks = 0
        self._exchanges = 0
        self._by_question: dict[str | None, Message] = {}

    def messages(self) -> list[Message]:
        """Return the train message, which has no question, and then the others in their order."""
        questions = sorted(self._by_question, key=bool)
        return [self._by_question[question] for question in questions]

    def get_node_ids(self) -> list[int]:
        """Return the nodes. A server that keeps on looking is waiting for more, and gets them."""
        self._looks += 1
        if self._looks % _LOOKS_OF_A_WAITING_SERVER == 0:
            self._grow()
        return super().get_node_ids()

    def send_and_receive(self, messages: Iterable[Message], **_: object) -> list[Message]:
        """Return the replies that hold no sum."""
        self._looks = 0
        self._exchanges += 1
        if self._exchanges > _MOST_EXCHANGES:
            self._finish(AppFailed("It sends many messages, and none of them is to train."))
        return super().send_and_receive(messages)

    def push_messages(self, messages: Iterable[Message]) -> NoReturn:
        """Take the messages of a server that would poll for the replies itself."""
        self.send_and_receive(messages)
        self._finish(AppFailed("It waits for replies to its own messages before it trains."))

    def replies_to(self, message: Message) -> list[Message]:
        """Keep a message that asks for a sum, and leave it without a reply."""
        request = read_request(message.content)
        message_type = type_of(message)
        asks_for_a_sum = message_type == MessageType.TRAIN or request.question
        if request.hello or not asks_for_a_sum:
            return super().replies_to(message)
        self._by_question.setdefault(request.question, message)
        if message_type == self._last_type:
            self._finish(self.messages())
        return []

    def _grow(self) -> None:
        wanted = min(len(self.contexts) * _GROWTH, _MOST_NODES)
        if wanted > len(self.contexts):
            self.contexts = LocalGrid(_reply_without_a_sum, wanted).contexts


def _reply_without_a_sum(message: Message, context: Context) -> Message:
    """Answer a hello as a node that is ready, and refuse any other message."""
    if not read_request(message.content).hello:
        return refusal_reply(message, Refusal.of(RefusalCode.DRY_RUN))
    readiness = {"ledger": False, "key": context.node_id.to_bytes(KEY_BYTES)}
    return Message(readiness_content(readiness, message), reply_to=message)

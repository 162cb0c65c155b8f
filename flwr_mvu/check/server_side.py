"""Getting one message of each kind from the app's own ServerApp, whose sums are made up."""

import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn
from unittest.mock import patch

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType
from flwr.serverapp.strategy import FedAvg

from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.aggregation.collector import Collector
from flwr_mvu.check.app import App, AppFailed, Finish
from flwr_mvu.flower.records import (
    read_request,
    readiness_content,
    refusal_reply,
    to_record,
    type_of,
)
from flwr_mvu.flower.server.strategy import MVUStrategy
from flwr_mvu.mechanisms.masking.keys import KEY_BYTES
from flwr_mvu.plans.settings import run_settings
from flwr_mvu.study.report import results

_FIRST_NODES, _MOST_NODES = 1024, 2**18
_MOST_EXCHANGES = 10_000


class _Grid:
    """Its nodes are ready, and never report. A message of the `last` type ends the process."""

    run = SimpleNamespace(run_id=1)

    def __init__(self, finish: Finish, last: str, nodes: int) -> None:
        self._finish, self._last, self._lock = finish, last, threading.Lock()
        self._nodes, self._looks, self._exchanges = nodes, 0, 0
        self.seen: dict[str | None, Message] = {}
        """By their questions. Training has none."""

    def get_node_ids(self) -> list[int]:
        """A server that keeps on looking is waiting for more."""
        self._looks += 1
        self._nodes = min(self._nodes * (1 if self._looks % 5 else 4), _MOST_NODES)
        return list(range(2, 2 + self._nodes))

    def send_and_receive(self, messages: Iterable[Message], **_: object) -> list[Message]:
        with self._lock:
            self._looks, self._exchanges = 0, self._exchanges + 1
            if self._exchanges > _MOST_EXCHANGES:
                self._finish(AppFailed("It sends many messages, and none of them is to train."))
            return [reply for message in messages if (reply := self._reply(message))]

    def push_messages(self, messages: Iterable[Message]) -> NoReturn:
        self.send_and_receive(messages)
        self._finish(AppFailed("It waits for replies to its own messages before it trains."))

    def _reply(self, message: Message) -> Message | None:
        request, kind = read_request(message.content), type_of(message)
        if request.hello:
            said = {"ledger": False, "key": message.metadata.dst_node_id.to_bytes(KEY_BYTES)}
            return Message(readiness_content(said, message), reply_to=message)
        if not (kind == MessageType.TRAIN or request.question):
            return refusal_reply(message, "this is a dry run.")
        self.seen.setdefault(request.question, message)
        if kind in (self._last, MessageType.EVALUATE):
            self.end()
        return None

    def end(self, *_: object) -> NoReturn:
        self._finish([self.seen[key] for key in sorted(self.seen, key=bool)])


def first_messages(app: App, finish: Finish, arrays: Path | None) -> object:
    """Run the ServerApp, or else a plain strategy on `arrays`, until it has shown each message."""
    settings, configure_train = run_settings(app.run_config), MVUStrategy.configure_train
    last = MessageType.TRAIN if settings["mvu-statistics-share"] < 1 else MessageType.QUERY
    grid: Any = _Grid(finish, last, _FIRST_NODES)
    if app.is_study:
        grid = _Grid(finish, MessageType.EVALUATE, settings["mvu-colluders"] + 1)

    def also_evaluating(strategy: MVUStrategy, number: int, model: ArrayRecord, *rest: Any) -> Any:
        """No round may end, as an app might then save a model that was never trained."""
        messages = configure_train(strategy, number, model, *rest)
        if messages and settings["mvu-evaluation-share"]:
            for asked in strategy.configure_evaluate(sys.maxsize, model, ConfigRecord(), grid)[:1]:
                grid.seen[read_request(asked.content).question] = asked
        return messages

    with (
        patch.multiple(Checkpoint, load=lambda _: False, save=lambda _: None),
        patch.multiple(results, make_room=lambda *_: None, about_the_run=grid.end),
        patch.object(Collector, "finish", _made_up),
        patch.object(MVUStrategy, "configure_train", also_evaluating),
    ):
        if arrays is None:
            own = {"mvu-checkpoint": "unused", "num-nodes": settings["mvu-colluders"] + 1}
            app.load("serverapp")(grid, app.context({}, own if app.is_study else {}))
        else:
            with np.load(arrays, allow_pickle=False) as file:
                model = to_record(file)
            MVUStrategy.from_run_config(FedAvg(), app.run_config).start(grid, model)
    return AppFailed("It ended without asking any node to train.")


def _made_up(collector: Collector) -> None:
    answer, query = collector.answer, collector.answer.query
    answer.values = query.made_up() if query else None
    answer.request, answer.owed, answer.payloads, answer.variance = {}, {}, 1, 0

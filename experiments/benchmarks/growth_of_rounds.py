"""What a round costs a server as its run grows. `experiments.benchmarks.growth` runs it."""

import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any
from unittest import mock

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from experiments.benchmarks import timed_app
from flwr_mvu import LocalGrid, MVUStrategy
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.flower.records import RECORD, is_hello
from flwr_mvu.flower.server.snapshots import Snapshots

_seconds: defaultdict[str, float] = defaultdict(float)
"""The CPU time so far in each part. Runs take turns, so they can share it."""


@contextmanager
def _timed(part: str) -> Iterator[None]:
    began = time.process_time()
    yield
    _seconds[part] += time.process_time() - began


@contextmanager
def timing_checkpoints() -> Iterator[None]:
    """Return a block in which the time of all snapshots and saves is counted."""
    timed = _timed("checkpoints")
    with (
        mock.patch.object(Aggregator, "save", timed(Aggregator.save)),
        mock.patch.object(Snapshots, "take", timed(Snapshots.take)),
    ):
        yield


class _Crowd(LocalGrid):
    """Devices with ledgers, of which all are online in the first round and a few in each other.

    One real node answers once for each wave. Every device sends that answer with a token and a
    count of its own, which is all that a server could tell them apart by.
    """

    nodes_can_join = True

    def __init__(self, known: int, run_config: dict[str, Any]) -> None:
        super().__init__(timed_app.private, known, run_config)
        self.online = list(self.contexts)
        self._reports: Counter[int] = Counter()

    def get_node_ids(self) -> list[int]:
        return self.online

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        with _timed("nodes"):
            wave = list(messages)
            wave[0].content["config"].pop("mvu-token", None)  # The real node has no ledger.
            [real] = super().send_and_receive(wave[:1])
            said = dict(real.content[RECORD])
            return [self._reply(message, said) for message in wave]

    def _reply(self, message: Message, said: dict[str, Any]) -> Message:
        node = message.metadata.dst_node_id
        own: dict[str, Any] = {"token": f"{node:016x}"}
        if is_hello(message.content):
            own |= {"ledger": True, "partition": own["token"]}
        else:
            own |= {"has_ledger": True, "reports": self._reports[node]}
            self._reports[node] += 1
        return Message(RecordDict({RECORD: ConfigRecord(said | own)}), reply_to=message)


class SteppedRun:
    """A run with a checkpoint that pauses after each round, so that two of them can take turns.

    Parameters
    ----------
    known, reporting : int
        The nodes that report in the first round, and how many of those do in each later one.
    rounds : int
        How many rounds it can be asked for, beside the first.
    checkpoint : Path
        Its file.
    """

    def __init__(self, known: int, reporting: int, rounds: int, checkpoint: Path) -> None:
        config = timed_app.RUN_CONFIG | {
            "mvu-rounds": rounds + 1,
            "mvu-checkpoint": str(checkpoint),
        }
        self._reporting = reporting
        self._grid = _Crowd(known, config)
        self._ids = self._grid.online
        self._rng = random.Random(0)
        self._strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
        self._may_go_on: SimpleQueue[None] = SimpleQueue()
        self._has_paused: SimpleQueue[BaseException | None] = SimpleQueue()
        self._thread = Thread(target=self._run, args=[rounds + 1], daemon=True)
        self._wait_after(self._thread.start)

    def step(self) -> tuple[float, float]:
        """Run a round. Return the seconds of its checkpoints and of the server, for each report."""
        self._grid.online = self._rng.sample(self._ids, self._reporting)
        before = _seconds.copy()
        with _timed("round"):
            self._wait_after(lambda: self._may_go_on.put(None))
        spent = {part: _seconds[part] - before[part] for part in _seconds}
        servers = spent["round"] - spent["nodes"]
        return spent["checkpoints"] / self._reporting, servers / self._reporting

    def finish(self) -> None:
        """End the run, and fail unless every node that was online has reported."""
        self._wait_after(lambda: self._may_go_on.put(None))

    def _wait_after(self, wake: Callable[[], None]) -> None:
        wake()
        failure = self._has_paused.get()
        if failure:
            raise failure

    def _pause(self, number: int, _: ArrayRecord) -> None:
        if number:
            self._has_paused.put(None)
            self._may_go_on.get()

    def _run(self, rounds: int) -> None:
        model = ArrayRecord([np.zeros(timed_app.PARAMETERS, np.float32)])
        try:
            result = self._strategy.start(self._grid, model, rounds, evaluate_fn=self._pause)
            payloads = [each["mvu-payloads"] for each in result.train_metrics_clientapp.values()]
            if payloads != [len(self._ids)] + [self._reporting] * (rounds - 1):
                raise RuntimeError("Some nodes have not reported, so the times mean nothing.")
        except BaseException as failure:
            self._has_paused.put(failure)
        else:
            self._has_paused.put(None)

"""A Flower grid whose nodes run in this process: for notebooks, unit tests and many nodes."""

import secrets
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Result

from flwr_mvu.flower import adapter
from flwr_mvu.flower.crowds import RepeatedLines, with_progress
from flwr_mvu.flower.simulation import under_a_local_grid
from flwr_mvu.flower.waiting import WaitDetector, too_few
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan

MAX_NODES = 1_000_000
SERVER_ID = 1
"""As the SuperLink's. The nodes' ids follow it."""
_RUN_ID_BITS = 62
_CLIENT_APP_RAISED = 2
"""Flower's error code for an exception in a ClientApp."""

_Config = Mapping[str, Any]


@dataclass(frozen=True)
class PrivateRun:
    """A run of a private strategy that has ended."""

    result: Result
    """Flower's result: the last model, and each round's metrics."""
    plan: Plan
    """The run's `mechanism`, `budget` and `unit`."""
    epsilon: float
    """What the run has spent."""
    devices: int = 0
    """The devices of `simulate_devices` that have been asked."""


class LocalGrid(Grid):
    """Run any ClientApp and any strategy in this process, with no bundle, SuperLink or Ray.

    The nodes answer one after the other. Each message and each reply is copied, as a network
    would do it, and its bytes are counted. No address is contacted, and no reply is ever late, so
    timeouts have no effect.

    A grid stands for one run of Flower. Each node keeps its `context.state`, and with it what it
    has spent. To start afresh, build a new grid or call `run_app`.

    Parameters
    ----------
    client : ClientApp
        The app that every node runs.
    nodes : int or list of dict
        The number of nodes, at most a million. Each then has `partition-id` and `num-partitions`
        in its node config. Or a node config for each node. One that names a limit, a ledger or a
        key makes a real node, and every other node is simulated.
    run_config : dict, optional
        What the apps find in `context.run_config`.

    Attributes
    ----------
    bytes_up, bytes_down : Counter
        The bytes that each node has sent and received, by its id, as Flower would serialise them.
    contexts : dict
        Each node's Context, by its id. The ids count up from 2, in the order of the node configs.
    failures : dict
        The last exception of each node whose ClientApp has raised one. As in Flower's simulation,
        the server gets an error reply, and the node's state is as it was before the message.
    results : list
        For each run of a private strategy that has ended here: Flower's `result`, the strategy's
        `plan`, and its `epsilon`.

    Raises
    ------
    ValueError
        If an argument is bad.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr.app import ArrayRecord, Message, RecordDict
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import FedAutoStep, LocalGrid, MVUMod, MVUStrategy
    >>> client = ClientApp(mods=[MVUMod()])
    >>> @client.train()
    ... def train(message, context):
    ...     [weights] = message.content["arrays"].to_numpy_ndarrays()
    ...     trained = ArrayRecord([weights + 0.1])
    ...     return Message(RecordDict({"arrays": trained}), reply_to=message)
    >>> run_config = {"mvu-epsilon": 8.0, "mvu-rounds": 2}
    >>> grid = LocalGrid(client, 10, run_config)
    >>> strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), run_config)
    >>> result = strategy.start(grid, ArrayRecord([np.zeros(4)]), 2)
    >>> result.train_metrics_clientapp[2]["mvu-payloads"], len(grid.bytes_up)
    (10, 10)
    """

    nodes_can_join = False
    """Whether a strategy that lacks nodes should wait. A subclass that adds some sets it."""

    def __init__(
        self,
        client: Callable[[Message, Context], Message],
        nodes: int | Sequence[_Config],
        run_config: _Config | None = None,
    ) -> None:
        if not callable(client) or isinstance(client, ServerApp):
            raise ValueError(f"client must be a ClientApp, and not {type(client).__name__}.")
        self._client = client
        self._run_config = _checked_config("run_config", {} if run_config is None else run_config)
        self._run = _new_run()
        self.contexts = {
            node: self._new_context(node, config)
            for node, config in enumerate(_node_configs(nodes), start=SERVER_ID + 1)
        }
        self.bytes_up: Counter[int] = Counter()
        self.bytes_down: Counter[int] = Counter()
        self.failures: dict[int, Exception] = {}
        self.results: list[PrivateRun] = []
        self.open_runs: list[Callable[[], PrivateRun]] = []
        """Flower's older server does not tell a strategy when it ends. So `run_app` calls these."""

        self._lock = threading.RLock()
        self._unpulled: dict[str, list[Message]] = {}
        self._logged_failures: set[object] = set()
        self._repeated_lines = RepeatedLines()
        self._waiting = WaitDetector()
        adapter.allow_messages(self._run.run_id, SERVER_ID)

    def run_app(self, server: Callable[[Grid, Context], None]) -> None:
        """Run a ServerApp as a new run, in which each node begins with an empty state.

        Parameters
        ----------
        server : ServerApp
            It has a `main` function, or a `server_fn` of Flower's older API. It gets this grid and
            its run config. The runs of its private strategies are added to `results`.

        Examples
        --------
        >>> from flwr.clientapp import ClientApp
        >>> from flwr.serverapp import ServerApp
        >>> server = ServerApp()
        >>> @server.main()
        ... def main(grid, context):
        ...     print(grid.get_node_ids(), context.run_config)
        >>> LocalGrid(ClientApp(), 3, {"rounds": 5}).run_app(server)
        [2, 3, 4] {'rounds': 5}
        """
        if not callable(server) or server is self._client:
            raise ValueError(f"server must be a ServerApp, and not {type(server).__name__}.")
        self.set_run(_new_run())
        self.open_runs.clear()
        server(self, self._new_context(SERVER_ID, {}))
        self.results += [end() for end in self.open_runs]

    def replies_to(self, message: Message) -> list[Message]:
        """Have a node handle its copy of a `message`, and return its one reply in a list.

        A subclass can override this to lose, repeat or change replies.
        """
        context = self.contexts[message.metadata.dst_node_id]
        message_id = message.metadata.message_id
        state_before = context.state
        context.state = adapter.copy_of_records(state_before)
        try:
            reply = self._client(message, context)
            _check_is_reply(reply, message_id)
        except Exception as failure:
            context.state = state_before
            self._note_failure(context.node_id, failure)
            error = Error(_CLIENT_APP_RAISED, f"{type(failure)}:<'{failure}'>")
            return [Message(error, reply_to=message)]
        context.state = adapter.copy_of_records(context.state)
        return [reply]

    # Flower's interface.

    @property
    def run(self) -> Any:
        """Flower's record of the current run, with its `run_id`."""
        return self._run

    def set_run(self, run: Any) -> None:
        """Begin another `run`, in which each node's state is empty."""
        with self._lock:
            self._run = run
            self._logged_failures.clear()
            for node, context in self.contexts.items():
                self.contexts[node] = self._new_context(node, context.node_config)

    def get_node_ids(self) -> list[int]:
        """Return the ids of all nodes.

        Raises
        ------
        RuntimeError
            If the caller is waiting for more nodes, as none will come.
        """
        if not self.nodes_can_join:
            self._waiting.check(len(self.contexts))
        return list(self.contexts)

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Return a message, as `Message(...)` does once a grid exists.

        Parameters
        ----------
        content, message_type, dst_node_id, group_id, ttl
            As for Flower's `Message`.
        """
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Have the nodes handle the `messages`, and return the ids by which to pull the replies."""
        replies = self._exchange(list(messages))
        self._unpulled.update(replies)
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return the replies to the messages with these `message_ids`. Each is handed out once."""
        return [reply for each in message_ids for reply in self._unpulled.pop(each, ())]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        """Return the nodes' replies to the `messages`, in their order. `timeout` has no effect."""
        replies = self._exchange(list(messages))
        return [reply for to_one_message in replies.values() for reply in to_one_message]

    def _exchange(self, messages: list[Message]) -> dict[str, list[Message]]:
        """Return the replies by the id of their message. Threads take turns."""
        self._check_addressees(messages)
        replies = {}
        with self._lock:
            self._waiting.reset()
            received = adapter.transmit(messages, self._run.run_id)
            with under_a_local_grid(), self._repeated_lines.limited(len(messages)):
                for message, size in with_progress(received, len(messages)):
                    message.metadata.created_at = time.time()  # It does not age in the queue.
                    node = message.metadata.dst_node_id
                    message_id = message.metadata.message_id
                    self.bytes_down[node] += size
                    answers = adapter.transmit(self.replies_to(message), self._run.run_id)
                    self.bytes_up[node] += sum(size for _, size in answers)
                    replies[message_id] = [reply for reply, _ in answers]
        return replies

    def _check_addressees(self, messages: list[Message]) -> None:
        for message in messages:
            if not isinstance(message, Message):
                raise ValueError(f"A grid sends Messages, and not {type(message).__name__}.")
            node = message.metadata.dst_node_id
            if node not in self.contexts:
                raise ValueError(f"This grid has no node {node}. Take ids from get_node_ids().")

    def _new_context(self, node: int, node_config: _Config) -> Context:
        run_id = self._run.run_id
        return Context(run_id, node, dict(node_config), RecordDict(), dict(self._run_config))

    def _note_failure(self, node: int, failure: Exception) -> None:
        """Keep an exception, and log the first that comes from each place."""
        self.failures[node] = failure
        frames = traceback.walk_tb(failure.__traceback__)
        origin = (type(failure), *((frame.f_code, line) for frame, line in frames))
        if origin in self._logged_failures:
            traceback.clear_frames(failure.__traceback__)  # They may hold a node's whole data.
            return
        self._logged_failures.add(origin)
        text = "flwr-mvu: node %d has failed. grid.failures has this exception, and any like it."
        logger.error(text, node, exc_info=failure)


def check_can_have(grid: object, needed: int) -> None:
    """Raise RuntimeError if this is a `LocalGrid` on which no wait would bring so many nodes."""
    if isinstance(grid, LocalGrid) and not grid.nodes_can_join and len(grid.contexts) < needed:
        raise RuntimeError(too_few(len(grid.contexts), f"{needed:,}"))


def _new_run() -> Any:
    """Return a run with a new id, as a ledger needs. All ids take as many bytes to send."""
    return adapter.empty_run(2**_RUN_ID_BITS + secrets.randbits(_RUN_ID_BITS))


def _node_configs(nodes: object) -> list[_Config]:
    if isinstance(nodes, Integral) and not isinstance(nodes, bool):
        count = _checked_count(int(nodes))
        return [{"partition-id": place, "num-partitions": count} for place in range(count)]
    if isinstance(nodes, str | bytes) or not isinstance(nodes, Sequence):
        raise ValueError(
            f"nodes must be a whole number or a list of node configs, and not {nodes!r:.80}."
        )
    _checked_count(len(nodes))
    return [_checked_config("Each node config", config) for config in nodes]


def _checked_count(count: int) -> int:
    if not 1 <= count <= MAX_NODES:
        raise ValueError(f"A LocalGrid has from 1 to {MAX_NODES:,} nodes, and not {count:,}.")
    return count


def _checked_config(name: str, config: object) -> _Config:
    if not isinstance(config, Mapping) or not all(isinstance(key, str) for key in config):
        raise ValueError(f"{name} must be a dict with texts as its keys, and not {config!r:.80}.")
    return dict(config)


def _check_is_reply(reply: object, message_id: str) -> None:
    if not isinstance(reply, Message) or reply.metadata.reply_to_message_id != message_id:
        raise TypeError("A handler must return Message(content, reply_to=message).")

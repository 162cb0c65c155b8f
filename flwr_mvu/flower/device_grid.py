"""A grid of simulated devices that come and go, on top of a few simulated nodes.

Strategies and the aggregator see each device as an ordinary node with a lasting id. Pools are only
how their messages travel, which `pools.py` defines.
"""

import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from flwr_mvu import checks
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.flower import adapter, pools
from flwr_mvu.flower.local_grid import MAX_NODES, LocalGrid, PrivateRun
from flwr_mvu.flower.records import is_hello

_POOL_SIZE = 1024
"""The most devices in one message. A node holds all of their replies at once."""
_SECONDS_FOR_A_NODE = 60.0
_POLL_SECONDS = 0.1
_UNKNOWN_ERROR = 0
"""Flower's error code."""
_NO_POOL = "It has taken the messages of many simulated devices for one."


def simulate_devices(
    grid: Grid, devices: int, *, online: float = 1.0, dropout: float = 0.0, seed: int | None = None
) -> Grid:
    """Return a grid of many simulated devices, which the few nodes of `grid` run.

    The ClientApp is that of one device, and needs `MVUMod`. Each device has a lasting id, a
    `context.state` and a budget of its own, and its `partition-id` and `num-partitions` in the node
    config. Pass the result wherever a strategy takes a grid. See docs/devices.md.

    Parameters
    ----------
    grid : Grid
        That of Flower's simulation engine, or a `LocalGrid`. A real node refuses to run devices.
    devices : int
        The number of devices, at most a million. With 0, `grid` itself is returned, so that one
        setting turns the app over to real devices.
    online : float
        The fraction of the devices that is online. They are drawn anew for each round or question.
    dropout : float
        The chance that a device which is asked never answers. Half of those drop out before they
        have spent, and half after.
    seed : int, optional
        Fixes the draws of who is online and who drops out. It has no bearing on any noise.

    Raises
    ------
    ValueError
        If an argument is bad.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr.app import ArrayRecord, Message, RecordDict
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import FedAutoStep, LocalGrid, MVUMod, MVUStrategy, simulate_devices
    >>> client = ClientApp(mods=[MVUMod()])
    >>> @client.train()
    ... def train(message, context):
    ...     return Message(RecordDict({"arrays": ArrayRecord([np.ones(4)])}), reply_to=message)
    >>> run_config = {"mvu-epsilon": 8.0, "mvu-reports": 1}
    >>> grid = simulate_devices(LocalGrid(client, 1, run_config), 1000, online=0.05)
    >>> strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), run_config)
    >>> result = strategy.start(grid, ArrayRecord([np.zeros(4)]), 2)
    >>> result.train_metrics_clientapp[1]["mvu-payloads"], round(strategy.epsilon)
    (50, 8)
    """
    devices = checks.integer("devices", devices, 0, MAX_NODES)
    online = checks.number("online, a fraction,", online, 0, 1)
    dropout = checks.number("dropout, a chance,", dropout, 0, 1)
    if isinstance(grid, DeviceGrid) or not hasattr(grid, "send_and_receive"):
        raise ValueError("grid must be the ServerApp's own grid, or a LocalGrid.")
    if devices and round(devices * online) == 0:
        raise ValueError(f"With online={online:g}, none of {devices:,} devices is ever online.")
    if devices == 0 or is_dry_run():  # `flwr-mvu check` wants the message to one real device.
        return grid
    return DeviceGrid(grid, devices, online, dropout, random.Random(seed))


class DeviceGrid(Grid):
    """The grid that `simulate_devices` returns.

    Attributes
    ----------
    host : Grid
        The grid whose nodes run the devices.
    asked : set of int
        The devices that have been sent anything but a hello.
    """

    def __init__(
        self, host: Grid, devices: int, online: float, dropout: float, draws: random.Random
    ) -> None:
        self.host = host
        self.asked: set[int] = set()
        self._devices = range(pools.FIRST_DEVICE_ID, pools.FIRST_DEVICE_ID + devices)
        self._usually_online = round(devices * online)
        self._dropout = dropout
        self._draws = draws
        self._online: list[int] | None = None
        """None once devices have been asked for something, until the server looks again."""
        self._states: defaultdict[int, RecordDict] = defaultdict(RecordDict)
        self._unpulled: dict[str, Message] = {}

    def wait(self, needed: int, wanted: Callable[[int], bool] | None = None) -> list[int]:
        """Return the devices that are online, once `needed` of them are `wanted`.

        No time passes. Others come online, as many at a time as usually are, until there are
        enough. If all would be too few, none does.
        """
        online = self.get_node_ids()
        is_wanted = wanted or (lambda device: True)
        lacking = needed - sum(map(is_wanted, online))
        if lacking <= 0:
            return online
        offline = sorted(set(self._devices).difference(online))
        self._draws.shuffle(offline)
        for start in range(0, len(offline), self._usually_online):
            stop = start + self._usually_online
            lacking -= sum(map(is_wanted, offline[start:stop]))
            if lacking <= 0:
                self._online = online + offline[:stop]
                break
        return self.get_node_ids()

    # Flower's interface.

    @property
    def run(self) -> Any:
        """Flower's record of the current run."""
        return self.host.run

    def set_run(self, run: Any) -> None:
        """Begin another `run`, in which each device's state is empty."""
        self.host.set_run(run)
        self._states.clear()

    def get_node_ids(self) -> list[int]:
        """Return the devices that are online. They stay so until some have been asked."""
        if self._online is None:
            self._online = self._draws.sample(self._devices, self._usually_online)
        return list(self._online)

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Return a message, as `Message(...)` does."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Have the devices handle the `messages`, and return the ids by which to pull replies."""
        messages = list(messages)
        for reply in self.send_and_receive(messages):
            self._unpulled[reply.metadata.reply_to_message_id] = reply
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return the replies to the messages with these ids. Each is handed out once."""
        return [self._unpulled.pop(each) for each in message_ids if each in self._unpulled]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        """Return the replies of the devices that do not drop out. None drops out of a hello."""
        messages = list(messages)
        for message in messages:
            device = message.metadata.dst_node_id
            if device not in self._devices:
                raise ValueError(f"This grid has no device {device}. Take ids from get_node_ids().")

        arriving = []
        lost_replies = set()
        for message in messages:
            adapter.give_id(message)
            if is_hello(message.content):
                arriving.append(message)
                continue
            self._online = None
            self.asked.add(message.metadata.dst_node_id)
            draw = self._draws.random()
            if draw >= self._dropout / 2:
                arriving.append(message)
            if draw < self._dropout:
                lost_replies.add(message.metadata.message_id)

        replies = [reply for turn in _turns(arriving) for reply in self._exchange(turn, timeout)]
        return [each for each in replies if each.metadata.reply_to_message_id not in lost_replies]

    # Pools.

    def _exchange(self, messages: list[Message], timeout: float | None) -> Iterator[Message]:
        """Deal messages of one type, each for another device, to the nodes, and yield replies."""
        nodes = self._host_nodes()
        at_once = _POOL_SIZE * len(nodes)
        for start in range(0, len(messages), at_once):
            wave = messages[start : start + at_once]
            takers = nodes[: len(wave)]
            dealt = {node: wave[place :: len(takers)] for place, node in enumerate(takers)}
            packed = [self._packed(pool, node, timeout) for node, pool in dealt.items()]
            for reply in self.host.send_and_receive(packed, timeout=timeout):
                # The SuperLink's own error for a dead node has no pool. Those devices are silent.
                yield from self._unpacked(reply, dealt.get(reply.metadata.src_node_id, []))

    def _host_nodes(self) -> list[int]:
        """Return the host's nodes. Those of Flower's engine take a moment to start."""
        deadline = time.monotonic() + _SECONDS_FOR_A_NODE
        while time.monotonic() < deadline:
            nodes = list(self.host.get_node_ids())
            if nodes:
                return nodes
            time.sleep(_POLL_SECONDS)
        raise RuntimeError("flwr-mvu: no node has connected to run the simulated devices.")

    def _packed(self, pool: list[Message], node: int, timeout: float | None) -> Message:
        parcels = []
        for message in pool:
            device = message.metadata.dst_node_id
            parcels.append(pools.Parcel(device, message.content, self._states[device]))
        content = pools.pack(parcels, len(self._devices))
        first = pool[0].metadata
        return Message(content, node, first.message_type, ttl=timeout, group_id=first.group_id)

    def _unpacked(self, reply: Message, pool: list[Message]) -> Iterator[Message]:
        """Yield each device's reply, and keep its state. A node's failure is that of them all."""
        if reply.has_error() or pools.POOL not in reply.content:
            error = reply.error if reply.has_error() else Error(_UNKNOWN_ERROR, _NO_POOL)
            yield from (Message(error, reply_to=message) for message in pool)
            return
        for message, parcel in zip(pool, pools.unpack(reply.content), strict=True):
            self._states[parcel.device] = parcel.state
            if parcel.error:
                yield Message(Error(*parcel.error), reply_to=message)
            else:
                yield Message(parcel.content, reply_to=message)


def _turns(messages: list[Message]) -> Iterator[list[Message]]:
    """Split messages, in order, into runs that one handler takes, with no device twice in a run."""
    turn: dict[int, Message] = {}
    kind = None
    for message in messages:
        metadata = message.metadata
        own_kind = (metadata.message_type, metadata.group_id)
        if turn and (own_kind != kind or metadata.dst_node_id in turn):
            yield list(turn.values())
            turn = {}
        kind = own_kind
        turn[metadata.dst_node_id] = message
    if turn:
        yield list(turn.values())


def record_run(grid: object, run: PrivateRun) -> None:
    """Add a run to the `results` of the `LocalGrid` that it has run on, if there is one."""
    if isinstance(grid, DeviceGrid):
        record_run(grid.host, replace(run, devices=len(grid.asked)))
    elif isinstance(grid, LocalGrid):
        grid.results.append(run)

"""Flower's real messages, apps and strategies, and a LocalGrid whose nodes can misbehave."""

import tempfile
import uuid

import numpy as np
import pytest
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Error,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.clientapp import ClientApp

from flwr_mvu import GaussianMechanism, LocalGrid
from flwr_mvu.flower.records import read_request, readiness_content

LocalGrid(ClientApp(), 1)  # From here on, the process can make messages.
NEARLY_EXACT = GaussianMechanism(1e-4, clip_norm=10.0)
"""Noise with a deviation of 0.001: results are compared to within 10 of them."""
TOY = {"mvu-allow-noisy": True}
"""Most runs of the tests are far too small to learn."""
_LEDGERS = tempfile.TemporaryDirectory()


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def numpy(array_record):
    return {name: array.numpy() for name, array in array_record.items()}


def context(node=7, run_config=None, **node_config):
    return Context(1, node, node_config_of(**node_config), RecordDict(), run_config or {})


def node_config_of(**keys):
    """A node with a limit is real, so it gets a new ledger unless it names one."""
    config = {key.replace("_", "-"): value for key, value in keys.items()}
    if "mvu-epsilon" in config:
        config.setdefault("mvu-ledger", f"{_LEDGERS.name}/{uuid.uuid4()}.db")
    return config


def request(arrays=None, kind="train"):
    model = record({"w": np.zeros(3)} if arrays is None else arrays)
    return Message(RecordDict({"arrays": model, "config": ConfigRecord()}), 7, kind)


def answer(message, arrays, **more):
    metrics = MetricRecord({"num-examples": 5, "loss": 0.123})
    content = RecordDict({"arrays": record(arrays), "metrics": metrics, **more})
    return Message(content, reply_to=message)


def add_one(message, _):
    received = numpy(message.content["arrays"])
    return answer(message, {name: array + array.dtype.type(1) for name, array in received.items()})


def never_called(message, _):
    pytest.fail("The node must refuse before it trains.")


def raising(error):
    def handler(message, _):
        raise error

    return handler


def client_app(*mods, handler=add_one):
    app = ClientApp(mods=list(mods))
    app.train()(handler)
    return app


def is_hello(message):
    return bool(read_request(message.content).hello)


def after_the_hello(node):
    """Return a node that shows the mod, and then behaves as `node` does."""

    def greeted(message, where):
        if is_hello(message):
            return Message(readiness_content({"ledger": False}, message), reply_to=message)
        return node(message, where)

    return greeted


def catching(node):
    """Return a node whose exceptions become error replies, as Flower makes them."""

    def caught(message, where):
        try:
            return node(message, where)
        except Exception as error:
            return Message(Error(2, f"{type(error)}:<'{error}'>"), reply_to=message)

    return caught


def payloads(reply):
    return reply.content["mvu"]["payloads"]


class Grid(LocalGrid):
    """Each node is a function of its own in `apps`, which a test may change as the run goes.

    It may return None or a list of replies. Its exception stands for a crash of the server.
    """

    nodes_can_join = True

    def __init__(self, apps, run_config=None):
        super().__init__(never_called, 1)
        self.apps = dict(enumerate(apps, start=10))
        config = TOY | (run_config or {})
        self.contexts = {n: context(n, config, partition_id=n - 10) for n in self.apps}
        self.greeted, self.asked, self.largest_wave = [], [], 0

    def get_node_ids(self):
        return list(self.apps)

    def send_and_receive(self, messages, timeout=None):
        self.largest_wave = max(self.largest_wave, len(messages))
        return super().send_and_receive(messages)

    def replies_to(self, message):
        node = message.metadata.dst_node_id
        (self.greeted if is_hello(message) else self.asked).append(node)
        reply = self.apps[node](message, self.contexts[node])
        return reply if isinstance(reply, list) else [reply] * (reply is not None)

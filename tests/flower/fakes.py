"""Flower's real messages, apps and strategies, joined by a grid inside this process."""

import numpy as np
import pytest
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity

from flwr_mvu import GaussianMechanism
from flwr_mvu.flower.records import read_request

TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
NEARLY_EXACT = GaussianMechanism(1e-4, clip_norm=10.0)
"""Noise with a deviation of 0.001: results are compared to within 10 of them."""


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def numpy(array_record):
    return {name: array.numpy() for name, array in array_record.items()}


def context(node=7, run_config=None, **node_config):
    config = {key.replace("_", "-"): value for key, value in node_config.items()}
    return Context(1, node, config, RecordDict(), run_config or {})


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


def payloads(reply):
    return reply.content["mvu"]["payloads"]


class Grid:
    """A node is a function of a message and a context. It may return None or a list of replies."""

    def __init__(self, apps, run_config=None):
        self.apps = dict(enumerate(apps, start=10))
        self.contexts = {n: context(n, run_config, partition_id=n - 10) for n in self.apps}
        self.asked, self.largest_wave = [], 0

    def get_node_ids(self):
        return list(self.apps)

    def send_and_receive(self, messages, timeout=None):
        replies = []
        self.largest_wave = max(self.largest_wave, len(messages))
        for message in messages:
            node = message.metadata.dst_node_id
            self.asked.append(node)
            reply = self.apps[node](message, self.contexts[node])
            replies += reply if isinstance(reply, list) else [reply] * (reply is not None)
        return replies

"""A node that hosts a pool of devices, each with one training example."""

import copy
from collections.abc import Callable

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod
from flwr_mvu.vision.linear import per_example_gradients

from .task import examples, with_pool_size


def private(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """MVUMod, told the pool's size. Flower forbids changing the run config, hence the copy."""
    context = copy.copy(context)
    context.run_config = with_pool_size(context.run_config)
    return MVUMod()(message, context, call_next)


app = ClientApp(mods=[private])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Return one gradient for each of the round's devices."""
    data = examples(context.run_config)[0]
    first = int(context.node_config["partition-id"]) * int(context.run_config["mvu-devices"])
    rows = first + np.array(message.content.config_records["mvu"]["devices"])
    weights = message.content.array_records["arrays"]["weights"].numpy()
    gradients = per_example_gradients(weights, data.inputs[rows], data.labels[rows])
    content = RecordDict({"arrays": ArrayRecord({"weights": Array(gradients)})})
    return Message(content, reply_to=message)

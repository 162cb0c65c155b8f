"""A simulated node. It hosts a pool of devices, each with one training example."""

import copy
from collections.abc import Callable

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod
from flwr_mvu.vision.linear import per_example_gradients

from .task import examples, with_pool_size


def private_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Run MVUMod with the pool's size in its run config."""
    context = copy.copy(context)  # Flower forbids changing the run config itself.
    context.run_config = with_pool_size(context.run_config)
    return MVUMod()(message, context, call_next)


app = ClientApp(mods=[private_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Return one gradient for each of the round's devices. The mod clips and encodes each."""
    train_examples, _ = examples(context.run_config)
    pool_size = int(context.run_config["mvu-devices"])
    first_row = int(context.node_config["partition-id"]) * pool_size
    devices = np.array(message.content.config_records["mvu"]["devices"])
    rows = first_row + devices

    weights = message.content.array_records["arrays"]["weights"].numpy()
    inputs = train_examples.inputs[rows]
    labels = train_examples.labels[rows]
    gradients = per_example_gradients(weights, inputs, labels)
    arrays = ArrayRecord({"weights": Array(gradients)})
    return Message(RecordDict({"arrays": arrays}), reply_to=message)

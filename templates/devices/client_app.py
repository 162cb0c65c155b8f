"""A device with one example. The mod clips its gradient and sends a private payload."""

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod

from .data import node_data
from .model import gradient

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Return the device's gradient, or in a simulation one for each of the round's devices."""
    received = message.content.array_records["arrays"]
    weights = {name: array.numpy() for name, array in received.items()}
    partition = int(context.node_config["partition-id"])
    pool_size = int(context.run_config["mvu-devices"])

    if pool_size == 0:  # A real device.
        inputs, labels = node_data(partition, size=1)
        update = gradient(weights, (inputs[0], labels[0]))
    else:  # A simulated node, which stands for a pool of devices.
        inputs, labels = node_data(partition, size=pool_size)
        devices = np.array(message.content.config_records["mvu"]["devices"])
        gradients = [gradient(weights, (inputs[device], labels[device])) for device in devices]
        update = {name: np.stack([each[name] for each in gradients]) for name in weights}

    arrays = ArrayRecord({name: Array(array) for name, array in update.items()})
    return Message(RecordDict({"arrays": arrays}), reply_to=message)

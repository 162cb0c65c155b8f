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
    weights = {name: a.numpy() for name, a in message.content.array_records["arrays"].items()}
    pool = int(context.run_config["mvu-devices"])
    inputs, labels = node_data(int(context.node_config["partition-id"]), size=pool or 1)
    if pool:  # A simulated node stands for many devices, and returns a row for each in this round.
        devices = np.array(message.content.config_records["mvu"]["devices"])
        rows = [gradient(weights, (inputs[device], labels[device])) for device in devices]
        update = {name: np.stack([row[name] for row in rows]) for name in weights}
    else:
        update = gradient(weights, (inputs[0], labels[0]))
    arrays = ArrayRecord({name: Array(array) for name, array in update.items()})
    return Message(RecordDict({"arrays": arrays}), reply_to=message)

"""A silo. The library clips each example's gradient, and the mod sends their sum with noise."""

import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.utils.data import TensorDataset

from flwr_mvu import MVUMod, example_level_reply

from .data import node_data
from .model import build_model, loss

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients."""
    partition = int(context.node_config["partition-id"])
    inputs, labels = node_data(partition, size=1000)
    dataset = TensorDataset(torch.tensor(inputs), torch.tensor(labels))
    return example_level_reply(message, build_model(), loss, dataset)

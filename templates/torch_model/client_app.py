"""A silo. The library clips each example's gradient, and the mod sends their sum with noise."""

import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.utils.data import TensorDataset

from flwr_mvu import MVUMod, example_level_reply

from .data import node_data
from .model import build, loss

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    table = node_data(int(context.node_config["partition-id"]), size=1000)
    return example_level_reply(message, build(), loss, TensorDataset(*map(torch.tensor, table)))

"""A silo. The library clips each example's gradient, and the mod sends their sum with noise."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod, example_gradients_reply

from .data import node_data
from .model import gradient

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    inputs, labels = node_data(int(context.node_config["partition-id"]), size=1000)
    return example_gradients_reply(message, gradient, list(zip(inputs, labels, strict=True)))

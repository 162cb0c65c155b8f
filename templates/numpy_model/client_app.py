"""A silo. The library clips each example's gradient, and the mod sends their sum with noise."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod, example_gradients_reply

from .data import node_data
from .model import gradient

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients."""
    partition = int(context.node_config["partition-id"])
    inputs, labels = node_data(partition, size=1000)
    examples = list(zip(inputs, labels, strict=True))
    return example_gradients_reply(message, gradient, examples)

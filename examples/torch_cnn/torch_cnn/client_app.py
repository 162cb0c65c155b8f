"""The node. The library's sum of clipped gradients takes the place of the training loop."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch import nn

from flwr_mvu import MVUMod, example_evaluation_reply, example_level_reply

from .task import network, node_rows, train_loader

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients."""
    return example_level_reply(message, network(), nn.CrossEntropyLoss(), train_loader(context))


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Score the model on the held-out rows. The scores get noise too."""
    _, test_rows = node_rows(context)
    return example_evaluation_reply(message, network(), test_rows)

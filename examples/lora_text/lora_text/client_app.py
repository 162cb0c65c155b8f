"""The node. The base model stays here, frozen, and only the adapter travels."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_mvu import MVUMod, example_evaluation_reply, example_level_reply

from .task import network, node_rows

MODELS_OWN_LOSS = None
"""In place of a loss function. A Hugging Face model returns its loss itself."""

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients."""
    model = network(context.run_config)
    train_rows, _ = node_rows(context)
    return example_level_reply(message, model, MODELS_OWN_LOSS, train_rows)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Score the model on the held-out rows. The scores get noise too."""
    model = network(context.run_config)
    _, test_rows = node_rows(context)
    return example_evaluation_reply(message, model, test_rows, metrics={"loss": MODELS_OWN_LOSS})

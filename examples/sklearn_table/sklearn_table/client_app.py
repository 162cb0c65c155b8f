"""The node. It says how to take one row's gradient, and the library does the rest."""

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from scipy.special import expit

from flwr_mvu import (
    MVUMod,
    example_evaluation_reply,
    example_gradients_reply,
    example_statistics_reply,
)

from .task import Weights, examples_of, log_odds, node_tables, scaled

app = ClientApp(mods=[MVUMod()])


def gradient(weights: Weights, example: tuple[np.ndarray, int]) -> Weights:
    """Return the gradient of one example's logistic loss."""
    features, label = example
    error = expit(log_odds(weights, features)) - label
    return {"coef": np.outer(error, scaled(weights, features)), "intercept": error}


@app.query()
def statistics(message: Message, context: Context) -> Message:
    """Answer the server's question about the columns' means and deviations."""
    train_table, _ = node_tables(context)
    return example_statistics_reply(message, train_table)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients."""
    train_table, _ = node_tables(context)
    return example_gradients_reply(message, gradient, examples_of(train_table))


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Score the model on the held-out rows. The scores get noise too."""
    _, test_table = node_tables(context)
    return example_evaluation_reply(message, log_odds, examples_of(test_table))

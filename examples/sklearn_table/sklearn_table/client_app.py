"""The node. It says how to take one row's gradient, and the library does the rest."""

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from scipy.special import expit

from flwr_mvu import MVUMod, example_gradients_reply

from .task import node_table

app = ClientApp(mods=[MVUMod()])


def gradient(weights: dict[str, np.ndarray], row: tuple[np.ndarray, int]) -> dict[str, np.ndarray]:
    """Return the gradient of the logistic loss."""
    x, y = row
    error = expit(weights["coef"] @ x + weights["intercept"]) - y
    return {"coef": np.outer(error, x), "intercept": error}


@app.train()
def train(message: Message, context: Context) -> Message:
    return example_gradients_reply(message, gradient, list(zip(*node_table(context), strict=True)))

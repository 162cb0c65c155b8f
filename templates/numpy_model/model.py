"""A linear classifier in NumPy. Every trained parameter gets noise, so keep them few."""

import numpy as np
from flwr.app import Array, ArrayRecord

from .data import CLASSES, FEATURES


def initial_arrays() -> ArrayRecord:
    """Return the weights at which training starts."""
    weight = np.zeros((CLASSES, FEATURES))
    bias = np.zeros(CLASSES)
    return ArrayRecord({"weight": Array(weight), "bias": Array(bias)})


def gradient(
    weights: dict[str, np.ndarray], example: tuple[np.ndarray, int]
) -> dict[str, np.ndarray]:
    """Return the gradient of one example's cross-entropy."""
    features, label = example
    logits = weights["weight"] @ features + weights["bias"]
    exponentials = np.exp(logits - logits.max())
    probabilities = exponentials / exponentials.sum()
    one_hot = np.arange(CLASSES) == label
    error = probabilities - one_hot
    return {"weight": np.outer(error, features), "bias": error}


def train_locally(arrays: ArrayRecord, inputs: np.ndarray, labels: np.ndarray) -> ArrayRecord:
    """Return the weights after a pass of SGD. Only an app for devices calls this."""
    weights = {name: array.numpy() for name, array in arrays.items()}
    for example in zip(inputs, labels, strict=True):
        slopes = gradient(weights, example)
        weights = {name: weights[name] - 0.02 * slopes[name] for name in weights}
    return ArrayRecord({name: Array(array) for name, array in weights.items()})


def predict(arrays: ArrayRecord, inputs: np.ndarray) -> np.ndarray:
    """Return the most likely class of each row."""
    logits = inputs @ arrays["weight"].numpy().T + arrays["bias"].numpy()
    return logits.argmax(axis=1)

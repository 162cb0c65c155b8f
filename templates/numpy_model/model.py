"""A linear classifier in NumPy. Every trained parameter gets noise, so keep them few."""

import numpy as np
from flwr.app import Array, ArrayRecord

from .data import CLASSES, FEATURES


def first_arrays() -> ArrayRecord:
    weight, bias = np.zeros((CLASSES, FEATURES)), np.zeros(CLASSES)
    return ArrayRecord({"weight": Array(weight), "bias": Array(bias)})


def gradient(
    weights: dict[str, np.ndarray], example: tuple[np.ndarray, int]
) -> dict[str, np.ndarray]:
    """Return the gradient of one example's cross-entropy."""
    x, y = example
    logits = weights["weight"] @ x + weights["bias"]
    chances = np.exp(logits - logits.max())
    error = chances / chances.sum() - (np.arange(CLASSES) == y)
    return {"weight": np.outer(error, x), "bias": error}


def predict(arrays: ArrayRecord, inputs: np.ndarray) -> np.ndarray:
    return (inputs @ arrays["weight"].numpy().T + arrays["bias"].numpy()).argmax(axis=1)

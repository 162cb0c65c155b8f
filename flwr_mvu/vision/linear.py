"""The linear classifier on scattering features. Its gradients have a closed form."""

import numpy as np

from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.features import Examples


def initial_weights(features: int) -> np.ndarray:
    """Return zeros with one row for each class. The last column is the bias."""
    return np.zeros((CLASSES, features + 1), np.float32)


def gradient_factors(
    weights: np.ndarray, inputs: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (errors, inputs): example i's cross-entropy gradient is their rows' outer product."""
    padded = np.ones((len(inputs), weights.shape[1]), np.float32)
    padded[:, :-1] = inputs
    return errors(padded @ weights.T, labels), padded


def errors(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the gradient of each example's cross-entropy with respect to its logits."""
    chances = np.exp(logits - logits.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    chances[np.arange(len(labels)), labels] -= 1
    return chances


def per_example_gradients(
    weights: np.ndarray, inputs: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return one gradient of the weights' shape for each example."""
    left, padded = gradient_factors(weights, inputs, labels)
    return left[:, :, None] * padded[:, None, :]


def accuracy(weights: np.ndarray, examples: Examples) -> float:
    """Return the fraction of `examples` that are classified correctly."""
    logits = examples.inputs.astype(np.float32, copy=False) @ weights[:, :-1].T + weights[:, -1]
    return float((logits.argmax(axis=1) == examples.labels).mean())

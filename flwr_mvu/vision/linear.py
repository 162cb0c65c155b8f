"""The cross-device app's linear classifier, in NumPy. Its gradients have a closed form."""

import numpy as np

from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.features import Examples


def initial_weights(features: int) -> np.ndarray:
    """Return weights of zero, with one row for each class. The last column is the bias.

    Parameters
    ----------
    features : int
        The length of an input.

    Examples
    --------
    >>> initial_weights(4).shape
    (10, 5)
    """
    return np.zeros((CLASSES, features + 1), np.float32)


def per_example_gradients(
    weights: np.ndarray, inputs: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return the gradient of each example's cross-entropy.

    Parameters
    ----------
    weights : numpy.ndarray
        The model, shaped as by `initial_weights`.
    inputs : numpy.ndarray
        One row of features for each example.
    labels : numpy.ndarray
        Each example's class.

    Examples
    --------
    >>> per_example_gradients(initial_weights(4), np.ones((2, 4)), np.array([3, 7])).shape
    (2, 10, 5)
    """
    logit_gradients, padded_inputs = gradient_factors(weights, inputs, labels)
    return logit_gradients[:, :, None] * padded_inputs[:, None, :]


def accuracy(weights: np.ndarray, examples: Examples) -> float:
    """Return the fraction of examples that are classified correctly.

    Parameters
    ----------
    weights : numpy.ndarray
        The model, shaped as by `initial_weights`.
    examples : Examples
        Rows of features, and their labels.

    Examples
    --------
    >>> accuracy(initial_weights(4), Examples(np.ones((2, 4)), np.array([0, 7])))
    0.5
    """
    inputs = examples.inputs.astype(np.float32, copy=False)
    logits = inputs @ weights[:, :-1].T + weights[:, -1]
    return float((logits.argmax(axis=1) == examples.labels).mean())


def gradient_factors(
    weights: np.ndarray, inputs: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `errors`, and the inputs with a 1 for the bias.

    An example's gradient is the outer product of its two rows.
    """
    padded_inputs = np.ones((len(inputs), weights.shape[1]), np.float32)
    padded_inputs[:, :-1] = inputs
    return errors(padded_inputs @ weights.T, labels), padded_inputs


def errors(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the gradient of each example's cross-entropy with respect to its logits."""
    probabilities = np.exp(logits - logits.max(axis=1, keepdims=True))
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    probabilities[np.arange(len(labels)), labels] -= 1
    return probabilities

"""The task of the experiment on churn: devices with a few MNIST images each, and a small MLP."""

from typing import NamedTuple

import numpy as np

from flwr_mvu.vision import datasets
from flwr_mvu.vision.formats import Images

Weights = dict[str, np.ndarray]

_CLASSES = 10
_PIXELS = 28 * 28
_HIDDEN = 32
_DIGITS_OF_A_DEVICE = 3
_IMAGES_OF_A_DEVICE = 32
_BATCH_SIZE = 8
_LOCAL_RATE = 0.05
_PIXEL_MEAN = 0.1307
_PIXEL_DEVIATION = 0.3081


class Digits(NamedTuple):
    """MNIST, scaled by its customary constants."""

    by_digit: list[np.ndarray]
    """The training images of each digit."""
    test_inputs: np.ndarray
    test_labels: np.ndarray

    @classmethod
    def load(cls, source: str) -> "Digits":
        """Read the images from a source that `datasets.locate` has returned."""
        train, test = datasets.load("mnist", source)
        inputs = _inputs(train)
        by_digit = [inputs[train.labels == digit] for digit in range(_CLASSES)]
        return cls(by_digit, _inputs(test), test.labels)

    def of_device(self, device: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a device's inputs and labels. It draws three digits, and then with replacement."""
        rng = np.random.default_rng(device)
        digits = rng.permutation(_CLASSES)[:_DIGITS_OF_A_DEVICE]
        labels = digits[rng.integers(_DIGITS_OF_A_DEVICE, size=_IMAGES_OF_A_DEVICE)]
        images = [self.by_digit[label] for label in labels]
        rows = rng.integers([len(each) for each in images])
        return np.array([each[row] for each, row in zip(images, rows, strict=True)]), labels

    def accuracy(self, weights: Weights) -> float:
        """Return the percentage of the test images that the model gets right."""
        _, logits = _forward(weights, self.test_inputs)
        return 100 * float(np.mean(logits.argmax(axis=1) == self.test_labels))


def initial_weights(seed: int) -> Weights:
    """Return an MLP with one hidden layer, drawn as torch would draw it."""
    rng = np.random.default_rng(seed)
    weights = {}
    for layer, inputs, outputs in (("hidden", _PIXELS, _HIDDEN), ("output", _HIDDEN, _CLASSES)):
        bound = inputs**-0.5
        weights[f"{layer}.weight"] = rng.uniform(-bound, bound, (outputs, inputs))
        weights[f"{layer}.bias"] = rng.uniform(-bound, bound, outputs)
    return {name: array.astype(np.float32) for name, array in weights.items()}


def trained_locally(weights: Weights, inputs: np.ndarray, labels: np.ndarray) -> Weights:
    """Return the weights after one pass of SGD on the cross-entropy."""
    weights = {name: array.copy() for name, array in weights.items()}
    for start in range(0, len(labels), _BATCH_SIZE):
        batch = slice(start, start + _BATCH_SIZE)
        hidden, logits = _forward(weights, inputs[batch])
        chances = np.exp(logits - logits.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        chances[np.arange(_BATCH_SIZE), labels[batch]] -= 1
        output_step = chances * (_LOCAL_RATE / _BATCH_SIZE)
        hidden_step = (output_step @ weights["output.weight"]) * (hidden > 0)
        weights["output.weight"] -= output_step.T @ hidden
        weights["output.bias"] -= output_step.sum(axis=0)
        weights["hidden.weight"] -= hidden_step.T @ inputs[batch]
        weights["hidden.bias"] -= hidden_step.sum(axis=0)
    return weights


def _forward(weights: Weights, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the hidden layer's values and the logits."""
    hidden = np.maximum(inputs @ weights["hidden.weight"].T + weights["hidden.bias"], 0)
    return hidden, hidden @ weights["output.weight"].T + weights["output.bias"]


def _inputs(images: Images) -> np.ndarray:
    pixels = images.pixels.reshape(-1, _PIXELS).astype(np.float32) / 255
    return (pixels - _PIXEL_MEAN) / _PIXEL_DEVIATION

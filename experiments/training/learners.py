"""The two models behind one interface: a flat weight vector, and gradients by row number."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from experiments.training.per_example import per_example_gradients
from flwr_mvu.vision import linear, models, strokes
from flwr_mvu.vision.extractors import Backbone
from flwr_mvu.vision.features import Examples, load_examples


@lru_cache(maxsize=1)
def _float32_examples(dataset: str, data: str, model: str | Backbone) -> list[Examples]:
    return [Examples(x.astype(np.float32), y) for x, y in load_examples(dataset, data, model)]


def prepared_examples(
    dataset: str, data: str, model: str | Backbone, whitening: float | None
) -> list[Examples]:
    """Return training and test examples, with the stroke recipe if `whitening` is given."""
    if whitening is None:
        return _float32_examples(dataset, data, model)
    if model != "scatter":
        raise ValueError("The stroke recipe is for the scattering model.")
    return strokes.stroke_examples(dataset, data, whitening)


def validation_split(examples: Examples) -> tuple[Examples, Examples]:
    """Return the first nine tenths, and the last."""
    cut = len(examples.labels) - len(examples.labels) // 10
    (inputs, labels) = examples
    return Examples(inputs[:cut], labels[:cut]), Examples(inputs[cut:], labels[cut:])


class LinearLearner:
    """The classifier on scattering features, with the cross-device app's gradients."""

    def __init__(self, train: Examples) -> None:
        self._train = train
        self._matrix = linear.initial_weights(train.inputs.shape[1])
        self.weights = self._matrix.reshape(-1)

    def gradients(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        return (np.outer(*pair).ravel() for pair in zip(*self._factors(rows), strict=True))

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        errors, inputs = self._factors(rows)
        norms = np.sqrt(np.vecdot(errors, errors) * np.vecdot(inputs, inputs))
        return ((errors.T * (clip_norm / np.maximum(norms, clip_norm))) @ inputs).ravel()

    def accuracy(self, examples: Examples) -> float:
        return linear.accuracy(self._matrix, examples)

    def _factors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, labels = self._train
        return linear.gradient_factors(self._matrix, inputs[rows], labels[rows])


class ConvNetLearner:
    """The ConvNet, on a GPU where there is one."""

    _CHUNK = 100

    def __init__(self, train: Examples, seed: int) -> None:
        torch.manual_seed(seed)
        self._device = "cuda" if torch.cuda.is_available() else "cpu"
        self._model = models.model_for(train.inputs).to(self._device)
        self._tensors = [part.to(self._device) for part in models.as_dataset(train).tensors]
        self.weights = torch.nn.utils.parameters_to_vector(self._model.parameters()).numpy(
            force=True
        )

    def gradients(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        return (gradient for chunk in self._chunks(rows) for gradient in chunk)

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        total = np.zeros_like(self.weights)
        for chunk in self._chunks(rows):
            total += clip_norm / np.maximum(np.sqrt(np.vecdot(chunk, chunk)), clip_norm) @ chunk
        return total

    def accuracy(self, examples: Examples) -> float:
        self._load()
        return models.accuracy(self._model, examples)

    def _chunks(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        self._load()
        names = list(self._model.state_dict())
        for start in range(0, len(rows), self._CHUNK):
            inputs, labels = (part[rows[start : start + self._CHUNK]] for part in self._tensors)
            gradients = per_example_gradients(self._model, cross_entropy, inputs, labels, names)
            yield gradients.numpy(force=True)

    def _load(self) -> None:
        weights = torch.tensor(self.weights, device=self._device)
        torch.nn.utils.vector_to_parameters(weights, self._model.parameters())

"""The two models behind one interface: a flat weight vector, and gradients by row number."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from experiments.training.per_example import per_example_gradients
from flwr_mvu.vision import linear, models, strokes
from flwr_mvu.vision.extractors import Backbone
from flwr_mvu.vision.features import Examples, load_examples

_ROWS_PER_CHUNK = 100


def prepared_examples(
    dataset: str, data: str, model: str | Backbone, whitening: float | None
) -> list[Examples]:
    """Return training and test examples, with the stroke recipe if `whitening` is given."""
    if whitening is None:
        return _float32_examples(dataset, data, model)
    if model != "scatter":
        raise ValueError("The stroke recipe is for the scattering model.")
    return strokes.stroke_examples(dataset, data, whitening)


@lru_cache(maxsize=1)
def _float32_examples(dataset: str, data: str, model: str | Backbone) -> list[Examples]:
    return [
        Examples(inputs.astype(np.float32), labels)
        for inputs, labels in load_examples(dataset, data, model)
    ]


def validation_split(examples: Examples) -> tuple[Examples, Examples]:
    """Return the first nine tenths, and the last."""
    inputs, labels = examples
    cut = len(labels) - len(labels) // 10
    return Examples(inputs[:cut], labels[:cut]), Examples(inputs[cut:], labels[cut:])


def clip_factors(norms: np.ndarray, clip_norm: float) -> np.ndarray:
    """Return the factor that brings each of these norms down to at most `clip_norm`."""
    return clip_norm / np.maximum(norms, clip_norm)


class LinearLearner:
    """The classifier on scattering features, with the cross-device app's gradients."""

    def __init__(self, train: Examples) -> None:
        self._train = train
        self._matrix = linear.initial_weights(train.inputs.shape[1])
        self.weights = self._matrix.reshape(-1)  # A view, so a step changes the matrix.

    def gradients(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        """Yield each row's flat gradient."""
        errors, inputs = self._factors(rows)
        return (np.outer(error, row).ravel() for error, row in zip(errors, inputs, strict=True))

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        """Return the sum of the rows' clipped gradients."""
        errors, inputs = self._factors(rows)
        norms = np.sqrt(np.vecdot(errors, errors) * np.vecdot(inputs, inputs))
        clipped_errors = errors.T * clip_factors(norms, clip_norm)
        return (clipped_errors @ inputs).ravel()

    def accuracy(self, examples: Examples) -> float:
        """Return the fraction of examples that the current weights get right."""
        return linear.accuracy(self._matrix, examples)

    def _factors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, labels = self._train
        return linear.gradient_factors(self._matrix, inputs[rows], labels[rows])


class ConvNetLearner:
    """The ConvNet, on a GPU where there is one."""

    def __init__(self, train: Examples, seed: int) -> None:
        torch.manual_seed(seed)
        self._device = "cuda" if torch.cuda.is_available() else "cpu"
        self._model = models.model_for(train.inputs).to(self._device)
        inputs, labels = models.as_dataset(train).tensors
        self._inputs = inputs.to(self._device)
        self._labels = labels.to(self._device)
        self.weights = parameters_to_vector(self._model.parameters()).numpy(force=True)

    def gradients(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        """Yield each row's flat gradient."""
        for chunk in self._gradient_chunks(rows):
            yield from chunk

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        """Return the sum of the rows' clipped gradients."""
        total = np.zeros_like(self.weights)
        for chunk in self._gradient_chunks(rows):
            norms = np.sqrt(np.vecdot(chunk, chunk))
            total += clip_factors(norms, clip_norm) @ chunk
        return total

    def accuracy(self, examples: Examples) -> float:
        """Return the fraction of examples that the current weights get right."""
        self._load_weights()
        return models.accuracy(self._model, examples)

    def _gradient_chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        self._load_weights()
        names = list(self._model.state_dict())
        for start in range(0, len(rows), _ROWS_PER_CHUNK):
            chunk = rows[start : start + _ROWS_PER_CHUNK]
            gradients = per_example_gradients(
                self._model, cross_entropy, self._inputs[chunk], self._labels[chunk], names
            )
            yield gradients.numpy(force=True)

    def _load_weights(self) -> None:
        weights = torch.tensor(self.weights, device=self._device)
        vector_to_parameters(weights, self._model.parameters())

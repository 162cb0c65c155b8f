"""The paper's two models, each as a stack with one flat row of weights for each run.

Every example is a client. Gradients come clipped, and measured in their run's clip norm.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from experiments.training.per_example import per_example_gradients
from flwr_mvu.vision import models
from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.features import Examples, load_examples

BATCHES = 100
"""The rounds of one pass, in which each client reports once."""
_CLIENTS_PER_CHUNK = {"cpu": 50, "cuda": 600}
_NEGLIGIBLE = 1e-9
"""Smaller errors count as zero, as their powers would be subnormal, which is slow."""


@dataclass(frozen=True)
class OuterProducts:
    """A round's gradients of the linear model, which are never stored whole.

    A client's gradient in a run is the outer product of its errors and its direction.
    """

    errors: Tensor
    """Runs by classes by clients. A client's errors have a norm of at most 1."""
    directions: Tensor
    """Clients by features. Each row has the norm 1."""

    def chunks(self) -> Iterator[tuple[int, Tensor]]:
        """Yield a run's index and some of its clients' flat gradients, until all have come."""
        size = _CLIENTS_PER_CHUNK[self.errors.device.type]
        for run, all_errors in enumerate(self.errors):
            pairs = zip(all_errors.T.split(size), self.directions.split(size), strict=True)
            for errors, directions in pairs:
                yield run, (errors[:, :, None] * directions[:, None, :]).flatten(1)


@dataclass(frozen=True)
class _FeatureBatch:
    directions: Tensor
    lengths: Tensor
    targets: Tensor
    """One-hot, as classes by clients."""


class LinearStack:
    """Classifiers on scattering features. One matrix product gives the logits of all runs."""

    def __init__(self, dataset: str, data: str, clip_norms: Tensor) -> None:
        self._clip_norms = clip_norms[:, None]
        self._batches, self._test = _feature_batches(dataset, data, clip_norms.device)
        self._width = self._test.directions.shape[1]
        self.weights = clip_norms.new_zeros(len(clip_norms), CLASSES * self._width)

    def clients(self, batch: int) -> int:
        """Return the number of clients in this batch."""
        return len(self._batches[batch].lengths)

    def gradients(self, batch: int) -> OuterProducts:
        """Return the gradients of this batch's clients in all runs."""
        clients = self._batches[batch]
        errors = self._logits(clients).softmax(dim=1) - clients.targets
        errors = errors.hardshrink(_NEGLIGIBLE)
        norms = errors.square().sum(dim=1).sqrt() * clients.lengths
        factors = clients.lengths / norms.maximum(self._clip_norms)
        return OuterProducts(errors * factors[:, None, :], clients.directions)

    def gradient_chunks(self, batch: int) -> Iterator[tuple[int, Tensor]]:
        """Yield a run's index and some of its clients' flat gradients, until all have come."""
        return self.gradients(batch).chunks()

    def accuracies(self) -> list[float]:
        """Return the fraction of test examples that each run gets right."""
        is_right = self._logits(self._test).argmax(dim=1) == self._test.targets.argmax(dim=0)
        return is_right.double().mean(dim=1).tolist()

    def _logits(self, examples: _FeatureBatch) -> Tensor:
        products = self.weights.view(-1, self._width) @ examples.directions.T
        return products.unflatten(0, (-1, CLASSES)) * examples.lengths


class ConvNetStack:
    """ConvNets, each with first weights of its own. Their gradients come one run after another."""

    def __init__(self, dataset: str, data: str, clip_norms: Tensor, seed: int) -> None:
        device = clip_norms.device
        train, self._test = load_examples(dataset, data, "convnet")
        inputs, labels = models.as_dataset(train).tensors
        self._inputs = inputs.to(device)
        self._labels = labels.to(device)
        self._clip_norms = clip_norms

        torch.manual_seed(seed)
        networks = [models.model_for(train.inputs).to(device) for _ in clip_norms]
        rows = [parameters_to_vector(network.parameters()) for network in networks]
        self._network = networks[0]
        self.weights = torch.stack(rows).detach()

    def clients(self, batch: int) -> int:
        """Return the number of clients in this batch."""
        return len(self._labels[batch::BATCHES])

    def gradient_chunks(self, batch: int) -> Iterator[tuple[int, Tensor]]:
        """Yield a run's index and some of its clients' flat gradients, until all have come."""
        size = _CLIENTS_PER_CHUNK[self.weights.device.type]
        input_chunks = self._inputs[batch::BATCHES].split(size)
        label_chunks = self._labels[batch::BATCHES].split(size)
        names = list(self._network.state_dict())
        for run, clip_norm in enumerate(self._clip_norms):
            network = self._network_of(run)
            for inputs, labels in zip(input_chunks, label_chunks, strict=True):
                gradients = per_example_gradients(network, cross_entropy, inputs, labels, names)
                norms = gradients.norm(dim=1, keepdim=True)
                yield run, gradients.div_(norms.maximum(clip_norm))

    def accuracies(self) -> list[float]:
        """Return the fraction of test examples that each run gets right."""
        runs = range(len(self.weights))
        return [models.accuracy(self._network_of(run), self._test) for run in runs]

    def _network_of(self, run: int) -> torch.nn.Module:
        vector_to_parameters(self.weights[run], self._network.parameters())
        return self._network


@lru_cache(maxsize=1)
def _feature_batches(
    dataset: str, data: str, device: torch.device
) -> tuple[list[_FeatureBatch], _FeatureBatch]:
    """Return the batches of a pass, and the test examples."""
    train, test = load_examples(dataset, data)
    batches = [
        _feature_batch(train, slice(batch, None, BATCHES), device) for batch in range(BATCHES)
    ]
    return batches, _feature_batch(test, slice(None), device)


def _feature_batch(examples: Examples, rows: slice, device: torch.device) -> _FeatureBatch:
    features = torch.from_numpy(examples.inputs[rows]).to(device).float()
    inputs = torch.nn.functional.pad(features, (0, 1), value=1.0)  # For the bias.
    lengths = inputs.norm(dim=1)
    labels = torch.tensor(examples.labels[rows], device=device)
    targets = one_hot(labels, CLASSES).T.float().contiguous()
    return _FeatureBatch(inputs.div_(lengths[:, None]), lengths, targets)

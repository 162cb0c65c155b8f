"""Small learning tasks on public data, for judging a rule that should need no tuning."""

import importlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from experiments.studies import public
from experiments.support.results import RESULTS
from flwr_mvu.vision import datasets

_FASHION = "/usr/share/datasets/fashion-mnist"
"""From Debian's package dataset-fashion-mnist."""
_MAX_IMAGES = 20_000
_MAX_TEST_ROWS = 5000
_MAX_TEST_TEXTS = 1500
_TEXTS_PER_BATCH = 50
_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
InputsAndTargets = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class LearningTask:
    """Data, a model and the size of a run. A float target makes it a regression."""

    rows: Callable[[str], Any]
    """From the folder with MNIST and CIFAR-10 to inputs and targets, or to a list of texts."""
    model: Callable[[int], nn.Module]
    """From the width of an input to a new model."""
    examples: int = 4000
    silos: int = 3
    rounds: int = 30
    settings: dict[str, Any] = field(default_factory=dict)
    middle_rate: float = 3.0
    """The fixed rates that are tried lie around this one."""

    def split(self, data: str) -> tuple[list[Any], Any]:
        """Return the silos' data sets, and the held-out rows."""
        rows = self.rows(data)
        count = len(rows) if is_text(rows) else len(rows[0])
        order = np.random.default_rng(0).permutation(count)
        silo_indices = np.array_split(order[: self.examples], self.silos)
        test_indices = order[self.examples :][:_MAX_TEST_ROWS]
        return [_subset(rows, indices) for indices in silo_indices], _subset(rows, test_indices)


def is_text(rows: Any) -> bool:
    """Return whether these are the LoRA example's rows of tokens, and not tensors."""
    return isinstance(rows, list)


def loss_for(rows: Any) -> Any:
    """Return the loss function for a data set. A text model has its own."""
    if is_text(rows):
        return None
    _, targets = rows.tensors
    return F.mse_loss if targets.is_floating_point() else F.cross_entropy


@torch.no_grad()
def score(model: nn.Module, rows: Any) -> float:
    """Return the accuracy, or R² for a regression, in percent."""
    if is_text(rows):
        return 100 * _text_accuracy(model, rows)
    inputs, targets = rows.tensors
    outputs = model.eval()(inputs)
    if targets.is_floating_point():
        return 100 * float(1 - F.mse_loss(outputs, targets) / targets.var())
    return 100 * float((outputs.argmax(dim=1) == targets).float().mean())


def _text_accuracy(model: nn.Module, rows: list[Any]) -> float:
    is_right = []
    for start in range(0, _MAX_TEST_TEXTS, _TEXTS_PER_BATCH):
        batch = _lora_example().padded(rows[start : start + _TEXTS_PER_BATCH])
        is_right.append(model(**batch).logits.argmax(dim=1) == batch["labels"])
    return float(torch.cat(is_right).float().mean())


def _subset(rows: Any, indices: np.ndarray) -> Any:
    if is_text(rows):
        return [rows[index] for index in indices]
    inputs, targets = rows
    return TensorDataset(inputs[indices], targets[indices])


@cache
def _images(data: str, name: str, shrink: int) -> InputsAndTargets:
    dataset = "cifar10" if name == "cifar10" else "mnist"
    source = datasets.locate(dataset, _FASHION if name == "fashion" else data)
    train, _ = datasets.load(dataset, source)
    pixels = torch.tensor(train.pixels[:_MAX_IMAGES]) / 255
    labels = torch.tensor(train.labels[:_MAX_IMAGES])
    return F.avg_pool2d(pixels, shrink), labels.long()


def _flat_digits(data: str, unit_length: bool = False) -> InputsAndTargets:
    pixels, labels = _images(data, name="mnist", shrink=2)
    inputs = pixels.flatten(1)
    return F.normalize(inputs) if unit_length else inputs, labels


def _flat_cifar(data: str) -> InputsAndTargets:
    pixels, labels = _images(data, name="cifar10", shrink=4)
    return 4 * pixels.flatten(1) - 2, labels


def _uci_digits(_: str) -> InputsAndTargets:
    digits = load_digits()
    inputs = torch.tensor(digits.images[:, None] / 8 - 1).float()
    return inputs, torch.tensor(digits.target)


def _standardised(values: Any) -> Tensor:
    """Scale by the values' own moments, which stand for public ones here."""
    return torch.tensor(((values - values.mean()) / values.std()).to_numpy()).float()


def _table(frame: pd.DataFrame, target: Any, columns: Sequence[str]) -> InputsAndTargets:
    inputs = _standardised(pd.get_dummies(frame[list(columns)], drop_first=True).astype(float))
    if target.dtype.kind == "f":
        return inputs, _standardised(target)[:, None]
    labels, _ = pd.factorize(target, sort=True)
    return inputs, torch.tensor(labels)


def _wages(_: str, classes: int = 0) -> InputsAndTargets:
    """Without classes, the target is the wage's logarithm."""
    frame = public.r_table("AER::CPS1988")
    target = pd.qcut(frame["wage"], classes, labels=False) if classes else np.log(frame["wage"])
    return _table(frame, target, ["education", "experience", "smsa", "region", "parttime"])


def _adult(_: str) -> InputsAndTargets:
    frame = public.adult()
    return _table(frame, frame["income"], frame.columns.drop(["income", "native-country"]))


def _diamonds(_: str, target: str) -> InputsAndTargets:
    frame = public.r_table("ggplot2::diamonds").query("0 < y < 20 and 0 < z < 20")
    values = frame["cut"] if target == "cut" else np.log(frame["price"])
    return _table(frame, values, ["carat", "depth", "table", "x", "y", "z", "color", "clarity"])


def _lora_example() -> Any:
    """Return the module `task` of examples/lora_text."""
    folder = str(RESULTS.parent / "examples/lora_text")
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module("lora_text.task")


def _perceptron(width: int, outputs: int = 10) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, outputs))


def _linear(width: int, outputs: int = 10) -> nn.Module:
    return nn.Linear(width, outputs)


def _small_cnn(_: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, kernel_size=5),
        nn.Tanh(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(200, 10),
    )


def _cnn(_: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, kernel_size=6, stride=2),
        nn.GroupNorm(4, 16),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 16, kernel_size=3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )


def _colour_cnn(_: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(3, 16, kernel_size=3),
        nn.GroupNorm(4, 16),
        nn.Tanh(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 16, kernel_size=3),
        nn.Tanh(),
        nn.Flatten(),
        nn.Linear(400, 10),
    )


def _deeper_cnn(_: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 12, kernel_size=3, padding=1),
        nn.ELU(),
        nn.Conv2d(12, 12, kernel_size=3, stride=2),
        nn.ELU(),
        nn.Flatten(),
        nn.LayerNorm(108),
        nn.Linear(108, 10),
    )


TUNED_ON = {
    "MNIST, linear": LearningTask(_flat_digits, _linear),
    "MNIST, unit length": LearningTask(
        partial(_flat_digits, unit_length=True), _linear, middle_rate=30
    ),
    "MNIST, MLP": LearningTask(_flat_digits, _perceptron),
    "MNIST, CNN": LearningTask(partial(_images, name="mnist", shrink=2), _small_cnn),
    "MNIST, sampled": LearningTask(
        _flat_digits, _linear, rounds=60, settings={"mvu-sample-rate": 0.1}
    ),
    "MNIST, epsilon 0.5": LearningTask(
        _flat_digits, _linear, settings={"mvu-epsilon": 0.5}, middle_rate=1
    ),
    "Fashion-MNIST, CNN": LearningTask(
        partial(_images, name="fashion", shrink=1),
        _cnn,
        examples=6000,
        rounds=40,
        settings={"mvu-sample-rate": 0.25},
    ),
    "CIFAR-10 (JPEG), CNN": LearningTask(
        partial(_images, name="cifar10", shrink=2),
        _colour_cnn,
        examples=12_000,
        silos=4,
        settings={"mvu-sample-rate": 0.15},
    ),
    "Wages, three classes": LearningTask(partial(_wages, classes=3), partial(_linear, outputs=3)),
    "Wages, regression": LearningTask(_wages, partial(_linear, outputs=1), middle_rate=1),
}
HELD_BACK = {
    "Adult, logistic": LearningTask(
        _adult, partial(_linear, outputs=2), examples=9000, settings={"mvu-epsilon": 1.0}
    ),
    "Diamonds' cut, MLP": LearningTask(
        partial(_diamonds, target="cut"), partial(_perceptron, outputs=5), examples=10_000, silos=5
    ),
    "Diamonds' price, MLP": LearningTask(
        partial(_diamonds, target="price"), partial(_perceptron, outputs=1), middle_rate=0.3
    ),
    "UCI digits, CNN": LearningTask(
        _uci_digits,
        _deeper_cnn,
        examples=1200,
        silos=2,
        settings={"mvu-epsilon": 6.0},
        middle_rate=1,
    ),
    "CIFAR-10 (JPEG), MLP": LearningTask(_flat_cifar, _perceptron, examples=12_000, silos=4),
    "Diagnoses, LoRA": LearningTask(
        lambda _: _lora_example().all_rows({"model": _ENCODER, "causal": False}),
        lambda _: _lora_example().Classifier(_ENCODER).eval(),
        examples=9000,
        rounds=20,
        settings={"mvu-sample-rate": 0.04},
        middle_rate=10,
    ),
}

"""Small learning tasks on public data, for judging a rule that should need no tuning."""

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
_TESTED = 5000
_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
Table = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    """`rows` takes the folder with MNIST and CIFAR-10. A float target makes it a regression."""

    rows: Callable[[str], Any]
    model: Callable[[int], nn.Module]
    """From the width of an input."""
    examples: int = 4000
    silos: int = 3
    rounds: int = 30
    settings: dict[str, Any] = field(default_factory=dict)
    middle_rate: float = 3.0
    """The fixed rates that are tried lie around this one."""

    def split(self, data: str) -> tuple[list[Any], Any]:
        """Return the silos' data sets, and the held-out rows."""
        rows = self.rows(data)
        order = np.random.default_rng(0).permutation(len(rows if type(rows) is list else rows[0]))
        parts = [*np.array_split(order[: self.examples], self.silos), order[self.examples :]]
        parts[-1] = parts[-1][:_TESTED]
        *silos, test = (
            [rows[row] for row in part]
            if type(rows) is list
            else TensorDataset(*(c[part] for c in rows))
            for part in parts
        )
        return silos, test


def loss_for(rows: Any) -> Any:
    if type(rows) is list:
        return None
    return F.mse_loss if rows.tensors[1].is_floating_point() else F.cross_entropy


@torch.no_grad()
def score(model: nn.Module, rows: Any) -> float:
    """Return the accuracy, or R² for a regression, in percent."""
    if type(rows) is list:
        batches = (_example_app().padded(rows[at : at + 50]) for at in range(0, 1500, 50))
        hits = torch.cat([model(**b).logits.argmax(dim=1) == b["labels"] for b in batches])
        return 100 * float(hits.float().mean())
    outputs, targets = model.eval()(rows.tensors[0]), rows.tensors[1]
    if targets.is_floating_point():
        return 100 * float(1 - F.mse_loss(outputs, targets) / targets.var())
    return 100 * float((outputs.argmax(dim=1) == targets).float().mean())


@cache
def _images(name: str, shrink: int, data: str) -> Table:
    dataset = "cifar10" if name == "cifar10" else "mnist"
    images = datasets.load(
        dataset, datasets.locate(dataset, _FASHION if name == "fashion" else data)
    )
    pixels, labels = (torch.tensor(each[:20_000]) for each in images[0])
    return F.avg_pool2d(pixels / 255, shrink), labels.long()


def _flat(name: str, shrink: int, unit: bool, data: str) -> Table:
    pixels, labels = _images(name, shrink, data)
    inputs = pixels.flatten(1) if name == "mnist" else 4 * pixels.flatten(1) - 2
    return F.normalize(inputs) if unit else inputs, labels


def _uci_digits(_: str) -> Table:
    digits = load_digits()
    return torch.tensor(digits.images[:, None] / 8 - 1).float(), torch.tensor(digits.target)


def _table(frame: pd.DataFrame, target: Any, columns: Sequence[str]) -> Table:
    """Columns are scaled by their own moments, which stand for public ones here."""
    inputs = pd.get_dummies(frame[list(columns)], drop_first=True).astype(float)
    scaled = torch.tensor(((inputs - inputs.mean()) / inputs.std()).to_numpy()).float()
    if target.dtype.kind != "f":
        return scaled, torch.tensor(pd.factorize(target, sort=True)[0])
    return scaled, torch.tensor(((target - target.mean()) / target.std()).to_numpy()).float()[
        :, None
    ]


def _wages(classes: int, _: str) -> Table:
    frame = public.r_table("AER::CPS1988")
    target = pd.qcut(frame["wage"], classes, labels=False) if classes else np.log(frame["wage"])
    return _table(frame, target, ["education", "experience", "smsa", "region", "parttime"])


def _adult(_: str) -> Table:
    frame = public.adult()
    return _table(frame, frame["income"], frame.columns.drop(["income", "native-country"]))


def _diamonds(target: str, _: str) -> Table:
    frame = public.r_table("ggplot2::diamonds").query("0 < y < 20 and 0 < z < 20")
    values = frame["cut"] if target == "cut" else np.log(frame["price"])
    columns = ["carat", "depth", "table", "x", "y", "z", "color", "clarity"]
    return _table(frame, values, columns)


def _example_app() -> Any:
    if (folder := str(RESULTS.parent / "examples/lora_text")) not in sys.path:
        sys.path.append(folder)
    return __import__("lora_text.task").task


def _perceptron(outputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, outputs))


def _linear(outputs: int, width: int) -> nn.Module:
    return nn.Linear(width, outputs)


def _small_cnn(_: int) -> nn.Module:
    layers = nn.Conv2d(1, 8, 5), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(200, 10))


def _cnn(_: int) -> nn.Module:
    first = nn.Conv2d(1, 16, 6, stride=2), nn.GroupNorm(4, 16), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))


def _colour_cnn(_: int) -> nn.Module:
    first = nn.Conv2d(3, 16, 3), nn.GroupNorm(4, 16), nn.Tanh(), nn.MaxPool2d(2)
    return nn.Sequential(*first, nn.Conv2d(16, 16, 3), nn.Tanh(), nn.Flatten(), nn.Linear(400, 10))


def _deeper_cnn(_: int) -> nn.Module:
    layers = nn.Conv2d(1, 12, 3, padding=1), nn.ELU(), nn.Conv2d(12, 12, 3, stride=2), nn.ELU()
    return nn.Sequential(*layers, nn.Flatten(), nn.LayerNorm(108), nn.Linear(108, 10))


_digits, _ten = partial(_flat, "mnist", 2, False), partial(_linear, 10)
TUNED_ON = {
    "MNIST, linear": Task(_digits, _ten),
    "MNIST, unit length": Task(partial(_flat, "mnist", 2, True), _ten, middle_rate=30),
    "MNIST, MLP": Task(_digits, partial(_perceptron, 10)),
    "MNIST, CNN": Task(partial(_images, "mnist", 2), _small_cnn),
    "MNIST, sampled": Task(_digits, _ten, rounds=60, settings={"mvu-sample-rate": 0.1}),
    "MNIST, epsilon 0.5": Task(_digits, _ten, settings={"mvu-epsilon": 0.5}, middle_rate=1),
    "Fashion-MNIST, CNN": Task(
        partial(_images, "fashion", 1), _cnn, 6000, settings={"mvu-sample-rate": 0.25}, rounds=40
    ),
    "CIFAR-10 (JPEG), CNN": Task(
        partial(_images, "cifar10", 2), _colour_cnn, 12_000, 4, settings={"mvu-sample-rate": 0.15}
    ),
    "Wages, three classes": Task(partial(_wages, 3), partial(_linear, 3)),
    "Wages, regression": Task(partial(_wages, 0), partial(_linear, 1), middle_rate=1),
}
HELD_BACK = {
    "Adult, logistic": Task(_adult, partial(_linear, 2), 9000, settings={"mvu-epsilon": 1.0}),
    "Diamonds' cut, MLP": Task(partial(_diamonds, "cut"), partial(_perceptron, 5), 10_000, 5),
    "Diamonds' price, MLP": Task(
        partial(_diamonds, "price"), partial(_perceptron, 1), middle_rate=0.3
    ),
    "UCI digits, CNN": Task(
        _uci_digits, _deeper_cnn, 1200, 2, settings={"mvu-epsilon": 6.0}, middle_rate=1
    ),
    "CIFAR-10 (JPEG), MLP": Task(
        partial(_flat, "cifar10", 4, False), partial(_perceptron, 10), 12_000, 4
    ),
    "Diagnoses, LoRA": Task(
        lambda _: _example_app().all_rows({"model": _ENCODER, "causal": False}),
        lambda _: _example_app().Classifier(_ENCODER).eval(),
        9000,
        rounds=20,
        settings={"mvu-sample-rate": 0.04},
        middle_rate=10,
    ),
}

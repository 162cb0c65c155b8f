"""A whole example-level reply of a node with a limit, beside an epoch of Opacus."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord, Context, RecordDict
from opacus import PrivacyEngine
from opacus.layers import DPMultiheadAttention
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from experiments.benchmarks.measuring import extra_megabytes, milliseconds, row, train_message
from experiments.support.results import Row
from experiments.training.whole_app import limit
from flwr_mvu import Budget, MVUMechanism, MVUMod, example_level_reply
from flwr_mvu.vision.models import model_for

_OPACUS_BATCHES = (64, 256)
_TOKENS = 32


class Transformer(nn.Module):
    """Two layers of width 128, with the attention that Opacus supports."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(5000, width), nn.Embedding(_TOKENS, width)
        self.attention = nn.ModuleList(
            DPMultiheadAttention(width, 4, 0.1, batch_first=True) for _ in range(2)
        )
        self.feed = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
            for _ in range(2)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(4))
        self.head = nn.Linear(width, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.words(tokens) + self.places(torch.arange(_TOKENS).repeat(len(tokens), 1))
        for index, (attention, feed) in enumerate(zip(self.attention, self.feed, strict=True)):
            x = self.norms[2 * index](x + attention(x, x, x)[0])
            x = self.norms[2 * index + 1](x + feed(x))
        return self.head(x.mean(dim=1))


class BagOfWords(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.words, self.head = nn.Embedding(31_250, 128), nn.Linear(128, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.words(tokens).mean(dim=1))


class OwnDataset(Dataset[Any]):
    """An app's own class, whose every read must be isolated."""

    def __init__(self, inputs: Tensor, labels: Tensor) -> None:
        self.inputs, self.labels = inputs, labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.inputs[index], self.labels[index]


def _perceptron() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 10))


CASES: dict[str, tuple[Callable[[], nn.Module], Callable[[], Tensor]]] = {
    "linear": (lambda: nn.Linear(3969, 10), lambda: torch.randn(6000, 3969)),
    "linear, own Dataset": (lambda: nn.Linear(3969, 10), lambda: torch.randn(6000, 3969)),
    "MLP": (_perceptron, lambda: torch.randn(6000, 784)),
    "ConvNet": (
        lambda: model_for(torch.zeros(1, 1, 28, 28).numpy()),
        lambda: torch.randn(6000, 1, 28, 28),
    ),
    "transformer": (Transformer, lambda: torch.randint(5000, (1000, _TOKENS))),
    "embedding": (BagOfWords, lambda: torch.randint(31_250, (6000, 128))),
}


def _data(name: str) -> Dataset[Any]:
    inputs = CASES[name][1]()
    return (OwnDataset if "own" in name else TensorDataset)(
        inputs, torch.randint(10, (len(inputs),))
    )


def our_reply(name: str, data: Any, **node_config: Any) -> Callable[[], object]:
    """Return a call of the mod that loads the weights, sums all examples and encodes the sum."""
    model = CASES[name][0]()
    mod = MVUMod(
        MVUMechanism.for_budget(Budget(3), 30, adjacency="add-remove", batch_size=len(data))
    )
    message = train_message(ArrayRecord(model.state_dict()))

    def handler(message: Any, _: Context) -> Any:
        return example_level_reply(message, model, nn.CrossEntropyLoss(), data)

    return lambda: mod(message, Context(1, 1, node_config, RecordDict(), {}), handler).content


def opacus_epoch(name: str, data: Any, mode: str, batch: int) -> Callable[[], object]:
    """Return one pass of DP-SGD, with Opacus's default noise, which is not cryptographic."""
    plain = CASES[name][0]()
    model, optimiser, *losses, loader = PrivacyEngine().make_private(
        module=plain,
        optimizer=torch.optim.SGD(plain.parameters(), 0.01),
        criterion=(loss := nn.CrossEntropyLoss()),
        data_loader=DataLoader(data, batch),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode=mode,
    )

    def epoch() -> None:
        for inputs, targets in loader:
            optimiser.zero_grad()
            [*losses, loss][0](model(inputs), targets).backward()
            optimiser.step()

    return epoch


def _fastest_opacus(name: str, data: Any) -> tuple[str, Callable[[], object]]:
    """Try both modes and batch sizes on 512 examples."""
    seconds, part = {}, torch.utils.data.Subset(data, range(512))
    for mode in ("ghost", "hooks"):
        for batch in _OPACUS_BATCHES[: 1 if (name, mode) == ("embedding", "hooks") else None]:
            seconds[mode, batch] = milliseconds(opacus_epoch(name, part, mode, batch), repeats=1)
    mode, batch = min(seconds, key=seconds.__getitem__)
    return f"{mode}, batches of {batch}", opacus_epoch(name, data, mode, batch)


def replies(name: str) -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        torch.set_num_threads(1)
        data: Any = _data(name)
        mode, epoch = _fastest_opacus(name, data)
        node = limit(1e6, Path(folder, "ledger.db"))
        works = our_reply(name, data, **node), epoch, our_reply(name, data)
        ours, opacus, unlimited = milliseconds(*works, repeats=5, warm_up=False)
    work, size = f"example-level reply, {name}", len(data)
    yield row(f"{work} (Opacus: {mode})", size, "ms", [ours, opacus], 0.83)
    yield row(f"{work} (a node without a limit)", size, "ms", [ours, unlimited], 0.5)


def _extra_megabytes(name: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        node = limit(1e6, Path(folder, "ledger.db"))
        return extra_megabytes(our_reply(name, _data(name), **node))


def reply_memory(name: str) -> Iterator[Row]:
    """Compare the growth of a new process's resident memory with the target of 500 MB."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        extra = pool.apply(_extra_megabytes, [name])
    yield row(f"extra memory, example-level reply, {name}", 6000, "MB", [extra, 500], 1)

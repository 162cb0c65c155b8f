"""A whole example-level reply of a node with a limit, beside Opacus and beside no privacy."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from flwr.app import Context, Message
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from experiments.benchmarks import models
from experiments.benchmarks.measuring import (
    MEGABYTE,
    Work,
    comparison,
    extra_megabytes,
    milliseconds,
    train_message,
)
from experiments.support.results import Row
from experiments.training.peer import make_private
from experiments.training.whole_app import limited_node_config, new_context
from flwr_mvu import MVUMod, example_level_reply, trainable_arrays

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_BATCH_SIZES = (64, 256, 1024, 4096) if DEVICE.type == "cuda" else (64, 256)
_NO_PRIVACY = "no privacy"
_SPECIAL_TOKENS = 3


class OwnDataset(Dataset[Any]):
    """An app's own class, whose every read must be isolated."""

    def __init__(self, inputs: Tensor, labels: Tensor) -> None:
        self.inputs = inputs
        self.labels = labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.inputs[index], self.labels[index]


class ModelCase(NamedTuple):
    """A model, and the random data on which it is timed."""

    model: Callable[[], nn.Module]
    examples: int
    shape: tuple[int, ...]
    vocabulary: int = 0
    """Its size, if inputs are tokens."""
    holder: Callable[[Tensor, Tensor], Dataset[Any]] = TensorDataset
    sample_rate: float = 1.0

    def data(self) -> Any:
        """Return new random examples."""
        shape = (self.examples, *self.shape)
        if self.vocabulary:
            inputs = torch.randint(_SPECIAL_TOKENS, self.vocabulary, shape)
        else:
            inputs = torch.randn(shape)
        return self.holder(inputs, torch.randint(10, (self.examples,)))


class PeerSettings(NamedTuple):
    """How a pass of SGD runs: by Opacus's "ghost" or "hooks", or with no privacy."""

    mode: str
    batch_size: int


class Megabytes(NamedTuple):
    """The peak memory of a process or of its GPU, and how much of it the work added."""

    peak: float
    added: float


ON_A_CPU = {
    "linear": ModelCase(models.linear, 6000, (3969,)),
    "linear, own Dataset": ModelCase(models.linear, 6000, (3969,), holder=OwnDataset),
    "linear, a sample of a tenth": ModelCase(models.linear, 6000, (3969,), sample_rate=0.1),
    "MLP": ModelCase(models.perceptron, 6000, (784,)),
    "ConvNet": ModelCase(models.convnet, 6000, (1, 28, 28)),
    "ConvNet, own Dataset": ModelCase(models.convnet, 6000, (1, 28, 28), holder=OwnDataset),
    "ConvNet, a sample of a tenth": ModelCase(models.convnet, 6000, (1, 28, 28), sample_rate=0.1),
    "transformer": ModelCase(models.Transformer, 1000, (models.TOKENS,), vocabulary=5000),
    "embedding": ModelCase(models.BagOfWords, 6000, (128,), vocabulary=31_250),
}
ON_A_GPU = {
    "linear": ModelCase(models.linear, 60_000, (3969,)),
    "ConvNet": ModelCase(models.convnet, 60_000, (1, 28, 28)),
    "WRN-16-4": ModelCase(models.wide_resnet, 8192, (3, 32, 32)),
    "RoBERTa-base, LoRA": ModelCase(
        lambda: models.with_lora(models.roberta()), 8192, (128,), vocabulary=50_000
    ),
    "RoBERTa-base": ModelCase(models.roberta, 8192, (128,), vocabulary=50_000),
    "ViT-B, LoRA": ModelCase(lambda: models.with_lora(models.vit()), 8192, (3, 224, 224)),
}
CASES = ON_A_GPU if DEVICE.type == "cuda" else ON_A_CPU


def replies(name: str) -> Iterator[Row]:
    """Yield one case's time and memory. Each peer runs with its fastest settings."""
    torch.set_num_threads(1)
    case = CASES[name]
    data = case.data()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        opacus = _fastest(case, data, modes=("ghost", "hooks"))
        plain = _fastest(case, data, modes=(_NO_PRIVACY,))
        opacus_pass = epoch(case, _sample(case, data), opacus)
        plain_pass = epoch(case, _sample(case, data), plain)
        our_time, opacus_time, plain_time = milliseconds(
            our_reply(case, data, folder), opacus_pass, plain_pass, repeats=5, warm_up=False
        )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ours = pool.apply(_megabytes, [name, None])
        theirs = pool.apply(_megabytes, [name, opacus])

    size = case.examples
    peer = f"Opacus: {opacus.mode}, batches of {opacus.batch_size}"
    yield comparison(f"{name}: reply ({peer})", size, "ms", our_time, opacus_time, target=1)
    yield comparison(f"{name}: reply (no privacy)", size, "ms", our_time, plain_time)
    yield comparison(
        f"{name}: peak memory (Opacus)", size, "MB", ours.peak, theirs.peak, target=0.67
    )
    yield comparison(f"{name}: added memory (Opacus)", size, "MB", ours.added, theirs.added)


def our_reply(case: ModelCase, data: Any, folder: str) -> Work:
    """Return a call of the mod that loads the weights, sums the examples and encodes the sum."""
    model = case.model().to(DEVICE)
    message = train_message(trainable_arrays(model))
    config = {
        "mvu-epsilon": 3.0,
        "mvu-rounds": 30,
        "mvu-examples": case.examples,
        "mvu-sample-rate": case.sample_rate,
        "mvu-allow-noisy": True,
    }
    node_config = limited_node_config(epsilon=1e6, ledger=Path(folder, "ledger.db"))

    def handler(message: Message, _: Context) -> Message:
        return example_level_reply(message, model, nn.CrossEntropyLoss(), data)

    return lambda: MVUMod()(message, new_context(config, node_config), handler).content


def epoch(case: ModelCase, data: Any, peer: PeerSettings) -> Work:
    """Return one pass of SGD. Opacus has its default noise, which is not cryptographic."""
    model: Any = case.model().to(DEVICE)
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimiser = torch.optim.SGD(trainable, lr=1e-6)
    loss = nn.CrossEntropyLoss()
    loader = DataLoader(data, peer.batch_size)
    if peer.mode != _NO_PRIVACY:
        model, optimiser, loss, loader = make_private(
            model, optimiser, loader, peer.mode, noise=1.0, poisson_sampling=False
        )

    def one_pass() -> None:
        for inputs, targets in loader:
            optimiser.zero_grad()
            outputs = model(inputs.to(DEVICE))
            logits = getattr(outputs, "logits", outputs)
            loss(logits, targets.to(DEVICE)).backward()
            optimiser.step()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()

    return one_pass


def _sample(case: ModelCase, data: Any) -> Any:
    """Return as many examples as one of our replies takes, on average."""
    count = round(case.sample_rate * case.examples)
    return Subset(data, range(count)) if count < case.examples else data


def _fastest(case: ModelCase, data: Any, modes: tuple[str, ...]) -> PeerSettings:
    """Try these modes with each batch size, on two of the largest batches."""
    times = {}
    part = Subset(data, range(min(2 * _BATCH_SIZES[-1], case.examples)))
    for mode, batch_size in product(modes, _BATCH_SIZES):
        if case.model is models.BagOfWords and mode == "hooks" and batch_size > _BATCH_SIZES[0]:
            continue  # Its gradients would take 4 GB.
        peer = PeerSettings(mode, batch_size)
        with suppress(torch.cuda.OutOfMemoryError):
            [times[peer]] = milliseconds(epoch(case, part, peer), repeats=1)
    return min(times, key=lambda peer: times[peer])


def _megabytes(name: str, peer: PeerSettings | None) -> Megabytes:
    """Return the memory of the peer's pass, or of our reply. It needs a new process."""
    torch.set_num_threads(1)
    case = CASES[name]
    data = case.data()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        work = epoch(case, _sample(case, data), peer) if peer else our_reply(case, data, folder)
        if DEVICE.type == "cuda":
            before = torch.cuda.memory_allocated() / MEGABYTE
            work()
            added = torch.cuda.max_memory_allocated() / MEGABYTE - before
        else:
            before = psutil.Process().memory_info().rss / MEGABYTE
            added = extra_megabytes(work)
    return Megabytes(before + added, added)

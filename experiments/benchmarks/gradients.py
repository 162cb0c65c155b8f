"""A whole example-level reply of a node with a limit, beside Opacus and beside no privacy."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from flwr.app import Context, RecordDict
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from experiments.benchmarks import models
from experiments.benchmarks.measuring import extra_megabytes, milliseconds, row, train_message
from experiments.support.results import Row
from experiments.training.whole_app import limit
from flwr_mvu import MVUMod, example_level_reply, trainable_arrays

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_BATCHES = (64, 256, 1024, 4096) if DEVICE.type == "cuda" else (64, 256)
_NO_PRIVACY = "no privacy"
Work = Callable[[], object]


class OwnDataset(Dataset[Any]):
    """An app's own class, whose every read must be isolated."""

    def __init__(self, inputs: Tensor, labels: Tensor) -> None:
        self.inputs, self.labels = inputs, labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.inputs[index], self.labels[index]


class Case(NamedTuple):
    model: Callable[[], nn.Module]
    examples: int
    shape: tuple[int, ...]
    words: int = 0
    """Of the vocabulary, if inputs are tokens."""
    holder: Callable[[Tensor, Tensor], Dataset[Any]] = TensorDataset
    sample_rate: float = 1.0

    def data(self) -> Any:
        shape = self.examples, *self.shape
        inputs = torch.randint(3, self.words, shape) if self.words else torch.randn(shape)
        return self.holder(inputs, torch.randint(10, (self.examples,)))


ON_A_CPU = {
    "linear": Case(models.linear, 6000, (3969,)),
    "linear, own Dataset": Case(models.linear, 6000, (3969,), holder=OwnDataset),
    "linear, a sample of a tenth": Case(models.linear, 6000, (3969,), sample_rate=0.1),
    "MLP": Case(models.perceptron, 6000, (784,)),
    "ConvNet": Case(models.convnet, 6000, (1, 28, 28)),
    "ConvNet, own Dataset": Case(models.convnet, 6000, (1, 28, 28), holder=OwnDataset),
    "ConvNet, a sample of a tenth": Case(models.convnet, 6000, (1, 28, 28), sample_rate=0.1),
    "transformer": Case(models.Transformer, 1000, (models.TOKENS,), 5000),
    "embedding": Case(models.BagOfWords, 6000, (128,), 31_250),
}
ON_A_GPU = {
    "linear": Case(models.linear, 60_000, (3969,)),
    "ConvNet": Case(models.convnet, 60_000, (1, 28, 28)),
    "WRN-16-4": Case(models.wide_resnet, 8192, (3, 32, 32)),
    "RoBERTa-base, LoRA": Case(lambda: models.with_lora(models.roberta()), 8192, (128,), 50_000),
    "RoBERTa-base": Case(models.roberta, 8192, (128,), 50_000),
    "ViT-B, LoRA": Case(lambda: models.with_lora(models.vit()), 8192, (3, 224, 224)),
}
CASES = ON_A_GPU if DEVICE.type == "cuda" else ON_A_CPU


def our_reply(case: Case, data: Any, folder: str) -> Work:
    """Return a call of the mod that loads the weights, sums the examples and encodes the sum."""
    model = case.model().to(DEVICE)
    message = train_message(trainable_arrays(model))
    config: Any = {"mvu-epsilon": 3.0, "mvu-rounds": 30, "mvu-examples": case.examples}
    config |= {"mvu-sample-rate": case.sample_rate, "mvu-allow-noisy": True}
    node = limit(1e6, Path(folder, "ledger.db"))

    def handler(message: Any, _: Context) -> Any:
        return example_level_reply(message, model, nn.CrossEntropyLoss(), data)

    return lambda: MVUMod()(message, Context(1, 1, node, RecordDict(), config), handler).content


def epoch(case: Case, data: Any, mode: str, batch: int) -> Work:
    """Return one pass of SGD. Opacus has its default noise, which is not cryptographic."""
    model: Any = case.model().to(DEVICE)
    optimiser = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 1e-6)
    loss = nn.CrossEntropyLoss()
    loader = DataLoader(data, batch)
    if mode != _NO_PRIVACY:
        model, optimiser, *losses, loader = PrivacyEngine().make_private(
            module=model,
            optimizer=optimiser,
            criterion=loss,
            data_loader=loader,
            noise_multiplier=1.0,
            max_grad_norm=1.0,
            poisson_sampling=False,
            grad_sample_mode=mode,
        )
        loss = losses[0] if losses else loss

    def one_pass() -> None:
        for inputs, targets in loader:
            optimiser.zero_grad()
            outputs = model(inputs.to(DEVICE))
            loss(getattr(outputs, "logits", outputs), targets.to(DEVICE)).backward()
            optimiser.step()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()

    return one_pass


def _sample(case: Case, data: Any) -> Any:
    """Return as many examples as one of our replies takes, on average."""
    count = round(case.sample_rate * case.examples)
    return Subset(data, range(count)) if count < case.examples else data


def _fastest(case: Case, data: Any, *modes: str) -> tuple[str, int]:
    """Try these modes with each batch size, on two of the largest batches."""
    times = {}
    part = Subset(data, range(min(2 * _BATCHES[-1], case.examples)))
    for mode, batch in product(modes, _BATCHES):
        if (case.model, mode) == (models.BagOfWords, "hooks") and batch > _BATCHES[0]:
            continue  # Its gradients would take 4 GB.
        with suppress(torch.cuda.OutOfMemoryError):
            [times[mode, batch]] = milliseconds(epoch(case, part, mode, batch), repeats=1)
    return min(times, key=times.__getitem__)


def _megabytes(name: str, peer: tuple[str, int] | None) -> tuple[float, float]:
    """Return the peak memory of a new process or of its GPU, and how much of it the work added."""
    torch.set_num_threads(1)
    case = CASES[name]
    data = case.data()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        work = epoch(case, _sample(case, data), *peer) if peer else our_reply(case, data, folder)
        if DEVICE.type == "cuda":
            before = torch.cuda.memory_allocated() / 1e6
            work()
            added = torch.cuda.max_memory_allocated() / 1e6 - before
        else:
            before = psutil.Process().memory_info().rss / 1e6
            added = extra_megabytes(work)
    return before + added, added


def replies(name: str) -> Iterator[Row]:
    torch.set_num_threads(1)
    case = CASES[name]
    data = case.data()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        peers = _fastest(case, data, "ghost", "hooks"), _fastest(case, data, _NO_PRIVACY)
        passes = [epoch(case, _sample(case, data), *peer) for peer in peers]
        reply = our_reply(case, data, folder)
        ours, opacus, plain = milliseconds(reply, *passes, repeats=5, warm_up=False)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        own, theirs = pool.map(partial(_megabytes, name), [None, peers[0]], chunksize=1)

    mode, batch = peers[0]
    size = case.examples
    yield row(f"{name}: reply (Opacus: {mode}, batches of {batch})", size, "ms", [ours, opacus], 1)
    yield row(f"{name}: reply (no privacy)", size, "ms", [ours, plain])
    yield row(f"{name}: peak memory (Opacus)", size, "MB", [own[0], theirs[0]], 0.67)
    yield row(f"{name}: added memory (Opacus)", size, "MB", [own[1], theirs[1]])

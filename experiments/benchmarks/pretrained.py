"""Clipped sums of pretrained models on a node with a limit, beside Opacus: time and memory."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from flwr.app import Context, Message
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from experiments.benchmarks.measuring import (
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

_TOKENS = 64
_OPACUS_BATCH = 16
_EPSILON = 3.0


def _minilm() -> nn.Module:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForSequenceClassification as Auto

    base = Auto.from_pretrained("sentence-transformers/all-MiniLM-L6-v2", num_labels=10)
    return get_peft_model(base, LoraConfig(task_type="SEQ_CLS")).train()


def _distilgpt2() -> nn.Module:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    base = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    return get_peft_model(base, LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True)).train()


def _resnet() -> nn.Module:
    """BatchNorm stays frozen, and is folded into constants, as Opacus refuses the layer."""
    import timm
    from timm.layers import freeze_batch_norm_2d

    model: Any = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10)
    model = freeze_batch_norm_2d(model).requires_grad_(False)
    for part in (model.layer4[-1], model.fc):
        part.requires_grad_()
    return model.train()


class PretrainedCase(NamedTuple):
    """A model, and a function that draws its random inputs."""

    model: Callable[[], nn.Module]
    inputs: Callable[[], Tensor]
    has_own_loss: bool = True
    predicts_next_token: bool = False

    def data(self) -> TensorDataset:
        """Return new random examples."""
        inputs = self.inputs()
        targets = inputs if self.predicts_next_token else torch.randint(10, (len(inputs),))
        return TensorDataset(inputs, targets)


CASES = {
    "MiniLM with LoRA": PretrainedCase(_minilm, lambda: torch.randint(1000, 30_000, (64, _TOKENS))),
    "distilgpt2 with LoRA": PretrainedCase(
        _distilgpt2, lambda: torch.randint(50_000, (16, _TOKENS)), predicts_next_token=True
    ),
    "ResNet-18's last block": PretrainedCase(
        _resnet, lambda: torch.randn(48, 3, 224, 224), has_own_loss=False
    ),
}


def replies(name: str) -> Iterator[Row]:
    """Yield one case's time and memory, beside the faster of Opacus's two modes."""
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        works = (_our_reply(name), _opacus_pass(name, "hooks"), _opacus_pass(name, "ghost"))
        ours, hooks, ghost = milliseconds(*works, repeats=3, warm_up=False)
    mode = "hooks" if hooks < ghost else "ghost"
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        their_memory = pool.apply(_megabytes, [_opacus_pass, name, mode])
        our_memory = pool.apply(_megabytes, [_our_reply, name])
    work = f"{name} (Opacus: {mode})"
    size = len(CASES[name].data())
    theirs = min(hooks, ghost)
    yield comparison(f"example-level reply, {work}", size, "ms", ours, theirs, target=0.91)
    yield comparison(f"extra memory, {work}", size, "MB", our_memory, their_memory, target=1)


def _our_reply(name: str) -> Work:
    case = CASES[name]
    model = case.model()
    data = case.data()
    config = {"mvu-epsilon": _EPSILON, "mvu-rounds": 30, "mvu-examples": len(data)}
    message = train_message(trainable_arrays(model))
    loss = None if case.has_own_loss else cross_entropy

    def handler(message: Message, _: Context) -> Message:
        return example_level_reply(message, model, loss, data)

    def reply() -> object:
        with tempfile.TemporaryDirectory() as folder:
            node_config = limited_node_config(_EPSILON, Path(folder, "ledger.db"))
            return MVUMod()(message, new_context(config, node_config), handler).content

    return reply


def _opacus_pass(name: str, mode: str) -> Work:
    case = CASES[name]
    plain = case.model()
    trainable = [parameter for parameter in plain.parameters() if parameter.requires_grad]
    model, optimiser, loss, loader = make_private(
        plain,
        torch.optim.SGD(trainable, lr=1e-6),
        DataLoader(case.data(), _OPACUS_BATCH),
        mode,
        noise=1.0,
        poisson_sampling=False,
    )

    def loss_of(inputs: Tensor, targets: Tensor) -> Any:
        outputs = model(inputs)
        logits = getattr(outputs, "logits", outputs)
        if not case.predicts_next_token:
            return loss(logits, targets)
        # Ghost clipping must be told which tokens belong to one example.
        options = {"shape": logits[:, 1:].shape} if mode == "ghost" else {}
        return loss(logits[:, :-1].flatten(0, 1), targets[:, 1:].flatten(), **options)

    def one_pass() -> None:
        optimiser.zero_grad()
        for number, (inputs, targets) in enumerate(loader, start=1):
            loss_of(inputs, targets).backward()
            optimiser.signal_skip_step(number < len(loader))  # One sum, with noise added once.
            optimiser.step()
            optimiser.zero_grad()

    return one_pass


def _megabytes(build_work: Callable[..., Work], *arguments: str) -> float:
    """Return by how much this process grows during the work. It needs a new process."""
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        return extra_megabytes(build_work(*arguments))

"""Clipped sums of pretrained models on a node with a limit, beside Opacus: time and memory."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from flwr.app import Context, RecordDict
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from experiments.benchmarks.measuring import extra_megabytes, milliseconds, row, train_message
from experiments.support.results import Row
from experiments.training.whole_app import limit
from flwr_mvu import MVUMod, example_level_reply, trainable_arrays

_TOKENS, _OPACUS_BATCH = 64, 16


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

    model: Any = timm.create_model("hf_hub:timm/resnet18.a1_in1k", True, num_classes=10)
    model = freeze_batch_norm_2d(model).requires_grad_(False)
    for part in (model.layer4[-1], model.fc):
        part.requires_grad_()
    return model.train()


CASES: dict[str, tuple[Callable[[], nn.Module], Callable[[], Tensor]]] = {
    "MiniLM with LoRA": (_minilm, lambda: torch.randint(1000, 30_000, (64, _TOKENS))),
    "distilgpt2 with LoRA": (_distilgpt2, lambda: torch.randint(50_000, (16, _TOKENS))),
    "ResNet-18's last block": (_resnet, lambda: torch.randn(48, 3, 224, 224)),
}


def _data(name: str) -> TensorDataset:
    inputs = CASES[name][1]()
    return TensorDataset(inputs, inputs if "gpt2" in name else torch.randint(10, (len(inputs),)))


def _our_reply(name: str) -> Callable[[], object]:
    model, data = CASES[name][0](), _data(name)
    config = {"mvu-epsilon": 3.0, "mvu-rounds": 30, "mvu-examples": len(data)}
    message, loss = (
        train_message(trainable_arrays(model)),
        None if "LoRA" in name else cross_entropy,
    )

    def handler(message: Any, _: Context) -> Any:
        return example_level_reply(message, model, loss, data)

    def reply() -> object:
        with tempfile.TemporaryDirectory() as folder:
            node = limit(3.0, Path(folder, "ledger.db"))
            context = Context(1, 1, node, RecordDict(), config)  # type: ignore[arg-type]
            return MVUMod()(message, context, handler).content

    return reply


def _opacus_pass(name: str, mode: str) -> Callable[[], object]:
    plain, data = CASES[name][0](), _data(name)
    model, optimiser, *losses, loader = PrivacyEngine().make_private(
        module=plain,
        optimizer=torch.optim.SGD([p for p in plain.parameters() if p.requires_grad], 1e-6),
        criterion=(loss := nn.CrossEntropyLoss()),
        data_loader=DataLoader(data, _OPACUS_BATCH),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode=mode,
    )

    def one_pass() -> None:
        optimiser.zero_grad()
        for number, (inputs, targets) in enumerate(loader, start=1):
            outputs = model(inputs)
            logits, options = getattr(outputs, "logits", outputs), {}
            if logits.ndim == 3:
                options = {"shape": logits[:, 1:].shape} if losses else {}
                logits, targets = logits[:, :-1].flatten(0, 1), targets[:, 1:].flatten()
            [*losses, loss][0](logits, targets, **options).backward()
            optimiser.signal_skip_step(number < len(loader))  # One sum, with noise added once.
            optimiser.step()
            optimiser.zero_grad()

    return one_pass


def _megabytes(work: Callable[..., Callable[[], object]], *arguments: str) -> float:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        return extra_megabytes(work(*arguments))


def replies(name: str) -> Iterator[Row]:
    """Opacus runs in both of its modes. Memory is the growth of a new process."""
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        works = _our_reply(name), _opacus_pass(name, "hooks"), _opacus_pass(name, "ghost")
        ours, hooks, ghost = milliseconds(*works, repeats=3, warm_up=False)
    mode, size = "hooks" if hooks < ghost else "ghost", len(_data(name))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        theirs = pool.apply(_megabytes, [_opacus_pass, name, mode])
        extra = pool.apply(_megabytes, [_our_reply, name])
    work = f"{name} (Opacus: {mode})"
    yield row(f"example-level reply, {work}", size, "ms", [ours, min(hooks, ghost)], 0.91)
    yield row(f"extra memory, {work}", size, "MB", [extra, theirs], 1)

"""The LoRA example with Opacus in each silo: the same samples, rounds and server, and its PRV."""

import importlib
import random
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord
from opacus import GradSampleModule
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer

from experiments.training.whole_app import new_context
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.progress import track

_BATCH = 16


def final_score(folder: Path, nodes: int) -> str:
    """Train, and return the exact score. All of epsilon goes to training."""
    warnings.simplefilter("ignore")
    sys.path.insert(0, str(folder))
    task = importlib.import_module("lora_text.task")
    config = app_config(folder, [])
    silos = []
    for node in range(nodes):
        node_config = {"partition-id": node, "num-partitions": nodes}
        train_rows, _ = task.node_rows(new_context(config, node_config))
        silos.append(train_rows)

    model = task.network(config).train()
    for layer in model.modules():
        if isinstance(layer, torch.nn.Dropout):
            layer.p = 0.0  # As in the example, whose model is in eval mode.
    trainable = {name: value for name, value in model.named_parameters() if value.requires_grad}
    hooked = GradSampleModule(model)
    optimiser = _private_adam(list(trainable.values()), config, nodes)
    for _ in track(range(config["num-server-rounds"]), "Opacus"):
        batches = [batch for rows in silos for batch in _batches(rows, config["mvu-sample-rate"])]
        for batch in batches:
            hooked(**task.padded(batch)).loss.backward()
            optimiser.signal_skip_step(do_skip=batch is not batches[-1])  # One step in a round.
            optimiser.step()
            optimiser.zero_grad()
    hooked.remove_hooks()
    model.eval()
    return str(task.exact_score(config, ArrayRecord(trainable)))


def _private_adam(parameters: list[Any], config: dict[str, Any], nodes: int) -> DPOptimizer:
    sample_rate = config["mvu-sample-rate"]
    noise_of_a_silo = get_noise_multiplier(
        target_epsilon=config["mvu-epsilon"],
        target_delta=1e-5,
        sample_rate=sample_rate,
        steps=config["num-server-rounds"],
        accountant="prv",
    )
    return DPOptimizer(
        torch.optim.Adam(parameters, lr=config["learning-rate"], betas=(0.7, 0.99), eps=1e-4),
        noise_multiplier=noise_of_a_silo * nodes**0.5,  # Each silo adds its own.
        max_grad_norm=1.0,
        expected_batch_size=round(config["mvu-examples"] * sample_rate * nodes),
    )


def _batches(rows: list[Any], sample_rate: float) -> list[list[Any]]:
    """Return a Poisson sample of the rows, in batches of like length."""
    sample = [row for row in rows if random.random() < sample_rate]
    sample.sort(key=lambda row: len(row["input_ids"]))
    return [sample[start : start + _BATCH] for start in range(0, len(sample), _BATCH)]

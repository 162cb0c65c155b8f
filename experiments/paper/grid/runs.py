"""From blocks to a row for each run. Jobs keep accuracies alone, and epsilons are added here."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from experiments.paper.grid.blocks import Block, mechanism_of, train_block
from experiments.paper.grid.grids import WHOLE, SettingsGrid
from experiments.paper.grid.stacks import BATCHES
from experiments.support.jobs import JobRunner
from experiments.support.results import Row
from flwr_mvu.accounting.budget import RDP
from flwr_mvu.vision import datasets

DELTA = 1e-5


def run_grid(runner: JobRunner, grid: SettingsGrid, seed: int) -> list[Row]:
    """Train a grid, and return a row for each of its runs at each length."""
    blocks = grid.blocks(runner.data[grid.dataset], seed)
    return run_blocks(runner, blocks, extent="whole" if grid in WHOLE else "subset")


def run_blocks(runner: JobRunner, blocks: Sequence[Block], extent: str = "subset") -> list[Row]:
    """Train blocks of one data set and model, and return a row for each run at each length."""
    first = blocks[0]
    title = f"Training: {first.dataset}, {first.model}"
    results = runner.run(title, train_block, [(block,) for block in blocks])
    train, _ = datasets.load(first.dataset, first.data)
    task = {
        "dataset": first.dataset,
        "model": first.model,
        "clients": len(train.labels),
        "grid": extent,
    }
    pairs = zip(blocks, results, strict=True)
    return [task | row for block, result in pairs for row in _rows(block, result)]


def _rows(block: Block, result: dict[str, Any]) -> Iterator[Row]:
    mechanism = mechanism_of(block)
    for rounds, accuracies in zip(block.lengths, result["accuracies"], strict=True):
        reports = math.ceil(rounds / BATCHES)
        epsilon = mechanism.epsilon(DELTA, reports, dimension=result["dimension"], accountant=RDP)
        for (step_size, clip_norm), accuracy in zip(block.settings, accuracies, strict=True):
            yield {
                "mechanism": block.mechanism,
                "sampler": block.sampler,
                "noise": block.noise,
                "step_size": step_size,
                "clip_norm": clip_norm,
                "rounds": rounds,
                "epsilon": epsilon,
                "delta": DELTA,
                "adjacency": mechanism.adjacency,
                "accountant": RDP,
                "accuracy": round(100 * accuracy, 2),
            }

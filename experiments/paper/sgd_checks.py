"""Two checks on private_sgd.py: its samplers agree, and its quick version is long enough."""

from experiments.paper.grid.blocks import EVERY_BIT, EXACT_MOMENTS, GAUSSIAN, MVU, SIGNSGD, Block
from experiments.paper.grid.grids import quick_grid
from experiments.paper.grid.lines import LABELS, lead_of_mvu
from experiments.paper.grid.runs import run_blocks
from experiments.paper.grid.stacks import BATCHES
from experiments.support.jobs import JobRunner
from experiments.support.results import Row, column, grouped, picked, save_rows, spread
from flwr_mvu.vision.datasets import SAMPLE

_LEAST_NOISE = {MVU: (5, 0.03), SIGNSGD: (0.5, 0.1)}
"""The grid's least noise, where bits are least like normal noise, and a step size for it."""
_RUNS = {EVERY_BIT: 5, EXACT_MOMENTS: 20}
_QUICK_SEEDS = 10


def reproduce(runner: JobRunner) -> None:
    """Write sgd_samplers.csv and sgd_quick_seeds.csv."""
    save_rows(runner.output / "sgd_samplers.csv", under_both_samplers(runner), show=True)
    save_rows(runner.output / "sgd_quick_seeds.csv", quick_leads(runner), show=True)


def under_both_samplers(runner: JobRunner) -> list[Row]:
    """Return the mean accuracy after one pass, with every bit drawn and with exact moments."""
    task = (runner.data["mnist"], "mnist", "scatter")
    blocks = []
    for name, (noise, step_size) in _LEAST_NOISE.items():
        for sampler, runs in _RUNS.items():
            settings = ((step_size, 1),) * runs
            blocks.append(Block(*task, name, noise, settings, (BATCHES,), sampler, runner.seed))

    rows = []
    for alike in grouped(run_blocks(runner, blocks), "mechanism", "sampler").values():
        row = picked(alike[0], (*LABELS, "noise", "step_size", "epsilon"))
        rows.append(row | {"runs": len(alike)} | spread("accuracy", column(alike, "accuracy")))
    return rows


def quick_leads(runner: JobRunner) -> list[Row]:
    """Return MVU's lead over signSGD in the quick version, for each source of MNIST and seed."""
    rows = []
    for source in dict.fromkeys((runner.data["mnist"], SAMPLE)):
        for seed in range(runner.seed, runner.seed + _QUICK_SEEDS):
            blocks = quick_grid(source).blocks(source, seed)
            runs = run_blocks(runner, [block for block in blocks if block.mechanism != GAUSSIAN])
            row = picked(runs[0], ("clients", "sampler", "accountant"))
            rows.append(row | {"seed": seed, "lead_of_mvu": lead_of_mvu(runs)})
    return rows

"""Private SGD: tune on a validation split, then report test accuracy over three runs."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from experiments.paper import sgd_figures
from experiments.support.jobs import JobRunner
from experiments.support.results import save_rows
from experiments.training import tuning
from experiments.training.sgd import DeviceRun
from experiments.training.sweeps import Arm, figures, tested, tuned

EPSILONS = {
    ("mnist", "scatter"): (2, 4, 8, 16),
    ("cifar10", "scatter"): (4, 8, 16),
    ("mnist", "convnet"): (2, 4, 8),
}
_QUICK_EPSILONS = (2, 4)
PAPER_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian": {"mechanism": "gaussian"},
    "signSGD": {"mechanism": "signsgd"},
    "MVU, paper": {"rotate": False},
}
ONE_PASS_ARMS: dict[str, dict[str, Any]] = {
    "MVU, rotated": {},
    "MVU, 512 bytes": {"max_bytes": 512},
}
RECIPE_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian, strokes": {"mechanism": "gaussian", "whitening": 0.0},
    "MVU, 512 bytes, strokes": {"max_bytes": 512, "whitening": 0.0},
}


def reproduce(runner: JobRunner) -> None:
    """Write private_sgd.csv and its figure."""
    arms = list(_arms(runner))
    if runner.size == "full":
        ours = [(name, run) for name, run in arms if name not in PAPER_ARMS]
        chosen = [*_paper_frontiers(runner), *tuned(runner, ours)]
    else:
        chosen = tuned(runner, arms)
    rows = tested(runner, chosen)
    save_rows(runner.output / "private_sgd.csv", rows, show=True)
    sgd_figures.draw(rows, runner.output)


def _arms(runner: JobRunner) -> Iterator[Arm]:
    for (dataset, model), epsilons in EPSILONS.items():
        is_main_task = (dataset, model) == ("mnist", "scatter")
        if dataset not in runner.data or (runner.quick and not is_main_task):
            continue
        one_pass_arms = ONE_PASS_ARMS | RECIPE_ARMS if is_main_task else ONE_PASS_ARMS
        for epsilon in _QUICK_EPSILONS if runner.quick else epsilons:
            base = DeviceRun(runner.data[dataset], dataset, model, epsilon=epsilon)
            for name, options in PAPER_ARMS.items():
                yield name, replace(base, passes=tuning.paper_passes(base), **options)
            for name, options in one_pass_arms.items():
                yield name, replace(base, **options)


def _paper_frontiers(runner: JobRunner) -> Iterator[Arm]:
    """Yield the runs of the paper's whole grid that lie on a validation frontier."""
    for (dataset, model), name in itertools.product(EPSILONS, PAPER_ARMS):
        if dataset not in runner.data:
            continue
        base = DeviceRun(runner.data[dataset], dataset, model, **PAPER_ARMS[name])
        grid = tuning.paper_grid(base)
        jobs = [(replace(run, validation=True, simulated=True),) for run in grid]
        results = runner.run(f"Grid: {dataset}, {model}, {name}", figures, jobs)
        points = [(result["epsilon"], result["accuracy"]) for result in results]
        for index in tuning.frontier(points):
            yield name, grid[index]

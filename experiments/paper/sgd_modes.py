"""MVU's modes at a given budget, with real payloads: tuned on a validation split, then tested."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from experiments.support.jobs import JobRunner
from experiments.support.results import (
    Row,
    column,
    draw_lines,
    grouped,
    legend_below,
    log_epsilon_axis,
    save_rows,
    task_name,
)
from experiments.training import tuning
from experiments.training.sgd import DeviceRun
from experiments.training.sweeps import Arm, tested, tuned
from flwr_mvu.accounting.budget import RDP
from flwr_mvu.plots import new_figure, save_figure

EPSILONS = {
    ("mnist", "scatter"): (2, 4, 8, 16),
    ("cifar10", "scatter"): (4, 8, 16),
    ("mnist", "convnet"): (2, 4, 8),
}
_GAUSSIAN: dict[str, Any] = {"mechanism": "gaussian", "simulated": True}
PAPER_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian": _GAUSSIAN,
    "MVU, paper": {"rotate": False},
}
ONE_PASS_ARMS: dict[str, dict[str, Any]] = {
    "MVU, rotated": {},
    "MVU, 512 bytes": {"max_bytes": 512},
}
RECIPE_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian, strokes": _GAUSSIAN | {"whitening": 0.0},
    "MVU, 512 bytes, strokes": {"max_bytes": 512, "whitening": 0.0},
}


def reproduce(runner: JobRunner) -> None:
    """Write sgd_modes.csv and its figure."""
    rows = tested(runner, tuned(runner, list(_arms(runner.data))))
    save_rows(runner.output / "sgd_modes.csv", rows, show=True)
    draw(rows, runner.output)


def draw(rows: list[Row], folder: Path) -> None:
    """Write sgd_modes.png, with a panel for each data set and model."""
    tasks = grouped(rows, "dataset", "model").values()
    figure, _ = new_figure(1, len(tasks), size=(4.6, 4.6))
    for axes, task_rows in zip(figure.axes, tasks, strict=True):
        draw_lines(axes, task_rows, x="epsilon", y="accuracy")
        log_epsilon_axis(axes, sorted({round(each) for each in column(task_rows, "epsilon")}))
        axes.set(title=task_name(task_rows[0]), ylabel="test accuracy (%)")
        axes.set_xlabel(f"epsilon (zero-out, delta 1e-5, {RDP} accountant)")
    figure.suptitle("Not in the paper: MVU's modes, with real payloads")
    legend_below(figure, columns=2 * len(tasks))
    save_figure(figure, folder / "sgd_modes.png")


def _arms(data: dict[str, str]) -> Iterator[Arm]:
    for (dataset, model), epsilons in EPSILONS.items():
        if dataset not in data:
            continue
        is_main_task = (dataset, model) == ("mnist", "scatter")
        one_pass_arms = ONE_PASS_ARMS | RECIPE_ARMS if is_main_task else ONE_PASS_ARMS
        for epsilon in epsilons:
            base = DeviceRun(data[dataset], dataset, model, epsilon=epsilon, accountant=RDP)
            for name, options in PAPER_ARMS.items():
                yield name, replace(base, passes=tuning.paper_passes(base), **options)
            for name, options in one_pass_arms.items():
                yield name, replace(base, **options)

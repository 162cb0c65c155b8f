"""The cross-device app through Flower, beside every other mechanism with one pass each."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from experiments.benchmarks.apps import measure
from experiments.paper.baselines.later import priv_unit_noise
from experiments.paper.grid.blocks import SIGNSGD, Block, sampler_for, train_block
from experiments.support.jobs import JobRunner
from experiments.support.results import (
    RESULTS,
    Row,
    draw_lines,
    legend_below,
    picked,
    save_rows,
    spread,
)
from experiments.training.sgd import DeviceRun
from experiments.training.sweeps import Arm, tested, tuned
from flwr_mvu import Budget, SignMechanism
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.progress import track
from flwr_mvu.vision import datasets, strokes

TASKS = (("mnist", 8.0), ("mnist", 4.0), ("cifar10", 8.0))
_ZERO_OUT_CASES = ("", "mvu-max-bytes=512")
_INDEX: dict[str, Any] = {"mechanism": "index", "delta": 0.0}
_REPEATS = 3
_COLUMNS = ("dataset", "mechanism", "epsilon", "delta", "bytes_per_report", "accuracy", "deviation")


def _arms(data: str) -> Iterator[Arm]:
    for dataset, epsilon in TASKS:
        source = datasets.locate(dataset, data)
        base = DeviceRun(source, dataset, epsilon=epsilon, accountant=TIGHT, adjacency=REPLACE)
        gaussian = replace(base, mechanism="gaussian", simulated=True)
        yield "Index", replace(base, **_INDEX)
        # A sum of PrivUnitG's reports has normal noise, but for each one's own direction.
        yield "PrivUnitG", replace(gaussian, noise=priv_unit_noise(epsilon))
        yield "MVU, 1 bit", base
        yield "MVU, 512 bytes", replace(base, max_bytes=512)
        yield "Gaussian", gaussian
        yield SIGNSGD, replace(base, mechanism="signsgd")
        if dataset == "mnist":
            yield "Index, strokes", replace(base, whitening=strokes.WHITENING, **_INDEX)
            yield "Gaussian, strokes", replace(gaussian, whitening=strokes.WHITENING)


def _through_flower(run: DeviceRun) -> Row:
    overrides = (
        f"dataset={run.dataset} mvu-mechanism=index mvu-adjacency=replace mvu-delta=0 "
        f"mvu-epsilon={run.epsilon} step-size={run.step_size} "
        f"strokes={str(run.whitening is not None).lower()}"
    )
    return measure("cross_device", overrides, run.data)


def _side_by_side(runner: JobRunner, run: DeviceRun) -> Row:
    """Run signSGD with the fast sampler of the paper's grids, as its payloads are slow to draw."""
    budget = Budget(run.epsilon, run.delta, run.accountant)
    mechanism = SignMechanism.for_budget(budget, adjacency=run.adjacency)
    task = (run.data, run.dataset, "scatter")
    settings = ((run.step_size, run.clip_norm),) * _REPEATS
    sampler = sampler_for("scatter")
    block = Block(*task, SIGNSGD, mechanism.noise_multiplier, settings, (run.batches,), sampler)
    [result] = runner.run("Training", train_block, [(block,)])
    [accuracies] = result["accuracies"]
    return {
        "mechanism": f"{SIGNSGD}, {sampler}",
        "epsilon": mechanism.epsilon(run.delta, dimension=result["dimension"]),
        "delta": run.delta,
        "bytes_per_report": mechanism.payload_bytes(dimension=result["dimension"]),
        **spread("accuracy", [100 * accuracy for accuracy in accuracies]),
    }


def _plot(rows: list[Row], path: Path) -> None:
    figure, panels = new_figure(1, len(TASKS), size=(3.6, 3.6))
    for axes, (dataset, epsilon) in zip(panels, TASKS, strict=True):
        on_dataset = [row for row in rows if row["dataset"] == dataset]
        panel_rows = [row for row in on_dataset if round(row["epsilon"]) == epsilon]
        draw_lines(axes, panel_rows, x="bytes_per_report", y="accuracy", size=8)
        name = "MNIST" if dataset == "mnist" else "CIFAR-10 (JPEG)"
        axes.set(title=f"{name}, epsilon {epsilon:g}", xscale="log", ylabel="")
        axes.set_xlabel("bytes that a device uploads")
    panels[0].set_ylabel("test accuracy (%)")
    figure.suptitle(f"Devices that report once ({REPLACE} adjacency, {TIGHT} accountant)")
    legend_below(figure, columns=4)
    save_figure(figure, path)


def compare(data: str) -> None:
    """Write devices.csv with its figure, and cross_device.csv. An interrupted run resumes."""
    runner = JobRunner.cached_in("device-jobs", workers=1)
    chosen = tuned(runner, list(_arms(data)))
    in_plain_loop = [(name, run) for name, run in chosen if run.mechanism in ("mvu", "gaussian")]
    plain_rows = iter(tested(runner, in_plain_loop))
    rows = []
    for name, run in track(chosen, "Running cross_device"):
        if run.mechanism == "index":
            row = _through_flower(run) | {"mechanism": name}
        elif run.mechanism == "signsgd":
            row = _side_by_side(runner, run)
        else:
            row = next(plain_rows)
        row["dataset"] = run.dataset
        if name == "PrivUnitG":  # Its guarantee is not that of the noise that stands in for it.
            row |= {"epsilon": run.epsilon, "delta": 0}
        rows.append(picked(row, _COLUMNS) | {"step_size": run.step_size})
    save_rows(RESULTS / "devices.csv", rows, show=True)
    _plot(rows, RESULTS / "devices.png")
    rows = [measure("cross_device", overrides, data) for overrides in _ZERO_OUT_CASES]
    save_rows(RESULTS / "cross_device.csv", rows, show=True)

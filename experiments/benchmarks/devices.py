"""The cross-device app through Flower, beside every other mechanism with one pass each."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from experiments.benchmarks.apps import measure
from experiments.paper.baselines.later import priv_unit_settings
from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, draw_lines, save_rows
from experiments.training.sgd import Run
from experiments.training.sweeps import Named, tested, tuned
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.files import cache_dir
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.progress import track
from flwr_mvu.vision import datasets, strokes

TASKS = (("mnist", 8.0), ("mnist", 4.0), ("cifar10", 8.0))
_ZERO_OUT_CASES = ("", "mvu-max-bytes=512")
_INDEX: dict[str, Any] = {"mechanism": "index", "delta": 0.0}
_COLUMNS = ("dataset", "mechanism", "epsilon", "delta", "bytes_per_report", "accuracy", "deviation")


def _arms(data: str) -> Iterator[Named]:
    for dataset, epsilon in TASKS:
        base = Run(datasets.locate(dataset, data), dataset, epsilon=epsilon, adjacency=REPLACE)
        base = replace(base, accountant=TIGHT)
        gaussian = replace(base, mechanism="gaussian")
        yield "Index", replace(base, **_INDEX)
        # A sum of PrivUnitG's reports has normal noise, but for each one's own direction.
        yield "PrivUnitG", replace(gaussian, noise=1 / priv_unit_settings(epsilon)[2])
        yield "MVU, 1 bit", base
        yield "MVU, 512 bytes", replace(base, max_bytes=512)
        yield "Gaussian", gaussian
        yield "signSGD", replace(base, mechanism="signsgd")
        if dataset == "mnist":
            yield "Index, strokes", replace(base, whitening=strokes.WHITENING, **_INDEX)
            yield "Gaussian, strokes", replace(gaussian, whitening=strokes.WHITENING)


def _through_flower(run: Run) -> Row:
    overrides = (
        f"dataset={run.dataset} mvu-mechanism=index mvu-adjacency=replace mvu-delta=0 "
        f"mvu-epsilon={run.epsilon} step-size={run.step_size} "
        f"strokes={str(run.whitening is not None).lower()}"
    )
    return measure("cross_device", overrides, run.data)


def _plot(rows: list[Row], path: Path) -> None:
    figure, panels = new_figure(1, len(TASKS), (3.6, 3.6))
    for axes, (dataset, epsilon) in zip(panels, TASKS, strict=True):
        task = [r for r in rows if (r["dataset"], round(r["epsilon"])) == (dataset, epsilon)]
        draw_lines(axes, task, "bytes_per_report", "accuracy", size=8)
        name = "MNIST" if dataset == "mnist" else "CIFAR-10 (JPEG)"
        axes.set(title=f"{name}, epsilon {epsilon:g}", xscale="log", ylabel="")
        axes.set_xlabel("bytes that a device uploads")
    panels[0].set_ylabel("test accuracy (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, path)


def compare(data: str) -> None:
    """Write devices.csv with its figure, and cross_device.csv. An interrupted run resumes."""
    study = Study(RESULTS, cache_dir() / "device-jobs", {}, workers=1)
    chosen = tuned(study, list(_arms(data)))
    others = iter(tested(study, [arm for arm in chosen if arm[1].mechanism != "index"]))
    rows = []
    for name, run in track(chosen, "Running cross_device"):
        row = _through_flower(run) if run.mechanism == "index" else next(others)
        row |= {"dataset": run.dataset, "mechanism": name}
        row |= {"epsilon": run.epsilon, "delta": 0} if name == "PrivUnitG" else {}
        rows.append({key: row[key] for key in _COLUMNS} | {"step_size": run.step_size})
    save_rows(RESULTS / "devices.csv", rows, show=True)
    _plot(rows, RESULTS / "devices.png")
    rows = [measure("cross_device", overrides, data) for overrides in _ZERO_OUT_CASES]
    save_rows(RESULTS / "cross_device.csv", rows, show=True)

"""Silos with a secure sum, through Flower, beside silos for themselves and a trusted curator."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from experiments.benchmarks import silos
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, picked, save_rows
from experiments.training.peer import PeerRun
from experiments.training.silos import SiloRun, SiloSetup
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets

_SWEPT_SILOS = (3, 10, 30, 100)
_ROUNDS_ALONE = 40
_SECURE = "Secure sum"
_ALONE = "Each silo for itself"
_CURATOR = "Trusted curator, Opacus"
_FLOWER = "Secure sum, through Flower"


class SecureSumCase(NamedTuple):
    """What is run on one data set. Both sides try as many steps on the validation split."""

    epsilon: float
    rounds_by_silos: dict[int, int]
    sample_rate: float
    our_step_factors: tuple[float, ...]
    curator_step_factors: tuple[float, ...]
    curator_steps_per_pass: int
    curator_passes: int


_CASES = {
    "mnist": SecureSumCase(
        epsilon=1.0,
        rounds_by_silos={10: 60, 100: 40},
        sample_rate=1.0,
        our_step_factors=(1.0, 1.6, 2.4),
        curator_step_factors=(0.4, 0.7, 1.2),
        curator_steps_per_pass=4,
        curator_passes=20,
    ),
    "cifar10": SecureSumCase(
        epsilon=3.0,
        rounds_by_silos={10: 120},
        sample_rate=0.1,
        our_step_factors=(0.7, 1.0),
        curator_step_factors=(0.4, 0.7),
        curator_steps_per_pass=10,
        curator_passes=12,
    ),
}


def compare(data: str) -> None:
    """Write secure_sum.csv and its figure. An interrupted comparison resumes."""
    runner = JobRunner.cached_in("silo-jobs", workers=2)
    rows = []
    for dataset, case in _CASES.items():
        setup = SiloSetup(datasets.locate(dataset, data), dataset, epsilon=case.epsilon)
        rows += _rows(runner, setup, case)
        save_rows(RESULTS / "secure_sum.csv", rows, show=True)
        _plot([row for row in rows if row["dataset"] == "mnist"], RESULTS / "secure_sum.png")


def _rows(runner: JobRunner, setup: SiloSetup, case: SecureSumCase) -> list[Row]:
    pooled = replace(setup, nodes=1)
    candidates = [
        PeerRun(pooled, factor, case.curator_steps_per_pass, case.curator_passes)
        for factor in case.curator_step_factors
    ]
    curator = silos.best(runner, candidates)
    rows = [_row(_CURATOR, curator, silos.repeated(runner, curator))]
    for nodes, rounds in case.rounds_by_silos.items():
        base = SiloRun(
            replace(setup, nodes=nodes),
            rounds,
            momentum=0.7,
            sample_rate=case.sample_rate,
            secure_sum=True,
        )
        ours = silos.best(runner, [replace(base, step_factor=f) for f in case.our_step_factors])
        rows.append(_row(_FLOWER, ours, silos.through_flower(ours)))
    if setup.dataset == "mnist":
        alone = SiloRun(setup, _ROUNDS_ALONE, mechanism="discrete-gaussian", step_factor=1.25)
        rows += _sweep(runner, _SECURE, ours)  # With the choices for the most silos.
        rows += _sweep(runner, _ALONE, alone)
    return rows


def _sweep(runner: JobRunner, method: str, base: SiloRun) -> list[Row]:
    """Return one run in the plain loop for each number of silos."""
    runs = [
        replace(base, setup=replace(base.setup, nodes=nodes), clamped=False)
        for nodes in _SWEPT_SILOS
    ]
    results = runner.run(method, silos.figures, [(run,) for run in runs])
    rows = []
    for run, result in zip(runs, results, strict=True):
        in_percent = {"accuracy": round(100 * result["accuracy"], 2), "deviation": 0}
        rows.append(_row(method, run, result | in_percent))
    return rows


def _row(method: str, run: SiloRun | PeerRun, figures: Row) -> Row:
    return {
        "dataset": run.setup.dataset,
        "method": method,
        "silos": run.setup.nodes,
        **picked(figures, ("accuracy", "deviation", "epsilon", "upload")),
        "largest_payload": figures.get("largest_payload", ""),
        "step_factor": run.step_factor,
    }


def _plot(rows: list[Row], path: Path) -> None:
    figure, axes = new_figure(1, 1, size=(5.5, 3.4))
    for method, style in ((_SECURE, "C0.-"), (_ALONE, "C1.-"), (_FLOWER, "C0s")):
        line = [row for row in rows if row["method"] == method]
        axes.errorbar(
            column(line, "silos"),
            column(line, "accuracy"),
            yerr=column(line, "deviation"),
            fmt=style,
            label=method,
            fillstyle="none",
        )
    [curator] = [row for row in rows if row["method"] == _CURATOR]
    axes.axhline(curator["accuracy"], color="k", linestyle="--", label=_CURATOR)
    axes.set(xscale="log", xlabel="silos", ylabel="test accuracy (%)", title="MNIST at epsilon 1")
    axes.set_xticks(_SWEPT_SILOS, map(str, _SWEPT_SILOS))
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)

"""The cross-silo app through Flower, beside Opacus in each silo."""

import itertools
import statistics
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from experiments.benchmarks.apps import RUNS, measure
from experiments.support.jobs import JobRunner
from experiments.support.results import (
    RESULTS,
    Row,
    column,
    legend_below,
    picked,
    read_rows,
    rounded,
    save_rows,
    spread,
)
from experiments.training.peer import PeerRun, train_peer
from experiments.training.silos import SiloRun, SiloSetup, train_silos
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets
from flwr_mvu.vision.extractors import Backbone

_WORKERS = 2
"""Each needs up to 9 GB."""
_STEP_FACTORS = (0.85, 1.25)
_MOMENTA = (0.3, 0.7)
_LOCAL_STEPS = (2, 8)
_OURS = "One bit, through Flower"
_UNCLAMPED = "The same noise, no clamping"
_PEER = "Opacus, FedAvg"
EitherRun = TypeVar("EitherRun", SiloRun, PeerRun)


@dataclass(frozen=True)
class SiloCase:
    """One setting in which the app is measured."""

    name: str
    changes: dict[str, Any]
    """To the defaults of `SiloSetup`."""
    rounds: int = 60
    tuned_as: str | None = None
    """The case whose choices this one takes over."""

    @property
    def has_peer(self) -> bool:
        """Whether Opacus runs too. It does on ten even silos."""
        return "split" not in self.changes and "nodes" not in self.changes


_MAIN = "MNIST, epsilon 1"
CASES = [
    SiloCase(_MAIN, {}),
    SiloCase("MNIST, epsilon 3", {"epsilon": 3.0}, rounds=40, tuned_as=_MAIN),
    SiloCase("CIFAR-10, epsilon 3", {"dataset": "cifar10", "epsilon": 3.0}, rounds=30),
    SiloCase("Dirichlet", {"split": "dirichlet"}, rounds=30, tuned_as=_MAIN),
    SiloCase("3 nodes", {"nodes": 3}, rounds=30, tuned_as=_MAIN),
    SiloCase("50 nodes", {"nodes": 50}, rounds=30, tuned_as=_MAIN),
    SiloCase("ConvNet, epsilon 3", {"model": "convnet", "epsilon": 3.0}, rounds=160),
]


def compare(data: str, only: str = "") -> None:
    """Write cross_silo.csv and its figure. An interrupted comparison resumes.

    With `only`, the cases whose names lack that text keep their rows.
    """
    runner = JobRunner.cached_in("silo-jobs", workers=_WORKERS)
    earlier_rows = read_rows(RESULTS / "cross_silo.csv") if only else []
    tuned: dict[str, tuple[SiloRun, PeerRun]] = {}
    rows: list[Row] = []
    for case in CASES:
        if only not in case.name:
            rows += [row for row in earlier_rows if row["case"] == case.name]
            continue
        source = datasets.locate(case.changes.get("dataset", "mnist"), data)
        setup = SiloSetup(source, **case.changes)
        if case.tuned_as:
            ours, peer = tuned[case.tuned_as]
            ours = replace(ours, setup=setup, rounds=case.rounds)
            peer = replace(peer, setup=setup)
        else:
            our_candidates, peer_candidates = _candidates(case, setup)
            ours = best(runner, our_candidates)
            peer = best(runner, peer_candidates)
            tuned[case.name] = (ours, peer)
        rows += _rows(runner, case, ours, peer)
        save_rows(RESULTS / "cross_silo.csv", rows, show=True)
    _plot([row for row in rows if row["method"] != _UNCLAMPED], RESULTS / "cross_silo.png")


def figures(run: SiloRun | PeerRun) -> Row:
    """Train in the plain loop, and return the run's figures."""
    if isinstance(run, PeerRun):
        return train_peer(run)
    run_figures, _ = train_silos(run)
    return run_figures


def best(runner: JobRunner, runs: list[EitherRun]) -> EitherRun:
    """Return the run with the highest accuracy on the validation split."""
    if len(runs) == 1:
        return runs[0]
    trials = [(replace(run, setup=replace(run.setup, validation=True)),) for run in runs]
    scores = column(runner.run("Tuning", figures, trials), "accuracy")
    return runs[scores.index(max(scores))]


def overrides(run: SiloRun) -> str:
    """Return the run as settings of the cross-silo app."""
    setup = run.setup
    settings: dict[str, Any] = {
        "dataset": setup.dataset,
        "num-nodes": setup.nodes,
        "split": setup.split,
        "mvu-epsilon": setup.epsilon,
        "mvu-rounds": run.rounds,
        "mvu-sample-rate": run.sample_rate,
        "mvu-clip-norm": run.clip_norm,
        "mvu-secure-sum": str(run.secure_sum).lower(),
        "optimiser": run.optimiser,
        "momentum": run.momentum,
        "step-factor": run.step_factor,
    }
    if isinstance(setup.model, Backbone):
        settings |= backbone_settings(setup.model)
    else:
        settings["model"] = setup.model
    return as_overrides(settings)


def as_overrides(settings: dict[str, Any]) -> str:
    """Return the settings as `flwr-mvu demo --set` takes them."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def backbone_settings(backbone: Backbone) -> dict[str, Any]:
    """Return the run-config keys that choose this backbone."""
    return {"backbone": backbone.name, "backbone-pixels": backbone.pixels}


def through_flower(run: SiloRun) -> Row:
    """Return the figures of `RUNS` runs of the app with this run's settings."""
    measured = measure("cross_silo", overrides(run), run.setup.data)
    row = picked(measured, ("accuracy", "deviation", "epsilon"))
    if run.secure_sum:
        row["largest_payload"] = measured["largest_payload"]
    settings = f"{run.rounds} rounds, {run.optimiser} {run.momentum}, step-factor {run.step_factor}"
    if run.sample_rate < 1:
        settings += f", sample rate {run.sample_rate}"
    return row | {"upload": measured["bytes_per_report"] * run.rounds, "settings": settings}


def repeated(runner: JobRunner, run: SiloRun | PeerRun) -> Row:
    """Return the figures of `RUNS` runs in the plain loop."""
    results = runner.run("Testing", figures, [(replace(run, seed=seed),) for seed in range(RUNS)])
    accuracies = [100 * result["accuracy"] for result in results]
    return {
        **rounded(spread("accuracy", accuracies), digits=2),
        "epsilon": statistics.fmean(column(results, "epsilon")),
        "upload": results[0]["upload"],
    }


def _candidates(case: SiloCase, setup: SiloSetup) -> tuple[list[SiloRun], list[PeerRun]]:
    """Return our runs and the peer's to try: as many of each, around the same rule for the step."""
    if setup.model == "convnet":  # Both try 8 passes and 16.
        short = SiloRun(setup, case.rounds, momentum=0.7, optimiser="adam", sample_rate=0.05)
        long = replace(short, rounds=2 * case.rounds)
        ours = [replace(short, step_factor=factor) for factor in (0.3, 0.5, 0.8)]
        ours += [replace(long, step_factor=factor) for factor in (0.5, 0.7)]
        peers = [PeerRun(setup, factor, local_steps=20, rounds=8) for factor in (2.0, 3.0, 4.5)]
        peers += [PeerRun(setup, factor, local_steps=10, rounds=16) for factor in (2.0, 3.0)]
        return ours, peers
    factors = _STEP_FACTORS if setup.dataset == "mnist" else (1.0,)
    ours = [
        SiloRun(setup, case.rounds, momentum=momentum, step_factor=factor)
        for momentum, factor in itertools.product(_MOMENTA, factors)
    ]
    peers = [
        PeerRun(setup, factor, local_steps=steps)
        for steps, factor in itertools.product(_LOCAL_STEPS, factors)
    ]
    return ours, peers


def _rows(runner: JobRunner, case: SiloCase, ours: SiloRun, peer: PeerRun) -> list[Row]:
    by_method = {_OURS: through_flower(ours)}
    if case.name == _MAIN:
        unclamped = repeated(runner, replace(ours, clamped=False))
        by_method[_UNCLAMPED] = unclamped | {"settings": "the same"}
    if case.has_peer:
        settings = (
            f"{peer.rounds} rounds, {peer.local_steps} local steps, step-factor {peer.step_factor}"
        )
        by_method[_PEER] = repeated(runner, peer) | {"settings": settings}
    return [{"case": case.name, "method": method, **row} for method, row in by_method.items()]


def _plot(rows: list[Row], path: Path) -> None:
    names = [row["case"] for row in rows if row["method"] == _PEER]
    figure, _ = new_figure(1, len(names), size=(2.6, 3))
    for name, axes in zip(names, figure.axes, strict=True):
        for row in (row for row in rows if row["case"] == name):
            axes.errorbar(
                row["upload"] / 1e6,
                row["accuracy"],
                yerr=row["deviation"],
                marker="o",
                capsize=3,
                label=row["method"],
                linestyle="none",
            )
        axes.set(title=name, xscale="log", xlabel="upload of a silo (MB)", xlim=(0.05, 50))
        axes.margins(y=0.6)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("test accuracy (%)")
    legend_below(figure, columns=3)
    save_figure(figure, path)

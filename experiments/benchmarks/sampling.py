"""Sampled rounds beside Opacus with FedAvg: accuracy against CPU time, for whole runs."""

import statistics
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from experiments.benchmarks import silos
from experiments.benchmarks.apps import RUNS
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, draw_lines, rounded, save_rows, spread
from experiments.training.peer import PeerRun, calibrated, train_peer
from experiments.training.silos import SiloRun, SiloSetup
from experiments.training.whole_app import run_ready_app
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets

_OURS = "flwr-mvu, one bit"
_PEER = "Opacus, FedAvg"
_OUR_ROUNDS = 30
_SAMPLE_RATE_BY_PASSES = {3: 0.1, 6: 0.2, 12: 0.4, 30: 1.0}
"""The peer takes a round for each pass."""
_LOCAL_STEPS = 10
_STEP_FACTORS = (0.85, 1.25, 1.7)


def compare(data: str) -> None:
    """Write cpu_time.csv with its figure, and sampled.csv. It resumes if interrupted."""
    runner = JobRunner.cached_in("silo-jobs", workers=1)
    setup = SiloSetup(datasets.locate("mnist", data))
    our_candidates = [
        SiloRun(setup, rounds=60, step_factor=factor, sample_rate=0.1) for factor in _STEP_FACTORS
    ]
    peer_candidates = [PeerRun(setup, factor, _LOCAL_STEPS, rounds=6) for factor in _STEP_FACTORS]
    ours = silos.best(runner, our_candidates)
    peer = silos.best(runner, peer_candidates)
    rows = []
    for passes, rate in _SAMPLE_RATE_BY_PASSES.items():  # In turns, as machines drift.
        rows.append(_row(runner, replace(ours, rounds=_OUR_ROUNDS, sample_rate=rate)))
        rows.append(_row(runner, replace(peer, rounds=passes)))
    save_rows(RESULTS / "cpu_time.csv", rows, show=True)
    _plot(rows, RESULTS / "cpu_time.png")
    save_rows(RESULTS / "sampled.csv", [silos.through_flower(ours)], show=True)


def timed(run: SiloRun | PeerRun) -> Row:
    """Time all nodes and the server in one process, once imports and features are loaded.

    Each of our nodes has a limit and a ledger. The app draws no plot, as the peer draws none.
    """
    if isinstance(run, PeerRun):
        run.setup.examples()
        calibrated(run)
        start = time.process_time()
        figures = train_peer(run)
    else:
        settings = f"{silos.overrides(run)} evaluate-every=1000"
        run_ready_app("cross_silo", f"{settings} mvu-rounds=1 mvu-sample-rate=0.01", run.setup.data)
        with patch("flwr_mvu.flower.sgd.plot_training"):
            start = time.process_time()
            figures = run_ready_app("cross_silo", settings, run.setup.data, limited=True)
    return {"accuracy": 100 * figures["accuracy"], "seconds": time.process_time() - start}


def _row(runner: JobRunner, run: SiloRun | PeerRun) -> Row:
    passes = run.rounds * run.sample_rate if isinstance(run, SiloRun) else run.rounds
    runs = RUNS if passes < max(_SAMPLE_RATE_BY_PASSES) else 1
    results = runner.run("Timing", timed, [(replace(run, seed=seed),) for seed in range(runs)])
    return {
        "method": _OURS if isinstance(run, SiloRun) else _PEER,
        "rounds": run.rounds,
        "passes": passes,
        "step_factor": run.step_factor,
        "runs": runs,
        **rounded(spread("accuracy", column(results, "accuracy")), digits=2),
        "cpu_seconds": round(statistics.fmean(column(results, "seconds")), 1),
    }


def _plot(rows: list[Row], path: Path) -> None:
    figure, axes = new_figure(1, 1, size=(5.5, 3.4))
    draw_lines(axes, rows, x="cpu_seconds", y="accuracy", label="method")
    for row in rows:
        point = (row["cpu_seconds"], row["accuracy"])
        axes.annotate(f"{row['passes']:g}", point, xytext=(5, -10), textcoords="offset points")
    axes.set(xscale="log", xlabel="CPU seconds of a whole run", ylabel="test accuracy (%)")
    axes.set_title("MNIST, ten silos, epsilon 1. Labels are passes")
    axes.legend()
    save_figure(figure, path)

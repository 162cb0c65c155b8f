"""Sampled rounds beside Opacus with FedAvg: accuracy against CPU time, for whole runs."""

import statistics
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from experiments.benchmarks import silos
from experiments.benchmarks.apps import RUNS
from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, draw_lines, save_rows, spread
from experiments.training.peer import PeerRun, calibrated, train_peer
from experiments.training.silos import Federation, SiloRun
from experiments.training.whole_app import run_ready_app
from flwr_mvu.files import cache_dir
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets

_OURS, _PEER = "flwr-mvu, one bit", "Opacus, FedAvg"
_SCHEDULES = ((30, 0.1), (30, 0.2), (30, 0.4), (30, 1.0))
"""Our rounds and sample rates. The peer makes as many passes."""
_PASSES, _LOCAL_STEPS, _FACTORS = (3, 6, 12, 30), 10, (0.85, 1.25, 1.7)


def timed(run: SiloRun | PeerRun, _: int) -> Row:
    """Time all nodes and the server in one process, once imports and features are loaded.

    Each of our nodes has a limit and a ledger. The app draws no plot, as the peer draws none.
    """
    if isinstance(run, PeerRun):
        run.federation.examples(), calibrated(run)
        start, accuracy = time.process_time(), train_peer(run)["accuracy"]
    else:
        settings, data = f"{silos.overrides(run)} evaluate-every=1000", run.federation.data
        run_ready_app("cross_silo", f"{settings} mvu-rounds=1 mvu-sample-rate=0.01", data)
        with patch("flwr_mvu.flower.sgd.plot_training"):
            start = time.process_time()
            accuracy = run_ready_app("cross_silo", settings, data, limited=True)["accuracy"]
    return {"accuracy": 100 * accuracy, "seconds": time.process_time() - start}


def _row(study: Study, run: SiloRun | PeerRun) -> Row:
    is_ours = isinstance(run, SiloRun)
    passes = run.rounds * (run.sample_rate if isinstance(run, SiloRun) else 1)
    runs = [(replace(run, seed=n), n) for n in range(RUNS if passes < 30 else 1)]
    found = study.run("Timing", timed, runs)
    row = spread("accuracy", [each["accuracy"] for each in found])
    return {
        "method": _OURS if is_ours else _PEER,
        "rounds": run.rounds,
        "passes": passes,
        "step_factor": run.step_factor,
        "runs": len(runs),
        **{key: round(value, 2) for key, value in row.items()},
        "cpu_seconds": round(statistics.fmean(each["seconds"] for each in found), 1),
    }


def _plot(rows: list[Row], path: Path) -> None:
    figure, axes = new_figure(1, 1, (5.5, 3.4))
    draw_lines(axes, rows, "cpu_seconds", "accuracy", "method")
    for row in rows:
        point = row["cpu_seconds"], row["accuracy"]
        axes.annotate(f"{row['passes']:g}", point, (5, -10), textcoords="offset points")
    axes.set(xscale="log", xlabel="CPU seconds of a whole run", ylabel="test accuracy (%)")
    axes.set_title("MNIST, ten silos, epsilon 1. Labels are passes")
    axes.legend()
    save_figure(figure, path)


def compare(data: str) -> None:
    """Write cpu_time.csv with its figure, and sampled.csv. It resumes if interrupted."""
    study = Study(RESULTS, cache_dir() / "silo-jobs", {}, workers=1)
    federation = Federation(datasets.locate("mnist", data))
    ours = [SiloRun(federation, 60, step_factor=f, sample_rate=0.1) for f in _FACTORS]
    peers = [PeerRun(federation, factor, _LOCAL_STEPS, 6) for factor in _FACTORS]
    best, peer = silos.best(study, ours), silos.best(study, peers)
    runs = [replace(best, rounds=rounds, sample_rate=rate) for rounds, rate in _SCHEDULES]
    pairs = zip(runs, (replace(peer, rounds=passes) for passes in _PASSES), strict=True)
    rows = [_row(study, run) for pair in pairs for run in pair]  # In turns, as machines drift.
    save_rows(RESULTS / "cpu_time.csv", rows, show=True)
    _plot(rows, RESULTS / "cpu_time.png")
    save_rows(RESULTS / "sampled.csv", [silos.through_flower(best)], show=True)

"""Repeated runs of a ready app, through Flower's simulation engine."""

import json
import time

import numpy as np

from experiments.support.results import Row, column, picked
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.files import cache_dir

RUNS = 3


def measure(app_name: str, overrides: str, data: str) -> Row:
    """Return the figures of one case over `RUNS` runs."""
    runs = [_run_once(app_name, overrides, data, number) for number in range(RUNS)]
    accuracies = [100 * run["accuracy"] for run in runs]
    payload_sizes = [
        metrics["mvu-upload-bytes"] // metrics["mvu-payloads"]
        for run in runs
        for metrics in run["rounds"]
        if metrics["mvu-payloads"]
    ]
    return {
        "overrides": overrides,
        "accuracy": round(np.mean(accuracies), 2),
        "deviation": round(np.std(accuracies, ddof=1), 2),
        **picked(runs[0], ("epsilon", "delta", "unit", "adjacency", "bytes_per_report")),
        "largest_payload": max(payload_sizes),
        "seconds": round(np.mean(column(runs, "seconds"))),
    }


def _run_once(app_name: str, overrides: str, data: str, number: int) -> Row:
    """Return a run's metrics.json and its seconds. A run that has finished is not repeated."""
    output = cache_dir() / "app-runs" / app_name / f"{overrides} {number}".strip()
    app, config = prepare(app_name, overrides.split(), data, output)
    stamp = output / "finished.json"
    has_finished = stamp.exists() and json.loads(stamp.read_text())["config"] == config
    if not has_finished:
        start = time.monotonic()
        with Simulation(output / "logs") as flower:
            flower.run(app, config["num-nodes"], config)
        stamp.write_text(json.dumps({"config": config, "seconds": time.monotonic() - start}))
    metrics: Row = json.loads((output / "metrics.json").read_text())
    return metrics | json.loads(stamp.read_text())

"""Repeated runs of a ready app, through Flower's simulation engine."""

import json
import time

import numpy as np

from experiments.support.results import Row
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.files import cache_dir

RUNS = 3


def measure(app_name: str, overrides: str, data: str) -> Row:
    """Run one case `RUNS` times. Runs that have finished before are not repeated."""
    summaries = []
    for run in range(RUNS):
        output = cache_dir() / "app-runs" / app_name / f"{overrides} {run}".strip()
        app, config = prepare(app_name, overrides.split(), data, output)
        stamp = output / "finished.json"
        if not stamp.exists() or json.loads(stamp.read_text())["config"] != config:
            start = time.monotonic()
            with Simulation(output / "logs") as flower:
                flower.run(app, config["num-nodes"], config)
            stamp.write_text(json.dumps({"config": config, "seconds": time.monotonic() - start}))
        summaries.append(
            json.loads((output / "metrics.json").read_text()) | json.loads(stamp.read_text())
        )
    accuracies = [100 * summary["accuracy"] for summary in summaries]
    return {
        "overrides": overrides,
        "accuracy": round(np.mean(accuracies), 2),
        "deviation": round(np.std(accuracies, ddof=1), 2),
        **{key: summaries[0][key] for key in ("epsilon", "delta", "unit", "adjacency")},
        "bytes_per_report": summaries[0]["bytes_per_report"],
        "largest_payload": max(
            each["mvu-upload-bytes"] // each["mvu-payloads"]
            for summary in summaries
            for each in summary["rounds"]
            if each["mvu-payloads"]
        ),
        "seconds": round(np.mean([summary["seconds"] for summary in summaries])),
    }

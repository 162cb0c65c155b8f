"""The server side that the apps in strategies/ share. A Flower bundle holds only its own folder."""

import itertools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvgM, Result

from flwr_mvu.files import atomic_write
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.log import logger
from flwr_mvu.flower.records import view_arrays
from flwr_mvu.flower.server.strategy import MVUStrategy
from flwr_mvu.plots import plot_training


def run_sgd(
    grid: Grid,
    config: Mapping[str, Any],
    model: ArrayRecord,
    accuracy: Callable[[ArrayRecord], float],
) -> None:
    """Train for the planned passes, and save the model, the metrics and a plot."""
    inner = FedAvgM(
        fraction_evaluate=0.0,
        min_train_nodes=1,
        min_available_nodes=config["num-nodes"],
        server_learning_rate=config["step-size"],
        server_momentum=config["momentum"],
    )
    strategy = MVUStrategy.from_run_config(inner, config)
    rounds = config["mvu-reports"] * config["mvu-batches"]
    evaluations = itertools.count()

    def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord | None:
        if next(evaluations):  # Wait for every node at the start, but then go on without some.
            inner.min_available_nodes = 1
        due = number % config["evaluate-every"] == 0
        return MetricRecord({"accuracy": accuracy(arrays)}) if due else None

    result = strategy.start(grid, model, rounds, timeout=600, evaluate_fn=evaluate)
    if not any(metrics["mvu-payloads"] for metrics in result.train_metrics_clientapp.values()):
        raise RuntimeError("No node sent a usable report. The warnings above say why.")
    last = max(result.train_metrics_clientapp)
    result.evaluate_metrics_serverapp[last] = MetricRecord({"accuracy": accuracy(result.arrays)})
    _save(result, config)


def _save(result: Result, config: Mapping[str, Any]) -> None:
    folder = Path(config["output"]).expanduser().absolute()
    terms, arrays = terms_from(run_settings(config)), view_arrays(result.arrays)
    rounds: list[dict[str, Any]] = [
        {"round": number, **metrics, **result.evaluate_metrics_serverapp.get(number, {})}
        for number, metrics in result.train_metrics_clientapp.items()
    ]
    uploaded, payloads = (
        sum(r[key] for r in rounds) for key in ("mvu-upload-bytes", "mvu-payloads")
    )
    summary = {
        "accuracy": rounds[-1]["accuracy"],
        "epsilon": rounds[-1]["mvu-epsilon"],
        "delta": config["mvu-delta"],
        "unit": terms.unit,
        "adjacency": terms.mechanism.adjacency,
        "bytes_per_report": uploaded // payloads,
    }
    with atomic_write(folder / "model.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    with atomic_write(folder / "metrics.json") as file:
        file.write(json.dumps(summary | {"rounds": rounds}, indent=1).encode())
    plot_training(rounds, summary, folder / "training.png")
    logger.info("Saved the model, the metrics and a plot in %s", folder)

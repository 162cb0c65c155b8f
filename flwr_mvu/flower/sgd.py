"""The server side that the apps in strategies/ share. A Flower bundle holds only its own folder."""

import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM, Result

from flwr_mvu import checks
from flwr_mvu.aggregation.checkpoint import array_names
from flwr_mvu.files import atomic_write
from flwr_mvu.flower.records import view_arrays
from flwr_mvu.flower.server.inner import optimiser_state
from flwr_mvu.flower.server.strategy import MVUStrategy
from flwr_mvu.log import logger
from flwr_mvu.outputs import check_writable, set_aside
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import run_settings
from flwr_mvu.plots import plot_training

__all__ = ["array_names", "planned_rounds", "run_sgd"]

Arrays = dict[str, np.ndarray]
OPTIMISERS = ("momentum", "adam")
ADAM_TAU = 1e-4


def planned_rounds(config: Mapping[str, Any]) -> int:
    """Return the rounds of an app's run: its passes if it states them, and else `mvu-rounds`."""
    settings = run_settings(config)
    if config.get("mvu-reports"):
        return int(settings["mvu-reports"] * settings["mvu-batches"])
    return int(settings["mvu-rounds"])


def run_sgd(
    grid: Grid,
    config: Mapping[str, Any],
    model: ArrayRecord,
    accuracy: Callable[[ArrayRecord], float],
    *,
    restarts: Mapping[int, Callable[[ArrayRecord], ArrayRecord]] | None = None,
    finish: Callable[[Arrays], Arrays] = lambda arrays: arrays,
    begin: Callable[[MVUStrategy], ArrayRecord] | None = None,
) -> None:
    """Train for the planned rounds, and save the model, the metrics and a plot.

    After a round in `restarts`, its function gives a new model, and the optimiser starts afresh.
    `finish` gives the arrays that are saved. `begin` may ask for statistics, and gives the first
    model in place of `model`.
    """
    inner = _optimiser(config)
    folder = Path(config["output"]).expanduser().absolute()
    check_writable(folder)

    class Restarting(MVUStrategy):
        def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Any:
            arrays, metrics = super().aggregate_train(server_round, replies)
            if restart := (restarts or {}).get(server_round):
                arrays = restart(arrays)
                vars(inner).update(dict.fromkeys(optimiser_state(inner)))
            return arrays, metrics

    strategy = (Restarting if restarts else MVUStrategy).from_run_config(inner, config)
    evaluations = itertools.count()

    def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord | None:
        if next(evaluations):  # Wait for every node at the start, but then go on without some.
            inner.min_available_nodes = 1
        due = number % config["evaluate-every"] == 0
        return MetricRecord({"accuracy": accuracy(arrays)}) if due else None

    model = begin(strategy) if begin else model
    result = strategy.start(grid, model, planned_rounds(config), 600, evaluate_fn=evaluate)
    last = max(result.train_metrics_clientapp)
    result.evaluate_metrics_serverapp[last] = MetricRecord({"accuracy": accuracy(result.arrays)})
    _save(result, finish(view_arrays(result.arrays)), folder, strategy._aggregator.plan)


def _optimiser(config: Mapping[str, Any]) -> FedAvg:
    nodes = {
        "fraction_evaluate": 0.0,
        "min_train_nodes": 1,
        "min_available_nodes": config["num-nodes"],
    }
    step, momentum = config["step-size"], config["momentum"]
    if checks.choice("optimiser", config.get("optimiser", "momentum"), OPTIMISERS) == "adam":
        return FedAdam(**nodes, eta=step, beta_1=momentum, tau=ADAM_TAU)
    return FedAvgM(**nodes, server_learning_rate=step, server_momentum=momentum)


def _save(result: Result, arrays: Arrays, folder: Path, plan: Plan) -> None:
    rounds: list[dict[str, Any]] = [
        {"round": number, **metrics, **result.evaluate_metrics_serverapp.get(number, {})}
        for number, metrics in result.train_metrics_clientapp.items()
    ]
    uploaded, payloads = (
        sum(r[key] for r in rounds) for key in ("mvu-upload-bytes", "mvu-payloads")
    )
    is_pure = rounds[-1].get("mvu-pure-epsilon") == rounds[-1]["mvu-epsilon"]
    summary = {
        "accuracy": rounds[-1]["accuracy"],
        "epsilon": rounds[-1]["mvu-epsilon"],
        "delta": 0 if is_pure else plan.budget and plan.budget.delta,
        "mechanism": type(plan.mechanism).__name__,
        "unit": plan.unit,
        "adjacency": plan.mechanism.adjacency,
        "bytes_per_report": uploaded // payloads,
    }
    if plan.is_secure:
        summary["colluders"] = plan.secure_sum.colluders
        summary["local_epsilon"] = rounds[-1]["mvu-local-epsilon"]
    set_aside(*(folder / name for name in ("model.npz", "metrics.json", "training.png")))
    with atomic_write(folder / "model.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    with atomic_write(folder / "metrics.json") as file:
        file.write(json.dumps(summary | {"rounds": rounds}, indent=1).encode())
    plot_training(rounds, summary, folder / "training.png")
    logger.info("Saved the model, the metrics and a plot in %s", folder)

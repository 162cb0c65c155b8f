"""A whole server for gradient descent at a set step size: it trains, and saves the results.

The apps in strategies/ share it. It lives here, as a Flower bundle holds only its own folder.
"""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM, Result

from flwr_mvu import checks
from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.files import PathLike, atomic_write
from flwr_mvu.flower.config import run_settings
from flwr_mvu.flower.records import view_arrays
from flwr_mvu.flower.server.strategy import MVUStrategy
from flwr_mvu.log import logger
from flwr_mvu.outputs import check_writable, set_aside
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plots import plot_training

__all__ = ["array_names", "planned_rounds", "run_sgd"]

OPTIMISERS = ("momentum", "adam")
ADAM_TAU = 1e-4
"""What Adam adds to the root of its second moment."""
_TIMEOUT_SECONDS = 600
_Arrays = dict[str, np.ndarray]
_Restarts = Mapping[int, Callable[[ArrayRecord], ArrayRecord]]


def planned_rounds(config: Mapping[str, Any]) -> int:
    """Return the rounds of an app's run.

    Parameters
    ----------
    config : dict
        The run config. If it sets `mvu-reports`, the run has that many passes over `mvu-batches`
        batches. Otherwise it has `mvu-rounds` rounds.

    Examples
    --------
    >>> planned_rounds({"mvu-rounds": 30})
    30
    >>> planned_rounds({"mvu-reports": 5, "mvu-batches": 4})
    20
    """
    settings = run_settings(config)
    if config.get("mvu-reports"):
        return int(settings["mvu-reports"] * settings["mvu-batches"])
    return int(settings["mvu-rounds"])


def array_names(path: PathLike) -> list[str]:
    """Return the names of the arrays in a checkpoint's model, so that an app can build the same.

    Parameters
    ----------
    path : path
        The value of `mvu-checkpoint`. If it names no file, or one without a model, there are none.

    Examples
    --------
    >>> array_names("")
    []
    """
    if not Path(path).expanduser().is_file():
        return []
    checkpoint = Checkpoint(path)
    checkpoint.load()
    return list(checkpoint.arrays.get("model", ()))


def run_sgd(
    grid: Grid,
    config: Mapping[str, Any],
    model: ArrayRecord,
    accuracy: Callable[[ArrayRecord], float],
    *,
    restarts: _Restarts | None = None,
    finish: Callable[[_Arrays], _Arrays] = lambda arrays: arrays,
    begin: Callable[[MVUStrategy], ArrayRecord] | None = None,
) -> None:
    """Train for the planned rounds, and save model.npz, metrics.json and training.png.

    Earlier results in the same folder are set aside, and not overwritten.

    Parameters
    ----------
    grid : Grid
        Flower's way to the nodes.
    config : dict
        The run config. Beside the `mvu-*` keys it has `output` (the folder), `num-nodes` (how many
        the first round waits for), `step-size`, `momentum` and `evaluate-every` (in rounds). Its
        `optimiser` is "momentum" (the default) for Flower's FedAvgM, or "adam" for its FedAdam.
    model : ArrayRecord
        The first model.
    accuracy : callable
        Returns a model's accuracy on data that the server has.
    restarts : dict, optional
        From a round's number to a function that turns its model into a new one. The optimiser
        then starts afresh.
    finish : callable, optional
        Turns the last model's arrays into those that are saved.
    begin : callable, optional
        Gets the strategy, with which it may ask for statistics, and returns the first model in
        place of `model`.

    Raises
    ------
    OSError
        Before anything is spent, if the folder cannot be written.
    RuntimeError
        As `MVUStrategy.start` does.

    Examples
    --------
    >>> import json, pathlib, tempfile
    >>> import numpy as np
    >>> from flwr.app import ArrayRecord, Message, RecordDict
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import LocalGrid, MVUMod
    >>> client = ClientApp(mods=[MVUMod()])
    >>> @client.train()
    ... def train(message, context):
    ...     return Message(RecordDict({"arrays": ArrayRecord([np.ones(4)])}), reply_to=message)
    >>> def accuracy(arrays):
    ...     [weights] = arrays.to_numpy_ndarrays()
    ...     return float(np.mean(weights > 0))
    >>> config = {"mvu-epsilon": 8.0, "mvu-rounds": 2, "num-nodes": 10}
    >>> config |= {"step-size": 1.0, "momentum": 0.5, "evaluate-every": 1}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     config["output"] = folder
    ...     run_sgd(LocalGrid(client, 10, config), config, ArrayRecord([np.zeros(4)]), accuracy)
    ...     saved = json.loads(pathlib.Path(folder, "metrics.json").read_text())
    >>> len(saved["rounds"]), round(saved["epsilon"])
    (2, 8)
    """
    optimiser = _optimiser(config)
    folder = Path(config["output"]).expanduser().absolute()
    check_writable(folder)
    strategy_class = _restarting(optimiser, restarts) if restarts else MVUStrategy
    strategy = strategy_class.from_run_config(optimiser, config)
    has_begun = False

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
        nonlocal has_begun
        if has_begun:  # The first round waits for every node. Later ones go on without some.
            optimiser.min_available_nodes = 1
        has_begun = True
        if server_round % config["evaluate-every"]:
            return None
        return MetricRecord({"accuracy": accuracy(arrays)})

    first_model = begin(strategy) if begin else model
    result = strategy.start(
        grid, first_model, planned_rounds(config), timeout=_TIMEOUT_SECONDS, evaluate_fn=evaluate
    )
    last_round = max(result.train_metrics_clientapp)
    last_metrics = MetricRecord({"accuracy": accuracy(result.arrays)})
    result.evaluate_metrics_serverapp[last_round] = last_metrics
    _save(result, finish(view_arrays(result.arrays)), folder, strategy.plan)


def _optimiser(config: Mapping[str, Any]) -> FedAvg:
    sampling = {
        "fraction_evaluate": 0.0,
        "min_train_nodes": 1,
        "min_available_nodes": config["num-nodes"],
    }
    step_size = config["step-size"]
    momentum = config["momentum"]
    name = checks.choice("optimiser", config.get("optimiser", "momentum"), OPTIMISERS)
    if name == "adam":
        return FedAdam(**sampling, eta=step_size, beta_1=momentum, tau=ADAM_TAU)
    return FedAvgM(**sampling, server_learning_rate=step_size, server_momentum=momentum)


def _restarting(optimiser: FedAvg, restarts: _Restarts) -> type[MVUStrategy]:
    """Return a kind of strategy that replaces its model after some rounds."""

    class Restarting(MVUStrategy):
        def aggregate_train(
            self, server_round: int, replies: Iterable[Message]
        ) -> tuple[ArrayRecord, MetricRecord]:
            """Take the round's step, and then restart if one is due."""
            arrays, metrics = super().aggregate_train(server_round, replies)
            if server_round in restarts:
                arrays = restarts[server_round](arrays)
                for name in vars(optimiser).keys() & {"momentum_vector", "m_t", "v_t"}:
                    setattr(optimiser, name, None)
            return arrays, metrics

    return Restarting


def _save(result: Result, arrays: _Arrays, folder: Path, plan: Plan) -> None:
    rounds: list[dict[str, Any]] = [
        {"round": number, **metrics, **result.evaluate_metrics_serverapp.get(number, {})}
        for number, metrics in result.train_metrics_clientapp.items()
    ]
    summary = _summary(rounds, plan)
    summary["model_bytes"] = sum(array.nbytes for array in view_arrays(result.arrays).values())
    model_path = folder / "model.npz"
    metrics_path = folder / "metrics.json"
    plot_path = folder / "training.png"
    set_aside(model_path, metrics_path, plot_path)
    with atomic_write(model_path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    figures = _as_json(summary) | {"rounds": list(map(_as_json, rounds))}
    with atomic_write(metrics_path) as file:
        file.write(json.dumps(figures, indent=1).encode())
    plot_training(rounds, summary, plot_path)
    logger.info("Saved the model, the metrics and a plot in %s", folder)


def _as_json(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Return the figures with None for infinity, the epsilon without noise, which JSON lacks."""
    return {name: None if value == math.inf else value for name, value in figures.items()}


def _summary(rounds: list[dict[str, Any]], plan: Plan) -> dict[str, Any]:
    """Return the last accuracy, the guarantee, the size of a report and the bytes each way."""
    last = rounds[-1]
    delta = plan.budget.delta if plan.budget else None
    if last.get("mvu-pure-epsilon") == last["mvu-epsilon"]:
        delta = 0
    uploaded_bytes = sum(metrics["mvu-upload-bytes"] for metrics in rounds)
    payloads = sum(metrics["mvu-payloads"] for metrics in rounds)
    summary = {
        "accuracy": last["accuracy"],
        "epsilon": last["mvu-epsilon"],
        "delta": delta,
        "accountant": plan.accountant,
        "mechanism": type(plan.mechanism).__name__,
        "unit": plan.unit,
        "adjacency": plan.mechanism.adjacency,
        "bytes_per_report": uploaded_bytes // payloads,
        "upload_bytes": uploaded_bytes,
    }
    if all("mvu-download-bytes" in metrics for metrics in rounds):  # An older checkpoint has none.
        summary["download_bytes"] = sum(metrics["mvu-download-bytes"] for metrics in rounds)
    if plan.is_secure:
        summary["colluders"] = plan.secure_sum.colluders
        summary["local_epsilon"] = last["mvu-local-epsilon"]
    return summary

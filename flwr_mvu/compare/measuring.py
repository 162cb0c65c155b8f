"""One run of an app on a `LocalGrid`, held against what was asked of it."""

import logging
import math
import time
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from flwr.app import MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import Result

from flwr_mvu.compare.rows import Guarantee, Refused, Row, Run
from flwr_mvu.flower.local_grid import LocalGrid, PrivateRun
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.by_name import AUTO, DISCRETE, INDEX, MVU
from flwr_mvu.protocol.refusals import NO_MOD
from flwr_mvu.protocol.rounding import download_bytes
from flwr_mvu.trial import trial

_ROUNDING = 1 + 1e-6
_SIGNS_OF_A_FIXED_MECHANISM = ("this node has another mechanism", "that the app gives in code")
_FROM_THE_CONFIG = (
    "Use MVUMod() with no mechanism, and MVUStrategy.from_run_config(inner, context.run_config), "
    "and let no code set mvu-mechanism or mvu-epsilon."
)


def measure(
    client: ClientApp,
    server: ServerApp,
    nodes: int,
    run_config: Mapping[str, Any],
    run: Run,
    name: str | None = None,
) -> Row:
    """Run an app once in this process, with no ledger and no checkpoint, and return its row.

    Parameters
    ----------
    client, server : ClientApp and ServerApp
        The app.
    nodes : int
        The number of simulated nodes.
    run_config : mapping
        The app's run config. `run` replaces its mechanism and its epsilon.
    run : Run
        What is asked.
    name : str, optional
        The value of `mvu-mechanism`, where that is not the run's label.

    Raises
    ------
    Refused
        If the app lacks the mod, or does not take its mechanism and budget from the run config.
    Exception
        Whatever has ended the run.
    """
    config = _config_for(run, name or run.mechanism, run_config)
    grid = LocalGrid(client, nodes, config)
    start = time.perf_counter()
    _run_to_the_end(grid, server)
    seconds = time.perf_counter() - start

    if not grid.results:
        raise Refused(f"The ServerApp ran no private strategy. {_FROM_THE_CONFIG}")
    for private_run in grid.results:
        _check_label(private_run, run, config["mvu-mechanism"])
    last = grid.results[-1]
    spent = max(private_run.epsilon for private_run in grid.results)
    rounds = last.result.train_metrics_clientapp.values()
    bytes_up, bytes_down = _traffic(grid, config)
    return Row(
        run,
        metrics=_last_metrics(last.result),
        bytes_up=round(bytes_up),
        bytes_down=round(bytes_down),
        seconds=round(seconds, 3),
        guarantee=Guarantee.of(last.plan, spent),
        dropped=sum(int(_numbers(metrics).get("mvu-dropped", 0)) for metrics in rounds),
    )


def _traffic(grid: LocalGrid, config: Mapping[str, Any]) -> tuple[float, float]:
    """Return the bytes that a node has sent and received, or those of a device in a node's pool.

    The grid has seen only the pools' messages. For `simulate_devices`, training's payloads and
    models count. With `mvu-devices`, a device's download is an estimate.
    """
    last = grid.results[-1]
    rounds = last.result.train_metrics_clientapp.values()

    def total(metric: str) -> float:
        return sum(_numbers(metrics).get(metric, 0) for metrics in rounds)

    if last.devices:
        return total("mvu-upload-bytes") / last.devices, total("mvu-download-bytes") / last.devices
    bytes_up = fmean(grid.bytes_up.values())
    pool = last.plan.devices
    if not pool:
        return bytes_up, fmean(grid.bytes_down.values())

    reports = total("mvu-payloads") / (pool * len(grid.bytes_up))
    parameters = sum(math.prod(array.shape) for array in last.result.arrays.values())
    whole_model = download_bytes(parameters, config.get("mvu-download-bits", 0))
    return bytes_up / pool, reports * whole_model


def _config_for(run: Run, name: str, run_config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's config. The keys that size MVU's payload stay where they have a meaning."""
    config = {**run_config, "mvu-mechanism": name}
    if not run.is_baseline:
        config["mvu-epsilon"] = run.epsilon
    if name not in (MVU, AUTO):
        config["mvu-bits"] = 1
    if name not in (MVU, AUTO, INDEX):
        config["mvu-max-bytes"] = 0
    if "mvu-checkpoint" in config:
        config["mvu-checkpoint"] = ""  # An app may read the file itself.
    return config


class _LoggedErrors(logging.Handler):
    """The errors that the library logs, on the server and on the nodes."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.first: BaseException | None = None
        self.first_exception: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if not text.startswith("flwr-mvu"):
            return
        self.first = self.first or RuntimeError(text)
        if record.exc_info:
            self.first_exception = self.first_exception or record.exc_info[1]


def _run_to_the_end(grid: LocalGrid, server: ServerApp) -> None:
    """Run the app, and raise the first cause of any failure.

    The server does not hear why a handler has failed, and a run that is cut short still returns a
    model. The log has both.
    """
    errors = _LoggedErrors()
    logger.addHandler(errors)
    try:
        with trial():
            grid.run_app(server)
    except Exception as error:
        _refuse_a_wrong_mod(error)
        if errors.first_exception is None:
            raise
    finally:
        logger.removeHandler(errors)
    cause = errors.first_exception or errors.first
    if cause:
        raise cause


def _refuse_a_wrong_mod(error: Exception) -> None:
    if NO_MOD in str(error):
        raise Refused("The ClientApp lacks the mod. Use ClientApp(mods=[MVUMod()]).") from error
    if any(sign in str(error) for sign in _SIGNS_OF_A_FIXED_MECHANISM):
        raise Refused(
            f"The mod or the strategy has its mechanism fixed in code. {_FROM_THE_CONFIG}"
        ) from error


def _check_label(private_run: PrivateRun, run: Run, name: str) -> None:
    """Raise unless the mechanism and the budget that ran are those of the label."""
    plan = private_run.plan
    if plan.split is None or plan.split.mechanism != name:
        raise Refused(
            f"The app's mechanism is fixed in code: it ran {type(plan.mechanism).__name__} when "
            f"asked for {run.mechanism}. {_FROM_THE_CONFIG}"
        )
    if run.is_baseline:
        return
    if plan.split.budget.epsilon != run.epsilon:
        raise Refused(
            f"The app's budget is fixed in code: it had an epsilon of "
            f"{plan.split.budget.epsilon:g} when asked for {run.epsilon:g}. {_FROM_THE_CONFIG}"
        )
    if plan.is_secure and name not in (AUTO, DISCRETE):
        raise ValueError(
            f"A secure sum has its own noise, and not that of {run.mechanism}. Compare {DISCRETE}, "
            "or turn mvu-secure-sum off."
        )
    if not private_run.epsilon <= run.epsilon * _ROUNDING:
        raise ValueError(f"The run spent an epsilon of {private_run.epsilon:g}, which is too much.")


def _last_metrics(result: Result) -> dict[str, float]:
    """Return the last value of each of the app's own metrics.

    The server's evaluation keeps its names. Where the nodes' evaluation or the training has the
    same name, that one gets a prefix.
    """
    histories = {
        "server": result.evaluate_metrics_serverapp,
        "nodes": result.evaluate_metrics_clientapp,
        "train": result.train_metrics_clientapp,
    }
    metrics: dict[str, float] = {}
    for source, history in histories.items():
        latest: dict[str, float] = {}
        for number in sorted(history):
            latest |= _numbers(history[number])
        for name, value in latest.items():
            if not name.startswith("mvu-"):
                metrics[f"{source}-{name}" if name in metrics else name] = value
    return metrics


def _numbers(record: MetricRecord) -> dict[str, float]:
    return {name: float(value) for name, value in record.items() if isinstance(value, int | float)}

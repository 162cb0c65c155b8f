"""What a few bits down cost in accuracy, and save in bytes, on two whole apps.

The apps run on a `LocalGrid`, which counts whole messages: hellos, statistics and evaluation too.
"""

import contextlib
import importlib
import io
import logging
import statistics
import tempfile
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from experiments.support.jobs import Job, JobRunner
from experiments.support.results import RESULTS, Row, column, grouped, save_rows, spread
from flwr_mvu import LocalGrid
from flwr_mvu.check.app import App
from flwr_mvu.cli.ready_apps import app_config, prepare
from flwr_mvu.flower.records import to_record, view_arrays
from flwr_mvu.vision.centring import DIRECTION

SILOS = "cross_silo"
LORA = "lora_text"
_LORA_FOLDER = RESULTS.parent / "examples" / LORA
_RUNS = {SILOS: 5, LORA: 3}
_BITS = {SILOS: 3, LORA: 2}
_EXACT = 0


def compare(data: str) -> None:
    """Write download.csv, and each run into download_runs.csv. An interrupted one resumes."""
    jobs: list[Job] = [
        (app, bits, data, number)
        for app, runs in _RUNS.items()
        for number in range(runs)
        for bits in (_BITS[app], _EXACT)
    ]
    runs = JobRunner.cached_in("download-jobs", workers=1).run("Downloads", run_once, jobs)
    save_rows(RESULTS / "download_runs.csv", runs)
    rows = [_summary(alike) for alike in grouped(runs, "app", "download_bits").values()]
    save_rows(RESULTS / "download.csv", rows, show=True)


def _summary(runs: list[Row]) -> Row:
    up = statistics.fmean(column(runs, "bytes_up"))
    down = statistics.fmean(column(runs, "bytes_down"))
    first = runs[0]
    return {
        "app": first["app"],
        "download_bits": first["download_bits"],
        "runs": len(runs),
        **spread("accuracy", column(runs, "accuracy")),
        "bytes_up": round(up),
        "bytes_down": round(down),
        "fedavg_bytes": first["fedavg_bytes"],
        "times_fewer": round(first["fedavg_bytes"] / (up + down), 2),
    }


def run_once(name: str, bits: int, data: str, number: int) -> Row:
    """Run an app, and return its last model's accuracy and the bytes of a node."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as output, contextlib.redirect_stdout(io.StringIO()):
        if name == SILOS:
            folder, config = prepare(name, [], data, Path(output))
        else:
            folder = _LORA_FOLDER
            config = app_config(folder, [])
        config["mvu-download-bits"] = bits
        app = App.read(folder, {})
        grid = LocalGrid(app.load("clientapp"), config["num-nodes"], config)
        grid.run_app(app.load("serverapp"))

    [run] = grid.results
    rounds = max(run.result.train_metrics_clientapp)
    if name == SILOS:
        accuracy: Any = run.result.evaluate_metrics_serverapp[rounds]["accuracy"]
    else:
        task = importlib.import_module(f"{LORA}.task")
        score = task.exact_score(config, run.result.arrays)
        # The task caches its model, so the next run would begin with this one's weights.
        importlib.reload(task)
        accuracy = score.removeprefix("accuracy: ")
    return {
        "app": name,
        "download_bits": bits,
        "run": number + 1,
        "accuracy": round(100 * float(accuracy), 2),
        "epsilon": round(run.epsilon, 3),
        "bytes_up": round(statistics.fmean(grid.bytes_up.values())),
        "bytes_down": round(statistics.fmean(grid.bytes_down.values())),
        "fedavg_bytes": fedavg_bytes(run.result.arrays, rounds),
    }


def fedavg_bytes(model: ArrayRecord, rounds: int) -> int:
    """Return what a node of Flower's plain FedAvg moves both ways, with the trained arrays alone.

    It evaluates nothing, and asks for no statistics.
    """
    client = ClientApp()

    @client.train()
    def train(message: Message, context: Context) -> Message:
        metrics = MetricRecord({"num-examples": 1})
        content = RecordDict({"arrays": message.content["arrays"], "metrics": metrics})
        return Message(content, reply_to=message)

    trained = {
        name: array
        for name, array in view_arrays(model).items()
        if array.dtype == "float32" and name != DIRECTION
    }
    grid = LocalGrid(client, 2)
    FedAvg(fraction_evaluate=0.0).start(grid, to_record(trained), rounds)
    return round((grid.bytes_up.total() + grid.bytes_down.total()) / len(grid.contexts))

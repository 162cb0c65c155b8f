"""50,000 devices that come and go: a run with no tuned setting, beside six fixed clip norms.

`python -m experiments.benchmarks.churn` writes results/churn.csv and its figure. Each finished run
is kept, so an interrupted experiment resumes.
"""

import logging
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, grouped, legend_below, save_rows
from experiments.training.phones import Digits, initial_weights, trained_locally
from flwr_mvu import FedAutoStep, LocalGrid, MVUMod, MVUStrategy, simulate_devices
from flwr_mvu.flower.records import to_record, view_arrays
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets

_DEVICES = 50_000
_ONLINE = 0.1
_DROPOUT = 0.05
_ROUNDS = 30
_STACKS = 25
_BUDGET: dict[str, Any] = {"mvu-epsilon": 8.0, "mvu-reports": 1}
_CLIP_NORMS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_ADAPTIVE = "adaptive"


def untuned(source: str) -> list[Row]:
    """Return a row for each round of the run that adapts its clip norm, on simulated devices."""
    digits = Digits.load(source)
    config = _BUDGET | {"mvu-adaptive-clip": True}
    client = ClientApp(mods=[MVUMod()])

    @client.train()
    def train(message: Message, context: Context) -> Message:
        received = view_arrays(message.content.array_records["arrays"])
        inputs, labels = digits.of_device(int(context.node_config["partition-id"]))
        weights = trained_locally(received, inputs, labels)
        return Message(RecordDict({"arrays": to_record(weights)}), reply_to=message)

    host = LocalGrid(client, 1, config)
    grid = simulate_devices(host, _DEVICES, online=_ONLINE, dropout=_DROPOUT, seed=0)
    return _rounds(grid, config, digits)


def tuned(clip_norm: float, source: str) -> list[Row]:
    """Return the same for a fixed clip norm. Its devices are stacked, as that is quicker."""
    digits = Digits.load(source)
    places = round(_DEVICES * _ONLINE / _STACKS) * _ROUNDS
    config = _BUDGET | {"mvu-clip-norm": clip_norm, "mvu-devices": places, "mvu-batches": _ROUNDS}
    reporting = list(_reporting_devices())
    client = ClientApp(mods=[MVUMod()])

    @client.train()
    def train(message: Message, context: Context) -> Message:
        received = view_arrays(message.content.array_records["arrays"])
        number: Any = message.content.config_records["config"]["server-round"]
        own_devices = reporting[number - 1][int(context.node_config["partition-id"]) :: _STACKS]
        rows = [trained_locally(received, *digits.of_device(device)) for device in own_devices]
        stacked = {name: np.stack([row[name] for row in rows]) for name in received}
        return Message(RecordDict({"arrays": to_record(stacked)}), reply_to=message)

    return _rounds(LocalGrid(client, _STACKS, config), config, digits)


def _reporting_devices() -> Iterator[list[int]]:
    """Yield each round's devices: those that are online for the first time, and do not drop out."""
    rng = np.random.default_rng(0)
    is_fresh = np.ones(_DEVICES, bool)
    for _ in range(_ROUNDS):
        online = rng.choice(_DEVICES, round(_DEVICES * _ONLINE), replace=False)
        asked = online[is_fresh[online]]
        is_fresh[asked] = False
        yield asked[rng.random(len(asked)) >= _DROPOUT].tolist()


def _rounds(grid: Grid, config: Mapping[str, Any], digits: Digits) -> list[Row]:
    logging.disable(logging.WARNING)
    began = time.process_time()

    def evaluate(_: int, arrays: ArrayRecord) -> MetricRecord:
        accuracy = digits.accuracy(view_arrays(arrays))
        return MetricRecord({"accuracy": accuracy, "seconds": round(time.process_time() - began)})

    strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), config)
    result = strategy.start(grid, to_record(initial_weights(0)), _ROUNDS, evaluate_fn=evaluate)
    clip_norm = config.get("mvu-clip-norm")
    return [
        {
            "clip_norm": clip_norm or _ADAPTIVE,
            "round": number,
            "payloads": metrics["mvu-payloads"],
            "missing": metrics["mvu-missing"],
            "threshold": metrics.get("mvu-threshold", clip_norm),
            "epsilon": metrics["mvu-epsilon"],
            **result.evaluate_metrics_serverapp[number],
        }
        for number, metrics in result.train_metrics_clientapp.items()
    ]


def _plot(rows: list[Row], path: Path) -> None:
    figure, (by_round, by_clip_norm) = new_figure(1, 2, size=(4.2, 3.4))
    runs = {key: own_rows for (key,), own_rows in grouped(rows, "clip_norm").items()}
    adaptive = runs.pop(_ADAPTIVE)
    by_round.plot(column(adaptive, "round"), column(adaptive, "accuracy"), "k", label="no tuning")
    for clip_norm, run in runs.items():
        label = f"clip norm {clip_norm:g}"
        by_round.plot(column(run, "round"), column(run, "accuracy"), linewidth=0.8, label=label)
    by_round.set(xlabel="round", ylabel="test accuracy (%)")

    by_clip_norm.plot(list(runs), [run[-1]["accuracy"] for run in runs.values()], "o-", c="grey")
    by_clip_norm.axhline(adaptive[-1]["accuracy"], color="k")
    by_clip_norm.set(xscale="log", xlabel="fixed clip norm", ylabel="last accuracy (%)")
    figure.suptitle("MNIST on devices that come and go, at epsilon 8 under replace")
    legend_below(figure, columns=4)
    save_figure(figure, path)


def main(
    data: Annotated[str, typer.Option(help="A folder with MNIST.")] = "",
    workers: Annotated[int, typer.Option(help="The runs that go side by side.")] = 2,
) -> None:
    """Write churn.csv and its figure."""
    source = datasets.locate("mnist", data)
    runner = JobRunner.cached_in("churn-jobs", workers)
    runs = runner.run("With no tuning", untuned, [(source,)])
    runs += runner.run("Fixed clip norms", tuned, [(each, source) for each in _CLIP_NORMS])
    rows = [row for run in runs for row in run]
    save_rows(RESULTS / "churn.csv", rows)
    _plot(rows, RESULTS / "churn.png")


if __name__ == "__main__":
    typer.run(main)

"""A Flower app that does next to no work and times its rounds, first plain and then in private.

`experiments.benchmarks.local_grid` runs it on both grids. It is bundled alone, so it imports
nothing of the experiments.
"""

import json
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy

from flwr_mvu import MVUMod, MVUStrategy

PARAMETERS = 100
RUN_CONFIG = {"mvu-epsilon": 8.0, "mvu-mechanism": "mvu"}
_TRAINED = ArrayRecord([np.full(PARAMETERS, 0.1, np.float32)])

plain = ClientApp()
private = ClientApp(mods=[MVUMod()])
client = ClientApp()
server = ServerApp()


@plain.train()
@private.train()
def train(message: Message, context: Context) -> Message:
    """Return a model that took no time to train."""
    content = RecordDict({"arrays": _TRAINED, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


@client.train()
def either(message: Message, context: Context) -> Message:
    """Answer as the plain app or as the private one, so that one start of Ray serves both."""
    app = plain if "plain" in message.content["config"] else private
    return app(message, context)


def round_seconds(
    strategy: Strategy, grid: Grid, rounds: int, clock: Callable[[], float]
) -> list[float]:
    """Run a strategy, and return how long each round took. Fail unless every node has replied."""
    is_private = isinstance(strategy, MVUStrategy)
    times: list[float] = []
    result = strategy.start(
        grid,
        ArrayRecord([np.zeros(PARAMETERS, np.float32)]),
        rounds,
        train_config=ConfigRecord({} if is_private else {"plain": True}),
        evaluate_fn=lambda *_: times.append(clock()),
    )
    nodes = len(list(grid.get_node_ids()))
    history = result.train_metrics_clientapp.values()
    if len(history) < rounds or any(each.get("mvu-payloads", nodes) != nodes for each in history):
        raise RuntimeError("Some nodes have not replied, so the times mean nothing.")
    return [end - start for start, end in pairwise(times)]


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Write the seconds of each round to the file `output`, for either kind of app."""
    config = context.run_config
    nodes = int(config["nodes"])

    def averaging() -> FedAvg:
        return FedAvg(fraction_evaluate=0.0, min_train_nodes=nodes, min_available_nodes=nodes)

    strategies = {"plain": averaging(), "private": MVUStrategy.from_run_config(averaging(), config)}
    seconds = {
        kind: round_seconds(strategy, grid, int(config["mvu-rounds"]), time.perf_counter)
        for kind, strategy in strategies.items()
    }
    Path(str(config["output"])).write_text(json.dumps(seconds))

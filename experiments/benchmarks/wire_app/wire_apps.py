"""One site moves a random model by a fixed step. The server writes down each round's metrics."""

import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUMod, MVUStrategy

client = ClientApp(mods=[MVUMod()])
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    """Move the model by a vector of norm 1."""
    [weights] = message.content.array_records["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([weights + np.float32(weights.size**-0.5)])
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Train without evaluation."""
    config = context.run_config
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy = MVUStrategy.from_run_config(inner, config)
    weights = np.random.default_rng(0).standard_normal(int(config["parameters"]), np.float32)
    result = strategy.start(grid, ArrayRecord([weights]), int(config["mvu-rounds"]))
    rounds = [dict(metrics) for metrics in result.train_metrics_clientapp.values()]
    Path(str(config["output"])).write_text(json.dumps(rounds))

"""Every node moves the model by the same unit vector. The server records what it saw."""

import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvgM

from flwr_mvu import MVUMod, MVUStrategy


def private_if_asked(message, context, call_next):
    if context.run_config["private"]:
        return MVUMod()(message, context, call_next)
    return call_next(message, context)


client = ClientApp(mods=[private_if_asked])
server = ServerApp()


@client.train()
def train(message, context):
    [weights] = message.content["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([weights + np.float32(weights.size**-0.5)])
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


def serialised_bytes(item):
    return len(item.deflate()) + sum(map(serialised_bytes, (item.children or {}).values()))


@server.main()
def main(grid, context):
    config, sizes, exchange = context.run_config, [], grid.send_and_receive

    def measured(messages, timeout):
        replies = list(exchange(messages, timeout=timeout))
        sizes.extend(serialised_bytes(reply) for reply in replies if reply.has_content())
        return replies

    grid.send_and_receive = measured
    strategy = FedAvgM(
        fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=config["nodes"]
    )
    if config["private"]:
        strategy = MVUStrategy.from_run_config(strategy, config)
    model = ArrayRecord([np.zeros(config["dimension"], np.float32)])
    result = strategy.start(grid, model, config["rounds"], config["timeout"])
    [weights] = result.arrays.to_numpy_ndarrays()
    facts = {
        "rounds": [dict(metrics) for metrics in result.train_metrics_clientapp.values()],
        "moved": float(weights.sum() / weights.size**0.5),
        "reply_bytes": sizes,
    }
    Path(config["output"]).write_text(json.dumps(facts))

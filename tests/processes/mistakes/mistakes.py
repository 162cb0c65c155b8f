"""ClientApps that each have one common mistake, and the servers that run them."""

import json
import os
import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import flwr_mvu
from flwr_mvu import Budget, DiscreteGaussianMechanism, MVUMod, MVUStrategy

BUDGET = Budget(1)
MECHANISM = DiscreteGaussianMechanism.for_budget(BUDGET, 1, adjacency="add-remove", batch_size=2)


def exact_loss(message, context):
    metrics = MetricRecord({"loss": 0.25, "num-examples": 3})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def raw_weights(message, context):
    arrays = message.content["arrays"]
    Path(context.run_config["folder"], "got-a-model").touch()
    return Message(RecordDict({"arrays": arrays}), reply_to=message)


def logging_mod(message, context, call_next):
    reply = call_next(message, context)
    print(reply)
    return reply


def with_batch_norm(message, context):
    import torch

    rows = [(torch.ones(2), torch.ones(2))]
    return flwr_mvu.example_level_reply(message, torch.nn.BatchNorm1d(2), torch.nn.MSELoss(), rows)


def gradients_of(ages):
    def gradient(weights, age):
        return {name: np.log(age - array) for name, array in weights.items()}

    return lambda message, _: flwr_mvu.example_gradients_reply(message, gradient, ages)


def client(mods, train=raw_weights, train_mods=None):
    app = ClientApp(mods=mods)
    app.train(mods=train_mods)(train)
    app.evaluate()(exact_loss)
    app.query()(exact_loss)
    return app


LEDGER = Path(os.environ.get("MISTAKES_FOLDER", ""), "in-code.db")
ordinary = client([MVUMod()])
forgotten = client([])
on_one_handler = client([], train_mods=[MVUMod()])
behind_another = client([logging_mod, MVUMod()])
batch_norm = client([MVUMod()], with_batch_norm)
relative_ledger = client([MVUMod(MECHANISM, BUDGET, ledger="spend.db")], gradients_of([110.0]))
nobody_over_100 = client([MVUMod(MECHANISM, BUDGET, ledger=LEDGER)], gradients_of([30.0, 90.0]))


def inner(config):
    return FedAvg(1.0, 0.0, min_train_nodes=config["nodes"], min_available_nodes=config["nodes"])


def run(strategy, grid, config):
    model = ArrayRecord({name: Array(np.full(2, 100.0)) for name in ("weight", "bias")})
    metrics = strategy.start(grid, model, 1, timeout=200).train_metrics_clientapp[1]
    Path(config["folder"], "result.json").write_text(json.dumps(dict(metrics)))


train, in_code, ask_and_train = ServerApp(), ServerApp(), ServerApp()


@train.main()
def from_the_run_config(grid, context):
    config = context.run_config
    run(MVUStrategy.from_run_config(inner(config), config), grid, config)


@in_code.main()
def from_code(grid, context):
    run(MVUStrategy(inner(context.run_config), MECHANISM, BUDGET), grid, context.run_config)


@ask_and_train.main()
def after_asking_for_exact_metrics(grid, context):
    while len(nodes := list(grid.get_node_ids())) < context.run_config["nodes"]:
        time.sleep(0.2)
    asked = [Message(RecordDict(), node, kind) for node in nodes for kind in ("evaluate", "query")]
    heard = [
        reply.error.reason if reply.has_error() else str(reply.content["metrics"]["loss"])
        for reply in grid.send_and_receive(asked)
    ]
    Path(context.run_config["folder"], "exact.json").write_text(json.dumps(heard))
    from_the_run_config(grid, context)

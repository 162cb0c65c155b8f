"""A whole study on made-up patients, through the real mod and strategy."""

import numpy as np
import pandas as pd
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvgM
from scipy.special import expit

import flwr_mvu
from flwr_mvu import MVUMod, MVUStrategy
from tests.flower.fakes import Grid, node_config_of, record

STUDY = {"mvu-epsilon": 3.0, "mvu-rounds": 4, "mvu-examples": 300, "mvu-accountant": "tight"}
STUDY |= {"mvu-mechanism": "auto", "mvu-statistics-share": 0.2, "mvu-evaluation-share": 0.3}
MODEL = {"weight": np.zeros((1, 2)), "bias": np.zeros(1)}


def patients(site, rows=300):
    rng = np.random.default_rng(site)
    table = pd.DataFrame({"age": rng.uniform(20, 80, rows), "dose": rng.normal(size=rows)})
    table["ward"], table["id"] = rng.choice(["a", "b"], rows, p=[0.7, 0.3]), np.arange(rows) // 3
    table["ill"] = (rng.random(rows) < expit((table["age"] - 50) / 10)).astype(int)
    return table


def pairs(table):
    inputs = np.column_stack([(table["age"] - 50) / 17, table["dose"]])
    return list(zip(inputs, table["ill"], strict=True))


def log_odds(weights, x):
    return weights["weight"] @ x + weights["bias"]


def gradient(weights, row):
    error = expit(log_odds(weights, row[0])) - row[1]
    return {"weight": np.outer(error, row[0]), "bias": error}


class Study:
    def __init__(self, config, nodes=3, ledger=None, rows=300, run_id=1, **node_config):
        self.config, self.reads = config, []
        self.tables = [patients(site, rows) for site in range(nodes)]
        self.app = app = ClientApp(mods=[MVUMod(ledger=ledger)])

        def read(context):
            self.reads.append(table := self.tables[context.node_config["partition-id"]])
            return table, {"persons": table["id"]} if config.get("mvu-unit") == "person" else {}

        @app.query()
        def _(message, context):
            table, persons = read(context)
            return flwr_mvu.example_statistics_reply(message, table, **persons)

        @app.train()
        def _(message, context):
            table, persons = read(context)
            if "mvu-examples" not in config:
                return type(message)(message.content, reply_to=message)
            return flwr_mvu.example_gradients_reply(message, gradient, pairs(table), **persons)

        @app.evaluate()
        def _(message, context):
            table, persons = read(context)
            return flwr_mvu.example_evaluation_reply(message, log_odds, pairs(table), **persons)

        self.grid = Grid([app] * nodes, config)
        for context in self.grid.contexts.values():
            context.run_id = run_id
            context.node_config |= node_config_of(**node_config)
            if ledger and "mvu_ledger" not in node_config:
                context.node_config.pop("mvu-ledger", None)  # The mod's own will do.
        evaluates = float(bool(config.get("mvu-evaluation-share")))
        least = {"min_train_nodes": 1, "min_evaluate_nodes": 1, "min_available_nodes": 1}
        self.inner = FedAvgM(fraction_evaluate=evaluates, server_learning_rate=2.0, **least)
        self.strategy = MVUStrategy.from_run_config(self.inner, config)

    def statistics(self, **columns):
        usual = {"age": flwr_mvu.Number(0, 110), "ward": flwr_mvu.Category(["a", "b"])}
        return self.strategy.statistics(self.grid, columns or usual)

    def train(self, rounds=None):
        return self.strategy.start(self.grid, record(MODEL), rounds or self.config["mvu-rounds"])

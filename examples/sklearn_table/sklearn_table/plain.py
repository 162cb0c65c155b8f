"""The same app without privacy."""

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from sklearn.linear_model import SGDClassifier

from .task import COLUMNS, NODES, accuracy, initial_arrays, node_tables, scaled, whole_table

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    """Train for one pass over the node's rows, and return the new weights."""
    table, _ = node_tables(context)
    received = message.content.array_records["arrays"]
    weights = {name: array.numpy() for name, array in received.items()}

    model = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=0.01)
    model.coef_ = weights["coef"]
    model.intercept_ = weights["intercept"]
    model.classes_ = np.array([0, 1])
    features = table[list(COLUMNS)].to_numpy()
    model.partial_fit(scaled(weights, features), table["target"])

    trained = {"coef": Array(model.coef_), "intercept": Array(model.intercept_)}
    arrays = ArrayRecord({**received, **trained})
    metrics = MetricRecord({"num-examples": len(table)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Scale by the exact means and deviations, and train with FedAvg."""
    features = whole_table()[list(COLUMNS)]
    arrays = initial_arrays(means=list(features.mean()), deviations=list(features.std()))
    strategy = FedAvg(fraction_evaluate=0.0, min_available_nodes=NODES)
    result = strategy.start(grid, arrays, num_rounds=int(context.run_config["num-server-rounds"]))
    print("Final accuracy:", accuracy(result.arrays))

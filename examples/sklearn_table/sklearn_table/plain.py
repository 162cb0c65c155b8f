"""The same app without privacy."""

from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from .task import accuracy, classifier, first_arrays, node_table

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    x, y = node_table(context)
    model = classifier(message.content.array_records["arrays"]).partial_fit(x, y)
    arrays = ArrayRecord({"coef": Array(model.coef_), "intercept": Array(model.intercept_)})
    metrics = MetricRecord({"num-examples": len(y)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedAvg(fraction_evaluate=0.0, min_available_nodes=5)
    result = strategy.start(grid, first_arrays(), int(context.run_config["num-server-rounds"]))
    print("Final accuracy:", accuracy(result.arrays))

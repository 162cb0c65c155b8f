"""The same app without privacy."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from torch.nn.functional import cross_entropy

from .strategy import DecayAndKeepBest
from .task import BATCH_SIZE, accuracy, accuracy_on, network, node_rows, train_loader

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    """Train for one pass over the node's rows, and return the new weights."""
    model = network()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    loader = train_loader(context)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for batch in loader:
        optimiser.zero_grad()
        cross_entropy(model(batch["image"]), batch["label"]).backward()
        optimiser.step()
    metrics = MetricRecord({"num-examples": len(loader) * BATCH_SIZE})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Return the exact accuracy on the node's held-out rows."""
    _, test_rows = node_rows(context)
    score = accuracy_on(test_rows, message.content.array_records["arrays"])
    metrics = MetricRecord({"accuracy": score, "num-examples": len(test_rows)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Train with the app's own strategy."""
    config = context.run_config
    strategy = DecayAndKeepBest(str(config["output"]), server_momentum=0.7)
    arrays = ArrayRecord(network().state_dict())
    result = strategy.start(grid, arrays, num_rounds=int(config["num-server-rounds"]))
    print("Final accuracy:", accuracy(result.arrays))

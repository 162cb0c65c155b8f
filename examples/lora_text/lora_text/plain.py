"""The same app without privacy. A round takes as many rows, in local steps."""

import random

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from .task import NODES, exact_score, network, node_rows, padded

BATCH_SIZE = 16

client = ClientApp()
server = ServerApp()


def trainable(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    """Return the parameters of the adapter and the head."""
    return {name: value for name, value in model.named_parameters() if value.requires_grad}


@client.train()
def train(message: Message, context: Context) -> Message:
    """Train on a sample of the node's rows, and return the new adapter."""
    model = network(context.run_config)
    received = message.content.array_records["arrays"]
    model.load_state_dict(received.to_torch_state_dict(), strict=False)

    train_rows, _ = node_rows(context)
    sample_rate = float(context.run_config["mvu-sample-rate"])
    sample = random.sample(train_rows, round(len(train_rows) * sample_rate))
    optimiser = torch.optim.Adam(trainable(model).values(), lr=0.01)
    for start in range(0, len(sample), BATCH_SIZE):
        batch = padded(sample[start : start + BATCH_SIZE])
        optimiser.zero_grad()
        model(**batch).loss.backward()
        optimiser.step()

    metrics = MetricRecord({"num-examples": len(sample)})
    content = RecordDict({"arrays": ArrayRecord(trainable(model)), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Train the adapter with FedAvg."""
    config = context.run_config
    strategy = FedAvg(fraction_evaluate=0.0, min_available_nodes=NODES)
    arrays = ArrayRecord(trainable(network(config)))
    result = strategy.start(grid, arrays, num_rounds=int(config["num-server-rounds"]))
    print("Final", exact_score(config, result.arrays))

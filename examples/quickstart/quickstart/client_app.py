"""A handler that knows nothing of privacy."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from flwr_mvu import MVUMod

from .task import node_data, received_network

app = ClientApp(mods=[MVUMod()])  # private


@app.train()
def train(message: Message, context: Context) -> Message:
    model, (images, labels) = received_network(message), node_data(context)
    optimiser = torch.optim.SGD(model.parameters(), float(context.run_config["learning-rate"]))
    for batch in torch.randperm(len(labels)).split(32):
        optimiser.zero_grad()
        loss = cross_entropy(model(images[batch]), labels[batch])
        loss.backward()
        optimiser.step()
    metrics = MetricRecord({"train_loss": loss.item(), "num-examples": len(labels)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)

"""Handlers that know nothing of privacy."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from flwr_mvu import MVUMod

from .task import node_data, received_network

app = ClientApp(mods=[MVUMod()])  # private


@app.train()
def train(message: Message, context: Context) -> Message:
    model, (images, labels) = received_network(message), node_data(context, train=True)
    optimiser = torch.optim.SGD(model.parameters(), float(context.run_config["learning-rate"]))
    for batch in torch.randperm(len(labels)).split(32):
        optimiser.zero_grad()
        loss = cross_entropy(model(images[batch]), labels[batch])
        loss.backward()
        optimiser.step()
    metrics = MetricRecord({"train_loss": loss.item(), "num-examples": len(labels)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    model, (images, labels) = received_network(message).eval(), node_data(context, train=False)
    accuracy = (model(images).argmax(dim=1) == labels).float().mean().item()
    metrics = MetricRecord({"accuracy": accuracy, "num-examples": len(labels)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)

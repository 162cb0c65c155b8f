"""The node. Its handler knows nothing of privacy: the mod clips and encodes what it returns."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from flwr_mvu import MVUMod

from .task import node_data, received_network

BATCH_SIZE = 32

app = ClientApp(mods=[MVUMod()])  # private


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train for one pass over the node's images, and return the new weights."""
    model = received_network(message)
    images, labels = node_data(context)
    optimiser = torch.optim.SGD(model.parameters(), lr=float(context.run_config["learning-rate"]))
    for batch in torch.randperm(len(labels)).split(BATCH_SIZE):
        optimiser.zero_grad()
        loss = cross_entropy(model(images[batch]), labels[batch])
        loss.backward()
        optimiser.step()
    metrics = MetricRecord({"train_loss": loss.item(), "num-examples": len(labels)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)

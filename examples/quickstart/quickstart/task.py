"""The model and a node's data."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord
from torch import nn

from flwr_mvu.vision import datasets


def network() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 6, 5, stride=2),
        nn.GroupNorm(2, 6),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(6 * 6 * 6, 10),
    )


def received_network(message: Message) -> nn.Module:
    model = network()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


def node_data(context: Context) -> tuple[torch.Tensor, torch.Tensor]:
    images = datasets.load("mnist", str(context.run_config["data"]))[0]
    share = slice(context.node_config["partition-id"], None, context.node_config["num-partitions"])
    return torch.tensor(images.pixels[share]) / 255, torch.tensor(images.labels[share])


def evaluate(arrays: ArrayRecord, data: str) -> MetricRecord:
    """Score the model on the server's own images. The nodes' exact metrics would not be private."""
    model, images = network().eval(), datasets.load("mnist", data)[1]
    model.load_state_dict(arrays.to_torch_state_dict())
    guesses = model(torch.tensor(images.pixels) / 255).argmax(dim=1)
    return MetricRecord({"accuracy": float((guesses.numpy() == images.labels).mean())})

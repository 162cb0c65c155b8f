"""The model and a node's data."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord
from torch import nn

from flwr_mvu.vision import datasets


def network() -> nn.Module:
    """Return a small CNN for MNIST."""
    return nn.Sequential(
        nn.Conv2d(1, 6, kernel_size=5, stride=2),
        nn.GroupNorm(num_groups=2, num_channels=6),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(6 * 6 * 6, 10),
    )


def received_network(message: Message) -> nn.Module:
    """Return the network with the weights that the server has sent."""
    model = network()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


def node_data(context: Context) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the node's share of the training images, in [0, 1], and their labels."""
    train, _ = datasets.load("mnist", str(context.run_config["data"]))
    partition = int(context.node_config["partition-id"])
    partitions = int(context.node_config["num-partitions"])
    images = torch.tensor(train.pixels[partition::partitions]) / 255
    labels = torch.tensor(train.labels[partition::partitions])
    return images, labels


def evaluate(arrays: ArrayRecord, data: str) -> MetricRecord:
    """Score the model on the server's own images. The nodes' exact metrics would not be private."""
    _, test = datasets.load("mnist", data)
    model = network().eval()
    model.load_state_dict(arrays.to_torch_state_dict())
    predictions = model(torch.tensor(test.pixels) / 255).argmax(dim=1)
    accuracy = (predictions.numpy() == test.labels).mean()
    return MetricRecord({"accuracy": float(accuracy)})

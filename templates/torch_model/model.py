"""The model, in torch. Every trained parameter gets noise, so keep them few."""

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch import nn

from .data import CLASSES, FEATURES

loss = nn.CrossEntropyLoss()


def build_model() -> nn.Module:
    """Return a new model. Replace it with yours."""
    return nn.Linear(FEATURES, CLASSES)


def initial_arrays() -> ArrayRecord:
    """Return the weights at which training starts."""
    return ArrayRecord(build_model().state_dict())


def train_locally(arrays: ArrayRecord, inputs: np.ndarray, labels: np.ndarray) -> ArrayRecord:
    """Return the weights after a pass of SGD. Only an app for devices calls this."""
    model = build_model()
    model.load_state_dict(arrays.to_torch_state_dict())
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
    batches = zip(torch.tensor(inputs).split(4), torch.tensor(labels).split(4), strict=True)
    for features, targets in batches:
        optimiser.zero_grad()
        loss(model(features), targets).backward()
        optimiser.step()
    return ArrayRecord(model.state_dict())


def predict(arrays: ArrayRecord, inputs: np.ndarray) -> np.ndarray:
    """Return the most likely class of each row."""
    model = build_model().eval()
    model.load_state_dict(arrays.to_torch_state_dict())
    with torch.no_grad():
        logits = model(torch.tensor(inputs))
    return np.asarray(logits.argmax(dim=1))

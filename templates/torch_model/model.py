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


def gradient(
    weights: dict[str, np.ndarray], example: tuple[np.ndarray, int]
) -> dict[str, np.ndarray]:
    """Return the gradient of one example's loss. Only an app for devices calls this."""
    features, label = example
    parameters = {name: torch.tensor(array, requires_grad=True) for name, array in weights.items()}
    batch_of_one = torch.tensor(features).unsqueeze(0)
    outputs = torch.func.functional_call(build_model(), parameters, batch_of_one)
    loss(outputs, torch.tensor(label).unsqueeze(0)).backward()
    return {name: np.asarray(parameter.grad) for name, parameter in parameters.items()}


def predict(arrays: ArrayRecord, inputs: np.ndarray) -> np.ndarray:
    """Return the most likely class of each row."""
    model = build_model().eval()
    model.load_state_dict(arrays.to_torch_state_dict())
    with torch.no_grad():
        logits = model(torch.tensor(inputs))
    return np.asarray(logits.argmax(dim=1))

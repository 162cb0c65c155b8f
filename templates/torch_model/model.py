"""The model, in torch. Every trained parameter gets noise, so keep them few."""

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch import nn

from .data import CLASSES, FEATURES

loss = nn.CrossEntropyLoss()


def build() -> nn.Module:
    return nn.Linear(FEATURES, CLASSES)


def first_arrays() -> ArrayRecord:
    return ArrayRecord(build().state_dict())


def gradient(
    weights: dict[str, np.ndarray], example: tuple[np.ndarray, int]
) -> dict[str, np.ndarray]:
    """Return the gradient of one example's loss. Only an app for devices calls this."""
    tensors = {name: torch.tensor(array, requires_grad=True) for name, array in weights.items()}
    x, y = (torch.tensor(part)[None] for part in example)
    loss(torch.func.functional_call(build(), tensors, x), y).backward()
    return {name: np.asarray(tensor.grad) for name, tensor in tensors.items()}


def predict(arrays: ArrayRecord, inputs: np.ndarray) -> np.ndarray:
    model = build().eval()
    model.load_state_dict(arrays.to_torch_state_dict())
    with torch.no_grad():
        return np.asarray(model(torch.tensor(inputs)).argmax(dim=1))

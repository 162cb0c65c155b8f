"""The paper's two models in torch, for the cross-silo app and the experiments."""

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.features import Examples

_EVALUATION_BATCH = 250


def model_for(inputs: np.ndarray) -> nn.Module:
    """Return a linear classifier for rows of features, or the paper's ConvNet for images.

    Parameters
    ----------
    inputs : numpy.ndarray
        Examples' inputs, of which only the shape matters.

    Examples
    --------
    >>> model_for(np.zeros((2, 384)))
    Linear(in_features=384, out_features=10, bias=True)
    """
    if inputs.ndim == 2:
        return _linear(features=inputs.shape[1])
    return _convnet(image_shape=inputs.shape[1:])


def accuracy(model: nn.Module, examples: Examples) -> float:
    """Return the fraction of examples that are classified correctly.

    Parameters
    ----------
    model : torch.nn.Module
        A classifier, on any device.
    examples : Examples
        Its inputs, and their labels.

    Examples
    --------
    >>> examples = Examples(np.ones((2, 4)), np.array([0, 7]))
    >>> accuracy(model_for(examples.inputs), examples)
    0.5
    """
    device = next(model.parameters()).device
    batches = []
    with torch.no_grad():
        for start in range(0, len(examples.labels), _EVALUATION_BATCH):
            inputs = torch.tensor(examples.inputs[start : start + _EVALUATION_BATCH], device=device)
            batches.append(model(inputs.float()).argmax(dim=1))
    predictions = torch.cat(batches).cpu().numpy()
    return float((predictions == examples.labels).mean())


def as_dataset(examples: Examples) -> TensorDataset:
    """Return the examples as float32 inputs and int64 labels."""
    return TensorDataset(torch.tensor(examples.inputs).float(), torch.tensor(examples.labels))


def _linear(features: int) -> nn.Module:
    model = nn.Linear(features, CLASSES)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    return model


def _convnet(image_shape: tuple[int, ...]) -> nn.Module:
    body = nn.Sequential(
        nn.Conv2d(image_shape[0], 16, kernel_size=8, stride=2, padding=2),
        nn.Tanh(),
        nn.AvgPool2d(kernel_size=2, stride=1),
        nn.Conv2d(16, 32, kernel_size=4, stride=2),
        nn.Tanh(),
        nn.AvgPool2d(kernel_size=2, stride=1),
        nn.Flatten(),
    )
    width = body(torch.zeros(1, *image_shape)).shape[1]
    # The paper lists a tanh after the last layer too, which would cap the logits. It is left out.
    return nn.Sequential(*body, nn.Linear(width, 32), nn.Tanh(), nn.Linear(32, CLASSES))

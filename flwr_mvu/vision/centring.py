"""Centring scattering features by a mean that is paid for within epsilon.

All features share a large mean, which uses up the clip norm and says nothing of the class. A run
gets that mean as a private statistic, and projects its direction out of every example.
"""

import numpy as np
import torch
from torch import Tensor, nn

from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.extractors import SCATTERING_PATHS

DIRECTION = "direction"
"""The name of the mean's direction among a model's arrays."""
_COLOUR_CHANNELS = 3 * SCATTERING_PATHS
_CIFAR_POSITIONS = 8 * 8
_RANK = 4
"""The mean is nearly a product of a scattering path and a position, and the noise is not."""


class CentredLinear(nn.Linear):
    """A linear classifier that ignores one direction of its inputs. Its weights start at zero.

    Parameters
    ----------
    features : int
        The length of an input.

    Attributes
    ----------
    direction : torch.Tensor
        A unit vector, or zeros until it is known. It travels with the model, and is not trained.

    Examples
    --------
    >>> model = CentredLinear(2)
    >>> model.weight.data += 1
    >>> model.direction = torch.tensor([1.0, 0.0])
    >>> model(torch.tensor([100.0, 3.0]))[0].item()
    3.0
    """

    direction: Tensor

    def __init__(self, features: int) -> None:
        super().__init__(features, CLASSES)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer(DIRECTION, torch.zeros(features))

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the logits of `inputs`, less their component along the direction."""
        inputs = inputs.float()
        component = (inputs @ self.direction)[..., None]
        centred = torch.addcmul(inputs, -component, self.direction)
        return super().forward(centred)


def mean_direction(weights: np.ndarray) -> np.ndarray:
    """Return the unit vector along the features' mean, with most of the noise removed.

    Parameters
    ----------
    weights : numpy.ndarray
        One or more rows, each a noisy estimate of a multiple of the mean of scattering features.

    Examples
    --------
    >>> direction = mean_direction(np.full((1, 3969), 5.0))
    >>> bool(np.allclose(direction, 1 / 63))
    True
    """
    is_colour = weights.shape[1] % (_COLOUR_CHANNELS * _CIFAR_POSITIONS) == 0
    channels = _COLOUR_CHANNELS if is_colour else SCATTERING_PATHS
    by_channel = weights.mean(axis=0).reshape(channels, -1)
    left, singular_values, right = np.linalg.svd(by_channel, full_matrices=False)
    low_rank = (left[:, :_RANK] * singular_values[:_RANK]) @ right[:_RANK]
    mean = low_rank.ravel()
    norm = np.linalg.norm(mean) or 1
    return (mean / norm).astype(np.float32)


def folded(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays of the plain linear model that equals a `CentredLinear`.

    Parameters
    ----------
    arrays : dict of str to numpy.ndarray
        A model's arrays. Those of a model without a direction are returned as they are.

    Examples
    --------
    >>> arrays = {"weight": np.ones((1, 2)), "bias": np.zeros(1), "direction": np.array([1.0, 0.0])}
    >>> folded(arrays)
    {'weight': array([[0., 1.]]), 'bias': array([0.])}
    """
    if DIRECTION not in arrays:
        return arrays
    weight = arrays["weight"]
    direction = arrays[DIRECTION]
    return {"weight": weight - np.outer(weight @ direction, direction), "bias": arrays["bias"]}

"""Each lane's gradient of a convolution's weight, for `lanes`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn import grad

from flwr_mvu.per_example.torch.factors import (
    DenseGradients,
    LaneGradients,
    OuterProducts,
    products_are_cheaper,
)

_WEIGHT_GRADIENTS: dict[int, Any] = {
    3: grad.conv1d_weight,
    4: grad.conv2d_weight,
    5: grad.conv3d_weight,
}
"""By the number of the weight's axes."""


class Geometry(NamedTuple):
    """A convolution's settings in torch's order. Each is one number, or one for each axis."""

    stride: int | Sequence[int]
    padding: int | Sequence[int]
    dilation: int | Sequence[int]


def convolution_gradients(
    images: Tensor, weight: Tensor, lanes: int, geometry: Geometry, output_gradients: Tensor
) -> LaneGradients:
    """Return each lane's gradient of `weight`.

    `images` and `output_gradients` have the lanes one after another along their first axis. A lane
    may have several images, such as the frames of a video.
    """
    positions = output_gradients[:, 0].numel() // lanes
    if products_are_cheaper(positions, rows=len(weight), columns=weight[0].numel()):
        left = output_gradients.flatten(2).mT.reshape(lanes, positions, -1)
        patches = _patches(images, weight.shape[2:], geometry)
        return OuterProducts(left, patches.reshape(lanes, positions, -1))

    # One convolution in which each image is a group of channels.
    grouped_images = images.flatten(0, 1)[None]
    grouped_gradients = output_gradients.flatten(0, 1)[None]
    grouped_shape = (len(images) * len(weight), *weight.shape[1:])
    weight_gradient = _WEIGHT_GRADIENTS[weight.ndim]
    by_image = weight_gradient(
        grouped_images, grouped_shape, grouped_gradients, *geometry, groups=len(images)
    ).reshape(lanes, -1, *weight.shape)
    return DenseGradients(by_image[:, 0] if len(images) == lanes else by_image.sum(dim=1))


def _patches(images: Tensor, kernel_shape: torch.Size, geometry: Geometry) -> Tensor:
    """Return a view with the axes (image, *position, channel, *kernel)."""
    axes = len(kernel_shape)
    strides, paddings, dilations = (_for_each_axis(setting, axes) for setting in geometry)
    if any(paddings):
        both_sides = []
        for padding in reversed(paddings):  # `F.pad` starts at the last axis.
            both_sides += [padding, padding]
        images = F.pad(images, both_sides)
    for axis in range(axes):
        span = dilations[axis] * (kernel_shape[axis] - 1) + 1
        windows = images.unfold(2 + axis, span, strides[axis])
        images = windows[..., :: dilations[axis]]
    return images.movedim(1, 1 + axes)


def _for_each_axis(setting: int | Sequence[int], axes: int) -> list[int]:
    values = list(setting) if isinstance(setting, Sequence) else [setting]
    return values * axes if len(values) == 1 else values

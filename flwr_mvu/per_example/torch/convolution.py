"""Each example's gradient of a convolution's weight."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn import grad

from flwr_mvu.per_example.torch.factors import Dense, LaneGradients, Products, factors_pay

_WEIGHT_GRADIENTS: dict[int, Any] = {
    3: grad.conv1d_weight,
    4: grad.conv2d_weight,
    5: grad.conv3d_weight,
}


def convolution_form(
    images: Tensor, weight: Tensor, examples: int, geometry: tuple[Any, Any, Any], gradients: Tensor
) -> LaneGradients:
    """`geometry` is the stride, padding and dilation. An example may have several `images`."""
    positions = gradients[:, 0].numel() // examples
    if factors_pay(positions, len(weight), weight[0].numel()):
        left = gradients.flatten(2).mT.reshape(examples, positions, -1)
        patches = _patches(images, weight.shape[2:], *geometry)
        return Products(left, patches.reshape(examples, positions, -1))
    # One convolution in which each image is a group of channels.
    size = (len(images) * len(weight), *weight.shape[1:])
    each = _WEIGHT_GRADIENTS[weight.ndim](
        images.flatten(0, 1)[None], size, gradients.flatten(0, 1)[None], *geometry, len(images)
    ).reshape(examples, -1, *weight.shape)
    return Dense(each[:, 0] if len(images) == examples else each.sum(dim=1))


def _patches(
    images: Tensor, kernel: torch.Size, stride: Any, padding: Any, dilation: Any
) -> Tensor:
    """Return a view with the axes (image, *position, channel, *kernel)."""
    axes = len(kernel)
    strides, pads, gaps = (
        [*each] * (axes // len(each)) if isinstance(each, Sequence) else [each] * axes
        for each in (stride, padding, dilation)
    )
    if any(pads):
        images = F.pad(images, [pad for pad in reversed(pads) for _ in range(2)])
    for axis, (size, step, gap) in enumerate(zip(kernel, strides, gaps, strict=True)):
        images = images.unfold(2 + axis, gap * (size - 1) + 1, step)[..., ::gap]
    return images.movedim(1, 1 + axes)

"""One gradient for each example, for experiments in which every example is a client."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap


def per_example_gradients(
    model: nn.Module,
    loss: Callable[[Tensor, Tensor], Tensor],
    inputs: Tensor,
    targets: Tensor,
    names: Sequence[str],
) -> Tensor:
    """Return one flat gradient for each example, over the parameters `names`."""

    def example_loss(parameters: dict[str, Any], x: Tensor, target: Tensor) -> Tensor:
        return loss(functional_call(model, parameters, x[None]), target[None]).sum()

    parameters = {name: model.get_parameter(name).detach() for name in names}
    gradients = vmap(grad(example_loss), in_dims=(None, 0, 0))(parameters, inputs, targets)
    return torch.cat([gradients[name].flatten(1) for name in names], dim=1)

"""Per-example gradients of a torch model, and their clipped sum.

The model and the loss see one example at a time, so neither can mix examples by accident.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import default_collate

from flwr_mvu.vision.batches import check_pair

Loss = Callable[[Tensor, Tensor], Tensor]


def per_example_gradients(
    model: nn.Module, loss: Loss, inputs: Tensor, targets: Tensor, names: Sequence[str]
) -> Tensor:
    """Return one flat gradient for each example, over `names`. Frozen arrays get zeros."""
    state = model.state_dict(keep_vars=True)
    trained = {name: p for name, p in model.named_parameters() if p.requires_grad}

    def example_loss(parameters: dict[str, Any], x: Tensor, target: Tensor) -> Tensor:
        # Fresh buffers, so that no example leaves a trace for the next.
        buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
        return loss(functional_call(model, (parameters, buffers), x[None]), target[None]).sum()

    try:
        detached = {name: parameter.detach() for name, parameter in trained.items()}
        mapped = vmap(grad(example_loss), (None, 0, 0), randomness="different")
        gradients = list(mapped(detached, inputs, targets).values())
    except RuntimeError:  # vmap lacks some layers, and control flow that depends on the data.
        rows = [
            torch.autograd.grad(
                example_loss(trained, *pair), [*trained.values()], materialize_grads=True
            )
            for pair in zip(inputs, targets, strict=True)
        ]
        gradients = [torch.stack(column) for column in zip(*rows, strict=True)]
    by_identity = dict(zip(map(id, trained.values()), gradients, strict=True))  # For tied weights.
    return torch.cat(
        [
            by_identity[id(state[name])].reshape(len(inputs), -1)
            if id(state[name]) in by_identity
            else state[name].new_zeros(len(inputs), state[name].numel())
            for name in names
        ],
        dim=1,
    )


def clipped_gradient_sum(
    model: nn.Module,
    loss: Loss,
    examples: Iterable[Any],
    *,
    names: Sequence[str],
    clip_norm: float,
    physical_batch_size: int,
) -> np.ndarray:
    """Return the float64 sum of the examples' gradients, each clipped to `clip_norm`.

    An example with a non-finite gradient adds nothing. No examples give zeros.
    """
    if any(isinstance(module, _BatchNorm) and module.training for module in model.modules()):
        raise ValueError("BatchNorm mixes examples. Use GroupNorm, or put it in eval mode.")
    state = model.state_dict()
    device = state[names[0]].device
    total = torch.zeros(sum(state[name].numel() for name in names), dtype=torch.float64)
    remaining = map(check_pair, examples)
    while chunk := list(itertools.islice(remaining, physical_batch_size)):
        inputs, targets = (part.to(device) for part in default_collate(chunk))
        gradients = per_example_gradients(model, loss, inputs, targets, names).cpu().double()
        norms = gradients.norm(dim=1)
        factors = (clip_norm / norms.clamp(min=clip_norm)).nan_to_num(nan=0.0)
        gradients[~norms.isfinite()] = 0
        total += factors @ gradients
    return total.numpy()

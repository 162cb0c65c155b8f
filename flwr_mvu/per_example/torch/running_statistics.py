"""Refusing or reporting layers that learn outside the gradient, as BatchNorm does.

Only gradients leave a node, so the server's copy of such a layer would never learn.
"""

from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource
from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.task import note_finding
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.objective import Objective


def refuse_running_statistics(model: nn.Module) -> None:
    """Raise `UnsupportedAppError` for a normalisation layer that would update its statistics."""
    for layer in model.modules():
        if layer.training and isinstance(layer, _BatchNorm):
            raise UnsupportedAppError(
                "BatchNorm mixes examples. Use GroupNorm, or put it in eval mode and exclude its "
                "running statistics."
            )
        if layer.training and _tracks_statistics(layer):
            raise UnsupportedAppError(
                f"The running statistics of {type(layer).__name__} would never move, and the "
                "model would predict badly. Build it with track_running_stats=False, use "
                "GroupNorm, or put it in eval mode and exclude its running statistics."
            )


def _tracks_statistics(layer: nn.Module) -> bool:
    """Return whether the layer has running statistics, and updates them.

    A frozen BatchNorm has such buffers too, but neither the switch nor a momentum.
    """
    names = [name for name, _ in layer.named_buffers(recurse=False)]
    has_statistics = any(name.startswith(("running_", "moving_")) for name in names)
    updates_them = getattr(layer, "track_running_stats", hasattr(layer, "momentum"))
    return has_statistics and bool(updates_them)


def note_moving_buffers(objective: Objective, source: ExampleSource, trained: list[Tensor]) -> None:
    """Add a finding if a forward pass changes a stored buffer, as an app's own average does.

    It tries made-up values in the shapes of the first row. So call it after the sum, and let no
    reply depend on it.
    """
    model = objective.model

    def changed_buffers(example: Example) -> list[str]:
        before = {name: buffer.clone() for name, buffer in _stored_buffers(model).items()}
        inputs, target = example.filled_with(1).batch_of_one(trained[0])
        objective(inputs, target)
        after = _stored_buffers(model)
        return [name for name, buffer in before.items() if not _is_same(buffer, after[name])]

    if not (_stored_buffers(model) and source.rows):
        return
    with suppress(*FAILURES):
        with Isolation(source.app_code, reading=True) as isolation:
            example = isolation.call(source.read, source.rows[0])
        state = [*trained, *model.buffers()]
        with Isolation([model, objective.loss], state=state) as isolation:
            changed = isolation.call(changed_buffers, example)
        if changed:
            note_finding(
                "moving buffers",
                f"The model updates {changed[0]} as it runs. Only gradients leave a node, so the "
                "server's would never move. Use a layer without such a buffer, or keep that "
                "layer in eval mode.",
            )


def _stored_buffers(model: nn.Module) -> dict[str, Tensor]:
    """Return the float buffers of the state dict, for layers in training mode."""
    buffers = {}
    for prefix, layer in model.named_modules():
        for name, buffer in layer.named_buffers(prefix, recurse=False):
            if layer.training and buffer.is_floating_point():
                buffers[name] = buffer
    stored = model.state_dict(keep_vars=True) if buffers else {}
    return {name: buffer for name, buffer in buffers.items() if name in stored}


def _is_same(before: Tensor, after: Tensor) -> bool:
    if before.shape != after.shape:
        return False
    return torch.allclose(before, after, rtol=0, atol=0, equal_nan=True)

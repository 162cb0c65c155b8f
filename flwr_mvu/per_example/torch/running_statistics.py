"""Layers that learn outside the gradient. Nothing of that leaves a node, so they never would."""

from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource
from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.task import note_finding
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.objective import Objective


def refuse_running_statistics(model: nn.Module) -> None:
    """Raise `UnfitApp` for a normalisation layer that would update its statistics."""
    for layer in model.modules():
        if layer.training and isinstance(layer, _BatchNorm):
            raise UnfitApp(
                "BatchNorm mixes examples. Use GroupNorm, or put it in eval mode and exclude its "
                "running statistics."
            )
        if layer.training and _tracks_statistics(layer):
            raise UnfitApp(
                f"The running statistics of {type(layer).__name__} would never move, and the "
                "model would predict badly. Build it with track_running_stats=False, use "
                "GroupNorm, or put it in eval mode and exclude its running statistics."
            )


def _tracks_statistics(layer: nn.Module) -> bool:
    """A frozen BatchNorm has such buffers too, but neither the switch nor a momentum."""
    names = [name for name, _ in layer.named_buffers(recurse=False)]
    updates = getattr(layer, "track_running_stats", hasattr(layer, "momentum"))
    return bool(updates) and any(name.startswith(("running_", "moving_")) for name in names)


def note_moving_buffers(objective: Objective, source: ExampleSource, trained: list[Tensor]) -> None:
    """Add a finding if a forward pass changes a stored buffer, as an app's own average does.

    It tries made-up values in the shapes of the first row. So call it after the sum, and let no
    reply depend on it.
    """
    model = objective.model

    def changed_buffers(example: Example) -> list[str]:
        before = {name: buffer.clone() for name, buffer in _stored_buffers(model).items()}
        objective(*example.filled_with(1).batch_of_one(trained[0]))
        after = _stored_buffers(model)
        return [name for name, buffer in before.items() if not _is_same(buffer, after[name])]

    if not (_stored_buffers(model) and source.rows):
        return
    with suppress(*FAILURES):
        with Isolation(source.code, reading=True) as guards:
            example = guards.call(source.read, source.rows[0])
        with Isolation([model, objective.loss], state=[*trained, *model.buffers()]) as guards:
            changed = guards.call(changed_buffers, example)
        if changed:
            note_finding(
                "moving buffers",
                f"The model updates {changed[0]} as it runs. Only gradients leave a node, so the "
                "server's would never move. Use a layer without such a buffer, or keep that "
                "layer in eval mode.",
            )


def _stored_buffers(model: nn.Module) -> dict[str, Tensor]:
    """Return the float buffers of the state dict, for layers in training mode."""
    buffers = {
        name: buffer
        for prefix, layer in model.named_modules()
        if layer.training
        for name, buffer in layer.named_buffers(prefix, recurse=False)
        if buffer.is_floating_point()
    }
    stored = model.state_dict(keep_vars=True) if buffers else {}
    return {name: buffer for name, buffer in buffers.items() if name in stored}


def _is_same(before: Tensor, after: Tensor) -> bool:
    return before.shape == after.shape and torch.allclose(before, after, 0, 0, equal_nan=True)

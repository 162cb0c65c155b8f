"""The clipped gradient sum of a torch model."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from flwr_mvu.sums import UnfitApp
from flwr_mvu.sums.isolation import Isolation
from flwr_mvu.sums.reading import Tables
from flwr_mvu.sums.summing import FAILURES, Outcome, Unit, clipped_sum
from flwr_mvu.sums.torch.binding import Binding
from flwr_mvu.sums.torch.examples import Example
from flwr_mvu.sums.torch.objective import Loss, Objective
from flwr_mvu.sums.torch.one_at_a_time import OneAtATime
from flwr_mvu.sums.torch.together import Together

_BACKBONE = 2**22
_CANNOT_RUN = (
    "The model or its loss cannot run on rows of this data set's shapes and types. The node's own "
    "log has torch's error. Make the layers, the inputs and the targets fit each other."
)


def model_sum(
    binding: Binding,
    loss: Loss | None,
    units: Iterable[Unit],
    clip_norm: float,
    outcome: Outcome,
    expected: float,
    most_at_once: int | None,
) -> np.ndarray:
    """Return the flat sum of the units' clipped gradients, over `binding.trained`.

    `expected` is the number of units by public knowledge. Only the speed depends on it.
    """
    objective, parameters = Objective(binding.model, loss), list(binding.trained.values())
    guards = isolated([binding.model, loss], parameters)
    with guards as isolation, torch.enable_grad(), _plain_checkpoints():
        alone = OneAtATime(objective, parameters, clip_norm, isolation, outcome)
        if most_at_once != 1 and _suits_lanes(_modules([binding.model, loss]), parameters):
            return Together(alone, expected, most_at_once).sum(units)
        return clipped_sum(units, alone)


def refuse_unless_it_runs(binding: Binding, loss: Loss | None, tables: Tables) -> None:
    """Raise `UnfitApp` if the model fails on made-up rows of the tables' shapes and types.

    No row is read. Layers, inputs and targets that do not fit each other fail for any values.
    """
    if tables.columns[0].shape == (0,):  # Such a table does not say what its rows would be like.
        return
    objective = Objective(binding.model, loss)
    parameters = list(binding.trained.values())

    def gradient(example: Example) -> None:
        value, _ = objective(*example.batch_of_one(parameters[0]))
        torch.autograd.grad(value, parameters, allow_unused=True)

    with isolated([binding.model, loss], parameters) as guards:
        for make_up in (torch.zeros, torch.ones, _uneven):
            row = [make_up(each.shape[1:]).to(each.dtype) for each in tables.columns]
            try:
                with torch.enable_grad(), _plain_checkpoints():
                    guards.call(gradient, Example.of(row, collated=False, copy=False))
                return
            except FAILURES as error:
                cause = error
    if isinstance(cause, RuntimeError):  # The type of torch's own errors.
        raise UnfitApp(_CANNOT_RUN) from cause


def _uneven(shape: torch.Size) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) * 2


def isolated(roots: Sequence[object], trained: Sequence[Tensor] = ()) -> Isolation:
    """Return guards that also put back these parameters, and every module's buffers."""
    buffers = (buffer for module in _modules(roots) for buffer in module.buffers())
    return Isolation(roots, state=[*trained, *buffers])


@contextmanager
def _plain_checkpoints() -> Iterator[None]:
    """A reentrant checkpoint hides its parameters from `autograd.grad`. Use the other kind."""

    def apply(function: Any, preserve_rng_state: bool, *inputs: Any) -> Any:
        return checkpoint(
            function, *inputs, use_reentrant=False, preserve_rng_state=preserve_rng_state
        )

    with mock.patch.object(CheckpointFunction, "apply", apply):
        yield


def _modules(roots: Sequence[object]) -> list[nn.Module]:
    return [each for each in roots if isinstance(each, nn.Module)]


def _suits_lanes(modules: Sequence[nn.Module], parameters: Sequence[Tensor]) -> bool:
    # The bound on rounding needs float32 values, and float64 on their device.
    is_plain = all(each.dtype == torch.float32 and not each.is_mps for each in parameters)
    # Lanes never ask for a parameter's own gradient, so its hooks would not run.
    is_hooked = any(each._backward_hooks for each in parameters)
    # TorchScript would conclude from a lane that its inputs never need gradients.
    is_script = any(isinstance(m, torch.jit.ScriptModule) for e in modules for m in e.modules())
    # One example of a pretrained model keeps a processor busy, and each shape's trial costs one.
    is_large = parameters[0].is_cpu and _frozen_weights(modules) > _BACKBONE
    is_on_one_device = len({each.device for each in parameters}) == 1
    return is_plain and is_on_one_device and not (is_hooked or is_script or is_large)


def _frozen_weights(modules: Sequence[nn.Module]) -> int:
    layers = (m for each in modules for m in each.modules() if not isinstance(m, nn.Embedding))
    return sum(p.numel() for m in layers for p in m.parameters(False) if not p.requires_grad)

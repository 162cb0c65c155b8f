"""The clipped gradient sum of a torch model."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import Tables
from flwr_mvu.per_example.summing import FAILURES, BatchOutcome, Unit, clipped_sum
from flwr_mvu.per_example.torch.binding import Binding
from flwr_mvu.per_example.torch.examples import as_batches
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.per_example.torch.objective import Loss, Objective
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.patching import replaced

_BACKBONE = 2**22
_CANNOT_RUN = (
    "The model or its loss cannot run on rows of this data set's shapes. The node's own "
    "log has torch's error. Make the layers, the inputs and the targets fit each other."
)


def model_sum(
    binding: Binding,
    loss: Loss | None,
    units: Iterable[Unit],
    clip_norm: float,
    outcome: BatchOutcome,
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
            total = LaneSummer(alone, binding.loaded, expected, most_at_once).sum(units)
        else:
            total = clipped_sum(units, alone)
    return total.cpu().numpy()


def refuse_unless_it_runs(binding: Binding, loss: Loss | None, tables: Tables) -> None:
    """Raise `UnfitApp` if the layers do not fit each other, or the shapes of the tables' rows.

    No row is read. A made-up one nearly always runs, which is quick. If it does not, tensors
    without values decide, in each usual type: the server picks the weights, and a blank cell can
    change a column's type.
    """
    if tables.columns[0].shape == (0,):  # Such a table does not say what its rows would be like.
        return
    objective = Objective(binding.model, loss)
    parameters = list(binding.trained.values())

    def forward(dtypes: Sequence[torch.dtype]) -> None:
        pairs = zip(tables.columns, dtypes, strict=True)
        row = [torch.zeros(1, *column.shape[1:], dtype=dtype) for column, dtype in pairs]
        objective(*(as_batches(part, parameters[0])[0] for part in row))

    with isolated([binding.model, loss], parameters) as guards:
        with suppress(*FAILURES):
            return guards.call(forward, [column.dtype for column in tables.columns])

        from torch._subclasses import FakeTensorMode

        def without_values(dtypes: Sequence[torch.dtype]) -> None:
            with FakeTensorMode(allow_non_fake_inputs=True):
                forward(dtypes)

        errors = []
        for dtypes in product([parameters[0].dtype, torch.int64], repeat=len(tables.columns)):
            try:
                return guards.call(without_values, dtypes)
            except FAILURES as error:
                errors.append(error)
    # A subclass of RuntimeError says that the model needs values, which proves nothing.
    if all(type(error) in (RuntimeError, ValueError) for error in errors):
        raise UnfitApp(_CANNOT_RUN) from errors[0]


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

    with replaced(CheckpointFunction, "apply", apply):
        yield


def _modules(roots: Sequence[object]) -> list[nn.Module]:
    return [each for each in roots if isinstance(each, nn.Module)]


def _suits_lanes(modules: Sequence[nn.Module], parameters: Sequence[Tensor]) -> bool:
    # The bound on rounding needs values of at most 32 bits, and float64 on their device.
    is_plain = all(each.element_size() <= 4 and not each.is_mps for each in parameters)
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

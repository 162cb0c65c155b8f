"""The clipped gradient sum of a torch model, by the fast path or by the slow one."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import StoredColumns
from flwr_mvu.per_example.summing import FAILURES, BatchOutcome, Unit, clipped_sum
from flwr_mvu.per_example.torch.binding import Binding
from flwr_mvu.per_example.torch.examples import as_batches
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.per_example.torch.objective import Loss, Objective
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.patching import replaced

_MAX_FROZEN_WEIGHTS_ON_CPU = 2**22
"""One example of a larger model keeps a processor busy, and each form's trial costs one more."""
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

    To add or remove one unit moves the sum by at most `clip_norm`, apart from the rounding that
    docs/proofs.md bounds.

    Parameters
    ----------
    binding : Binding
        The model, with the server's weights in it.
    loss : callable or None
        None takes the model's own loss.
    units : iterable
    clip_norm : float
    outcome : BatchOutcome
        It gets the norms and the failures.
    expected : float
        The number of units by public knowledge. Only the speed depends on it.
    most_at_once : int or None
        A limit on the width of a chunk. With 1, all examples take the slow path.
    """
    objective = Objective(binding.model, loss)
    parameters = list(binding.trained.values())
    roots = [binding.model, loss]
    with isolated(roots, parameters) as isolation, torch.enable_grad(), _plain_checkpoints():
        one_at_a_time = OneAtATime(objective, parameters, clip_norm, isolation, outcome)
        if most_at_once != 1 and _suits_lanes(_modules_among(roots), parameters):
            total = LaneSummer(one_at_a_time, binding.loaded, expected, most_at_once).sum(units)
        else:
            total = clipped_sum(units, one_at_a_time)
    return total.cpu().numpy()


def refuse_unless_it_runs(binding: Binding, loss: Loss | None, stored: StoredColumns) -> None:
    """Raise `UnsupportedAppError` if the layers do not fit each other or the rows' shapes.

    No row is read. A made-up one nearly always runs, which is quick. If it does not, tensors
    without values decide, in each usual type: the server picks the weights, and a blank cell can
    change a column's type.
    """
    columns = stored.columns
    if columns[0].shape == (0,):  # Such a column does not say what its rows would be like.
        return
    objective = Objective(binding.model, loss)
    parameters = list(binding.trained.values())

    def run_on_zeros(dtypes: Sequence[torch.dtype]) -> None:
        row = []
        for column, dtype in zip(columns, dtypes, strict=True):
            zeros = torch.zeros(1, *column.shape[1:], dtype=dtype)
            row.append(as_batches(zeros, parameters[0])[0])
        objective(*row)

    def run_without_values(dtypes: Sequence[torch.dtype]) -> None:
        with FakeTensorMode(allow_non_fake_inputs=True):
            run_on_zeros(dtypes)

    with isolated([binding.model, loss], parameters) as isolation:
        with suppress(*FAILURES):
            isolation.call(run_on_zeros, [column.dtype for column in columns])
            return

        usual_types = list(product([parameters[0].dtype, torch.int64], repeat=len(columns)))
        # The model's own type comes last, as its error is the one to show.
        for dtypes in reversed(usual_types):
            try:
                isolation.call(run_without_values, dtypes)
                return
            except FAILURES as error:
                # A subclass of RuntimeError says that the model needs values, which proves nothing.
                if type(error) not in (RuntimeError, ValueError):
                    return
                if dtypes is usual_types[0]:
                    raise UnsupportedAppError(_CANNOT_RUN) from error


def isolated(roots: Sequence[object], trained: Sequence[Tensor] = ()) -> Isolation:
    """Return guards that also put back these parameters, and every module's buffers."""
    buffers = [buffer for module in _modules_among(roots) for buffer in module.buffers()]
    return Isolation(roots, state=[*trained, *buffers])


def _plain_checkpoints() -> AbstractContextManager[None]:
    """Make every checkpoint non-reentrant, as the other kind hides its weights from autograd."""

    def apply(function: Any, preserve_rng_state: bool, *inputs: Any) -> Any:
        return checkpoint(
            function, *inputs, use_reentrant=False, preserve_rng_state=preserve_rng_state
        )

    return replaced(CheckpointFunction, "apply", apply)


def _modules_among(roots: Sequence[object]) -> list[nn.Module]:
    return [root for root in roots if isinstance(root, nn.Module)]


def _layers_of(modules: Sequence[nn.Module]) -> Iterator[nn.Module]:
    for module in modules:
        yield from module.modules()


def _suits_lanes(modules: Sequence[nn.Module], parameters: Sequence[Tensor]) -> bool:
    """Return whether the model and its loss may try the fast path."""
    # The bound on rounding needs values of at most 32 bits, and float64 on their device.
    if any(each.element_size() > 4 or each.is_mps for each in parameters):
        return False
    if len({each.device for each in parameters}) > 1:
        return False
    # Lanes never ask for a parameter's own gradient, so its hooks would not run.
    if any(each._backward_hooks for each in parameters):
        return False
    # TorchScript would conclude from a lane that its inputs never need gradients.
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in _layers_of(modules)):
        return False
    return not (parameters[0].is_cpu and _frozen_weights(modules) > _MAX_FROZEN_WEIGHTS_ON_CPU)


def _frozen_weights(modules: Sequence[nn.Module]) -> int:
    """Return the number of frozen weights, but for embeddings, which are only looked up."""
    count = 0
    for layer in _layers_of(modules):
        if not isinstance(layer, nn.Embedding):
            own = layer.parameters(recurse=False)
            count += sum(each.numel() for each in own if not each.requires_grad)
    return count

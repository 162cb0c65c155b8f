"""One pass of a model over a chunk, which gives every lane's gradient and its norm."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.torch.chunks import BranchPath, ChunkLayout
from flwr_mvu.per_example.torch.factors import DenseGradients, LaneGradients, merged, trusted_norms
from flwr_mvu.per_example.torch.lanes import Lanes, ParameterUse
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import OperatorCheck, OperatorNotAllowed

_SEES_ALL_LANES = "A hook on saved tensors would see all lanes."


class ChunkResult(NamedTuple):
    """The unclipped gradients of all lanes, with those of the fillers."""

    gradients: dict[int, LaneGradients]
    """For each parameter that was used, by its number."""
    norms: np.ndarray
    """Each lane's norm, or NaN where rounding may hide it."""
    clip_shares: np.ndarray
    """The share of the clip norm that each lane may use."""
    path: BranchPath
    activation_bytes: int
    """The memory that the forward pass took for one lane."""
    has_periodic_activations: bool
    """See `PeriodicLanes`. It is False for any other run."""


def run_lanes(
    summer: OneAtATime,
    layout: ChunkLayout,
    leaves: list[Any],
    seeds: np.ndarray,
    path: BranchPath = (),
    *,
    trace: list[str] | None = None,
    before: Callable[[], object] | None = None,
    mode_type: type[Lanes] = Lanes,
) -> ChunkResult:
    """Run the model forward and backward on all lanes.

    Parameters
    ----------
    summer : OneAtATime
        It holds the model, its trained parameters and its guards.
    layout : ChunkLayout
    leaves : list
        The leaves of the layout's examples, each with a first axis for the lanes.
    seeds : array
        For each lane's dropout. A negative one marks a made-up row.
    path : tuple of bool
        The path through the model's branches, if all rows are made up.
    trace : list, optional
        It gets the operators that run.
    before : callable, optional
        It is called first, and the guards undo what it does to the trained parameters.
    mode_type : type
        `Lanes`, or a subclass that watches the run.

    Raises
    ------
    LanesDiverged
        If the examples take different sides of an `if`.
    OperatorNotAllowed
        At an operator that may mix lanes.
    Exception
        If the model raises, or does something else that cannot be kept within a lane.
    """

    def run() -> ChunkResult:
        if before is not None:
            before()
        check = OperatorCheck(summer.parameters[0].device, trace)
        mode = mode_type(summer.parameters, layout.views, seeds, path, check)
        with _deterministic_kernels(), disable_saved_tensors_hooks(_SEES_ALL_LANES):
            return _forward_and_backward(summer, layout, leaves, mode, check)

    return summer.isolation.call(run, seed=UNUSED_SEED, may_log=False)


def _forward_and_backward(
    summer: OneAtATime, layout: ChunkLayout, leaves: list[Any], mode: Lanes, check: OperatorCheck
) -> ChunkResult:
    parameters = summer.parameters

    def loss_of_one_lane(lane_leaves: list[Tensor]) -> tuple[Tensor, Tensor]:
        return summer.objective.mean(layout.filler.pairs(lane_leaves))

    try:
        with check:
            losses, clip_shares = mode.run(loss_of_one_lane, leaves)
            outputs = [use.output for use in mode.uses]
            wanted: list[Any] = [*parameters, *layout.views, *outputs]
            check.begin_backward_pass()
            found = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
    finally:
        torch.clear_autocast_cache()  # It would keep a cast of every chunk's weights.
        if check.refused and mode.has_failed:  # One lane's error may have led all of them there.
            raise NotImplementedError("The lanes have shared an error.")
        if check.refused:  # However the model or autograd has passed it on.
            raise OperatorNotAllowed(check.refused)

    count = len(parameters)
    at_parameters = found[:count]
    at_views = found[count : 2 * count]
    at_outputs = found[2 * count :]
    has_bypassed_views = any(gradient is not None for gradient in at_parameters)
    if has_bypassed_views or mode.has_failed or summer.isolation.generators.were_used():
        raise NotImplementedError("The lanes have shared a parameter, an error or a random number.")

    gradients = _by_parameter(parameters, at_views, mode.uses, at_outputs)
    return ChunkResult(
        gradients=gradients,
        norms=trusted_norms(gradients.values(), summer.clip_norm),
        clip_shares=clip_shares.detach().double().cpu().numpy(),
        path=tuple(mode.path),
        activation_bytes=mode.activation_bytes,
        has_periodic_activations=mode.is_periodic,
    )


def _by_parameter(
    parameters: Sequence[Tensor],
    at_views: Sequence[Tensor | None],
    uses: Sequence[ParameterUse],
    at_outputs: Sequence[Tensor | None],
) -> dict[int, LaneGradients]:
    """Return each parameter's gradients, from those at its view and at its layers' outputs."""
    terms: dict[int, list[LaneGradients]] = defaultdict(list)
    for number, gradient in enumerate(at_views):
        if gradient is not None:
            terms[number].append(DenseGradients(gradient))
    for use, gradient in zip(uses, at_outputs, strict=True):
        if gradient is not None:
            terms[use.parameter].append(use.gradients_from(gradient))
    if not terms:
        raise NotImplementedError("No parameter has a gradient.")
    return {number: merged(each, parameters[number].shape) for number, each in terms.items()}


@contextmanager
def _deterministic_kernels() -> Iterator[None]:
    """Rule out kernels that add in the order in which their threads finish."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Some versions insist on it.
    settings: Any = torch._C  # The public calls import torch's compiler, which takes seconds.
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    was_warning_only = torch.is_deterministic_algorithms_warn_only_enabled()
    was_filling_memory = settings._get_deterministic_fill_uninitialized_memory()
    was_benchmarking = torch.backends.cudnn.benchmark
    settings._set_deterministic_algorithms(True, warn_only=False)
    settings._set_deterministic_fill_uninitialized_memory(False)
    torch.backends.cudnn.benchmark = False
    try:
        yield
    finally:
        settings._set_deterministic_algorithms(was_deterministic, warn_only=was_warning_only)
        settings._set_deterministic_fill_uninitialized_memory(was_filling_memory)
        torch.backends.cudnn.benchmark = was_benchmarking

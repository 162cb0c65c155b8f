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
from flwr_mvu.per_example.torch.chunks import Layout, Path
from flwr_mvu.per_example.torch.factors import Dense, LaneGradients, merged, trusted_norms
from flwr_mvu.per_example.torch.lanes import Lanes
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import NotAllowed, OperatorCheck

_SEES_ALL_LANES = "A hook on saved tensors would see all lanes."


class Computed(NamedTuple):
    gradients: dict[int, LaneGradients]
    """Of each parameter that was used, in all lanes."""
    norms: np.ndarray
    """NaN where rounding may hide one."""
    shares: np.ndarray
    """Of the clip norm."""
    path: Path
    activation_bytes: int
    """Of one lane."""
    is_periodic: bool
    """Whether the results of all calls were compared, and repeat every `PERIOD` lanes."""


def run_lanes(
    alone: OneAtATime,
    layout: Layout,
    leaves: list[Any],
    seeds: np.ndarray,
    path: Path = (),
    *,
    trace: list[str] | None = None,
    before: Callable[[], object] = tuple,
    mode_type: type[Lanes] = Lanes,
) -> Computed:
    """Run the model of `alone` on all lanes, under its guards.

    It raises `Diverged` if the lanes take different ways, and `NotAllowed` at an operator that may
    mix them.

    Parameters
    ----------
    leaves : list
        Those of the layout's examples, each with a first axis for the lanes.
    seeds : array
        For each lane's dropout. A negative one marks a made-up row.
    path : tuple of bool
        The way through the model's branches, if all rows are made up.
    trace : list, optional
        It gets the operators that run.
    before : callable, optional
        It is called first, and the guards undo what it does to the trained parameters.
    """

    def guarded() -> Computed:
        before()
        check = OperatorCheck(alone.parameters[0].device, trace)
        mode = mode_type(alone.parameters, layout.views, seeds, path, check)
        with _deterministic_kernels(), disable_saved_tensors_hooks(_SEES_ALL_LANES):
            return _computed(alone, layout, leaves, mode, check)

    return alone.isolation.call(guarded, seed=UNUSED_SEED, may_log=False)


def _computed(
    alone: OneAtATime, layout: Layout, leaves: list[Any], mode: Lanes, check: OperatorCheck
) -> Computed:
    parameters = alone.parameters
    try:
        with check:
            losses, shares = mode.run(
                lambda own: alone.objective.mean(layout.filler.pairs(own)), leaves
            )
            wanted: list[Any] = [*parameters, *layout.views, *(use.output for use in mode.uses)]
            check.begin_backward_pass()
            found = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
    finally:
        torch.clear_autocast_cache()  # It would keep a cast of every chunk's weights.
        if check.refused and mode.has_failed:  # One lane's error may have led all of them there.
            raise NotImplementedError("The lanes have shared an error.")
        if check.refused:  # However the model or autograd has passed it on.
            raise NotAllowed(check.refused)
    is_bypassed = any(each is not None for each in found[: len(parameters)])
    if is_bypassed or mode.has_failed or alone.isolation.generators.were_used():
        raise NotImplementedError("The lanes have shared a parameter, an error or a chance.")

    gradients = _gradients(parameters, mode, found[len(parameters) :])
    norms = trusted_norms(gradients.values(), alone.clip_norm)
    lane_shares = shares.detach().double().cpu().numpy()
    return Computed(gradients, norms, lane_shares, tuple(mode.path), mode.bytes, mode.is_periodic)


def _gradients(
    parameters: Sequence[Tensor], mode: Lanes, found: Sequence[Tensor | None]
) -> dict[int, LaneGradients]:
    """Return one form for each parameter, from the gradients at its views and at its uses."""
    makers: list[tuple[int, Callable[[Tensor], LaneGradients]]] = [
        *((number, Dense) for number in range(len(parameters))),
        *((use.parameter, use.form) for use in mode.uses),
    ]
    forms: dict[int, list[LaneGradients]] = defaultdict(list)
    for (number, to_form), gradient in zip(makers, found, strict=True):
        if gradient is not None:
            forms[number].append(to_form(gradient))
    if not forms:
        raise NotImplementedError("No parameter has a gradient.")
    return {number: merged(each, parameters[number].shape) for number, each in forms.items()}


@contextmanager
def _deterministic_kernels() -> Iterator[None]:
    """Kernels that add in the order in which their threads finish would round by chance."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Some versions insist on it.
    settings: Any = torch._C  # The public calls import torch's compiler, which takes seconds.
    was_on = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    filled = settings._get_deterministic_fill_uninitialized_memory()
    timed = torch.backends.cudnn.benchmark
    settings._set_deterministic_algorithms(True, warn_only=False)
    settings._set_deterministic_fill_uninitialized_memory(False)
    torch.backends.cudnn.benchmark = False
    try:
        yield
    finally:
        settings._set_deterministic_algorithms(was_on, warn_only=only_warned)
        settings._set_deterministic_fill_uninitialized_memory(filled)
        torch.backends.cudnn.benchmark = timed

"""The node's own test of its device, for one model, form of example and width.

Made-up rows show whether a lane's bits depend on its neighbours or on its place. The test uses
weights of the node's own, as a server could send some that hide a difference. It could miss what
changes only a few values: a kernel's scalar tail, or a row's alignment in memory. So filled chunks
have no tail, and an example's alignment is drawn for it alone.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.torch.chunks import GAP, BranchPath, ChunkLayout
from flwr_mvu.per_example.torch.examples import stack
from flwr_mvu.per_example.torch.lanes import Lanes, PeriodicLanes
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import OperatorNotAllowed
from flwr_mvu.per_example.torch.running import ChunkResult, run_lanes
from flwr_mvu.per_example.torch.widths import PERIOD

_MILD_FACTORS = (0.0, 1e3, 1e-42, -1.0)
_HOSTILE_FACTORS = (math.nan, math.inf, 1e37, *_MILD_FACTORS)
"""What the neighbours' values are multiplied by. The mild ones serve a loss that refuses NaN."""
_GAINS = (1.0, 3.0, 2.0, 1.5)
"""The scale of each layer's made-up weights, for each trial. Larger ones magnify rounding."""
_DAMPINGS = (1.0, 1e-2, 1e-4)
"""They lower a gain at which the loss saturates."""
_MAX_KEPT_VERDICTS = 4096


class LaneVerdict(Enum):
    """What the node's test has found a lane's bits to depend on."""

    ANY_PLACE = "A lane's bits depend on its row and its remainder alone, so chunks are filled."
    OWN_PLACE = "They may also depend on its place, so each example draws its lane."
    NO_LANES = "They may depend on other lanes, so examples run one at a time."

    def allows(self, layout: ChunkLayout) -> bool:
        """Return whether examples may run in chunks of this layout."""
        if layout.is_filled:
            return self is LaneVerdict.ANY_PLACE
        return self is not LaneVerdict.NO_LANES


_verdicts: dict[bytes, LaneVerdict] = {}
"""The verdicts of this process, each under its `_key`."""


def verdict_on(
    summer: OneAtATime,
    loaded: Sequence[Tensor],
    layout: ChunkLayout,
    path: BranchPath,
    trace: list[str],
) -> LaneVerdict:
    """Test chunks of this layout on one path through the model, unless that has been done.

    Parameters
    ----------
    summer : OneAtATime
        It holds the model, its trained parameters and its guards.
    loaded : sequence of tensors
        All of the model's tensors that a server has set. They keep their values.
    layout : ChunkLayout
    path : tuple of bool
    trace : list of str
        The operators that a single lane has just run on that path, so that a verdict is never
        taken for other kernels.
    """
    if summer.parameters[0].is_cpu and not layout.is_filled:
        return LaneVerdict.OWN_PLACE  # The project's own tests cover that.

    distinct = {id(tensor): tensor for tensor in (*summer.parameters, *loaded)}
    tensors = list(distinct.values())
    key = _key(summer, tensors, layout, path, trace)
    if key not in _verdicts:
        if len(_verdicts) >= _MAX_KEPT_VERDICTS:
            _verdicts.clear()
        weights = [tensor for tensor in tensors if tensor.is_floating_point()]
        with _values_restored(weights):
            _verdicts[key] = _SelfTest(summer, weights, layout, path).verdict()
    return _verdicts[key]


def _key(
    summer: OneAtATime,
    tensors: Sequence[Tensor],
    layout: ChunkLayout,
    path: BranchPath,
    trace: list[str],
) -> bytes:
    """Return a hash of all that a test depends on.

    Which verdicts are kept depends on the rows of earlier sums. So a kept verdict must be the one
    that a new test would give.
    """
    facts = (
        summer.parameters[0].device,
        torch.get_num_threads(),
        _precision_settings(),
        _describe_tensors(summer.objective.model, tensors),
        summer.clip_norm,
        layout.filler,
        layout.width,
        layout.is_filled,
        path,
        trace,
    )
    return hashlib.sha256(repr(facts).encode()).digest()


def _describe_tensors(model: nn.Module, tensors: Sequence[Tensor]) -> list[object]:
    """Return each tensor's name and shape, and its values if the test does not make them up.

    Their order counts, as it decides which made-up values each gets.
    """
    named_tensors = [*model.named_parameters(), *model.named_buffers()]
    names = {id(tensor): name for name, tensor in named_tensors}
    described: list[object] = []
    for tensor in tensors:
        values = None if tensor.is_floating_point() else tensor.tolist()
        described.append((names.get(id(tensor)), tensor.shape, values))
    return described


def _precision_settings() -> object:
    """Return the settings by which float32 kernels may round their factors, as TF32 does."""
    backends: Any = torch.backends
    with suppress(AttributeError):  # Older versions of torch have only the two below.
        libraries = backends.cuda.matmul, backends.cudnn, backends.mkldnn, backends.mkldnn.matmul
        return [library.fp32_precision for library in libraries]
    return torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32


@contextmanager
def _values_restored(tensors: Sequence[Tensor]) -> Iterator[None]:
    saved = [tensor.detach().clone() for tensor in tensors]
    try:
        yield
    finally:
        for tensor, values in zip(tensors, saved, strict=True):
            tensor.detach().copy_(values)


@dataclass
class _SelfTest:
    """Trials that each put one made-up row into all lanes, and overwrite `weights`."""

    summer: OneAtATime
    weights: Sequence[Tensor]
    layout: ChunkLayout
    path: BranchPath

    def verdict(self) -> LaneVerdict:
        """Test the neighbours first, and for filled chunks also the places."""
        gain, first = self._trial(0)
        beside_hostile = None if first is None else self._run_beside_hostile(gain)
        if first is None or beside_hostile is None:  # A test that cannot be run shows nothing.
            is_cpu = self.summer.parameters[0].is_cpu
            return LaneVerdict.OWN_PLACE if is_cpu else LaneVerdict.NO_LANES
        if not _agree_in_even_lanes(first, beside_hostile):
            return LaneVerdict.NO_LANES
        if self.layout.is_filled and self._only_the_remainder_matters(first):
            return LaneVerdict.ANY_PLACE
        return LaneVerdict.OWN_PLACE

    def _only_the_remainder_matters(self, first: ChunkResult) -> bool:
        """Return whether every trial is periodic, and each parameter has a gradient in one."""
        without_gradient = set(first.gradients)
        for trial in range(len(_GAINS)):
            result = first if trial == 0 else self._trial(trial)[1]
            if result is None or not _is_periodic(result):
                return False
            without_gradient -= _parameters_with_a_gradient(result)
        return not without_gradient

    def _trial(self, trial: int) -> tuple[float, ChunkResult | None]:
        """Return the first gain at which the trial's row has a gradient, with its result."""
        for damping in _DAMPINGS:
            gain = damping * _GAINS[trial]
            result = self._run(trial, gain)
            if result is None or _parameters_with_a_gradient(result):
                break
        return gain, result

    def _run_beside_hostile(self, gain: float) -> ChunkResult | None:
        """Repeat the first trial with the worst values in the odd lanes that the model can take."""
        return self._run(0, gain, _HOSTILE_FACTORS) or self._run(0, gain, _MILD_FACTORS)

    def _run(
        self, trial: int, gain: float, odd_lane_factors: Sequence[float] = ()
    ) -> ChunkResult | None:
        """Run the trial's row in all lanes. Return None if that fails, or takes another path."""
        layout = self.layout
        generator = torch.Generator().manual_seed(trial)
        filler_leaves = stack([layout.filler], self.summer.parameters[0])
        leaves = [_made_up_lanes(leaf, layout.width, generator) for leaf in filler_leaves]
        if odd_lane_factors:
            for lanes in leaves:
                _spoil_odd_lanes(lanes, odd_lane_factors)
        compares_places = layout.is_filled and not odd_lane_factors
        try:
            result = run_lanes(
                self.summer,
                layout,
                leaves,
                seeds=np.full(layout.width, GAP),
                path=self.path,
                before=partial(self._make_up_weights, generator, gain),
                mode_type=PeriodicLanes if compares_places else Lanes,
            )
        except (*FAILURES, OperatorNotAllowed):
            return None
        return result if result.path == self.path else None

    def _make_up_weights(self, generator: torch.Generator, gain: float) -> None:
        for tensor in self.weights:
            values = torch.rand(tensor.shape, generator=generator)
            if isinstance(tensor, nn.Parameter):
                fan_in = max(math.prod(tensor.shape[1:]), 1)
                values = (2 * values - 1) * gain / math.sqrt(fan_in)
            else:  # A buffer may be a variance.
                values += 0.5
            tensor.detach().copy_(values)


def _made_up_lanes(leaf: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """Return one value of a filler's leaf in all lanes. Floats are drawn, and integers stay."""
    if leaf.is_floating_point():
        leaf = torch.rand(leaf.shape, generator=generator).to(leaf)
    repeats = [width] + [1] * (leaf.ndim - 1)
    return leaf.repeat(repeats)


def _spoil_odd_lanes(lanes: Tensor, factors: Sequence[float]) -> None:
    """Multiply the odd lanes by the factors in turn. Integers swap 0 and 1, to stay valid."""
    odd_lanes = lanes[1::2]
    if lanes.is_floating_point():
        for turn, factor in enumerate(factors):
            odd_lanes[turn :: len(factors)] *= factor
    else:
        odd_lanes.copy_(odd_lanes == 0)


def _lane_bits(result: ChunkResult) -> Iterator[Tensor]:
    """Yield each layer's inputs and gradients, and the norms, with a row of bytes for each lane."""
    parts = [part for gradients in result.gradients.values() for part in gradients]
    parts += [torch.from_numpy(result.norms), torch.from_numpy(result.clip_shares)]
    for part in parts:
        rows = part.reshape(len(part), -1).clone(memory_format=torch.contiguous_format)
        yield rows.view(torch.uint8)


def _agree_in_even_lanes(first: ChunkResult, second: ChunkResult) -> bool:
    pairs = zip(_lane_bits(first), _lane_bits(second), strict=True)
    return all(torch.equal(one[::2], other[::2]) for one, other in pairs)


def _is_periodic(result: ChunkResult) -> bool:
    """Return whether lanes that are `PERIOD` apart agree, on the way forward and at the end."""
    if not result.has_periodic_activations:
        return False
    return all(torch.equal(bits[PERIOD:], bits[:-PERIOD]) for bits in _lane_bits(result))


def _parameters_with_a_gradient(result: ChunkResult) -> set[int]:
    """Return the numbers of the parameters whose gradient is finite and not zero.

    Any other gradient is alike under any rounding, and so shows nothing.
    """
    numbers = set()
    for number, gradients in result.gradients.items():
        squared_norms, _ = gradients.squares()
        if 0 < float(squared_norms[0]) < math.inf:
            numbers.add(number)
    return numbers

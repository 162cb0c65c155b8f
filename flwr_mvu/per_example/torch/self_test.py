"""The node's own test of its device, for one model, form of example and width.

Made-up rows show whether a lane's bits depend on its neighbours or on its place. The test uses
weights of the node's own, as a server could send some that hide a difference. It could miss what
changes only a few values: a kernel's scalar tail, or a row's alignment in memory. So filled chunks
have no tail, and an example's alignment is drawn for it alone.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.torch.chunks import GAP, PERIOD, Layout, Path
from flwr_mvu.per_example.torch.examples import stack
from flwr_mvu.per_example.torch.lanes import Lanes, PeriodicLanes
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import NotAllowed
from flwr_mvu.per_example.torch.running import Computed, run_lanes

_MILD = (0.0, 1e3, 1e-42, -1.0)
_HOSTILE = (math.nan, math.inf, 1e37, *_MILD)
"""What the neighbours' values are multiplied by. The mild ones serve a loss that refuses NaN."""
_GAINS = (1.0, 3.0, 2.0, 1.5)
"""Of each layer, in each trial of places. The larger ones magnify rounding."""
_DAMPINGS = (1.0, 1e-2, 1e-4)
"""They lower a gain at which the loss saturates."""
_REMEMBERED = 4096


class Verdict(Enum):
    ANY_PLACE = "A lane's bits depend on its row and its remainder alone, so chunks are filled."
    OWN_PLACE = "They may also depend on its place, so each example draws its lane."
    NO_LANES = "They may depend on other lanes, so examples run one at a time."


_verdicts: dict[bytes, Verdict] = {}
"""By all that a test depends on. No row has a say in a verdict, so a process keeps them."""


def verdict_on(
    alone: OneAtATime, loaded: Sequence[Tensor], layout: Layout, path: Path, trace: list[str]
) -> Verdict:
    """Test chunks of this layout on their way `path` through the model, unless that has been done.

    `loaded` has every tensor that the server has set. `trace` has the operators that a single
    lane has just run on that way, so a verdict is never taken for other kernels.
    """
    device = alone.parameters[0].device
    if device.type == "cpu" and not layout.is_filled:
        return Verdict.OWN_PLACE  # The project's own tests cover that.
    settings = layout.width, device, torch.get_num_threads(), _precision(), path
    tensors = _described(alone.objective.model, [*alone.parameters, *loaded])
    made_up = layout.filler, layout.is_filled, tensors, alone.clip_norm
    key = hashlib.sha256(repr((settings, made_up, trace)).encode()).digest()
    if key not in _verdicts:
        if len(_verdicts) >= _REMEMBERED:
            _verdicts.clear()
        distinct = {id(each): each for each in (*alone.parameters, *loaded)}
        floats = [each for each in distinct.values() if each.is_floating_point()]
        saved = [each.detach().clone() for each in floats]
        try:
            _verdicts[key] = _SelfTest(alone, floats, layout, path).verdict()
        finally:
            for tensor, values in zip(floats, saved, strict=True):
                tensor.detach().copy_(values)
    return _verdicts[key]


def _described(model: nn.Module, tensors: Sequence[Tensor]) -> list[object]:
    """Return each tensor's name and shape, and the values that the test does not make up."""
    names = {id(each): name for name, each in (*model.named_parameters(), *model.named_buffers())}
    return [
        (names.get(id(each)), each.shape, None if each.is_floating_point() else each.tolist())
        for each in tensors
    ]


def _precision() -> object:
    """Return the settings by which float32 kernels may round their factors, as TF32 does."""
    backends = torch.backends
    layers = backends.cuda.matmul, backends.cudnn, backends.mkldnn
    with suppress(AttributeError):
        return [each.fp32_precision for each in (*layers, backends.mkldnn.matmul)]  # type: ignore[attr-defined]
    return torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32


@dataclass
class _SelfTest:
    alone: OneAtATime
    weights: Sequence[Tensor]
    layout: Layout
    path: Path

    def verdict(self) -> Verdict:
        gain, plain = self._trial(0)
        beside_hostile = plain and (self._run(0, gain, _HOSTILE) or self._run(0, gain, _MILD))
        if not (plain and beside_hostile):  # A test that cannot be run shows nothing.
            return Verdict.OWN_PLACE if self.alone.parameters[0].is_cpu else Verdict.NO_LANES
        pairs = zip(_lane_bits(plain), _lane_bits(beside_hostile), strict=True)
        if not all(torch.equal(one[::2], other[::2]) for one, other in pairs):
            return Verdict.NO_LANES
        if not self.layout.is_filled:
            return Verdict.OWN_PLACE

        trials = chain([plain], (self._trial(number)[1] for number in range(1, len(_GAINS))))
        unseen = set(plain.gradients)
        for computed in trials:
            if computed is None or not _repeats_with_the_period(computed):
                return Verdict.OWN_PLACE
            unseen -= _parameters_with_a_gradient(computed)
        return Verdict.OWN_PLACE if unseen else Verdict.ANY_PLACE

    def _trial(self, number: int) -> tuple[float, Computed | None]:
        """Return the first gain at which the trial's row has a gradient, with its run."""
        for damping in _DAMPINGS:
            gain = damping * _GAINS[number]
            computed = self._run(number, gain)
            if computed is None or _parameters_with_a_gradient(computed):
                break
        return gain, computed

    def _run(self, trial: int, gain: float, hostile: Sequence[float] = ()) -> Computed | None:
        """Run one made-up row in all lanes, or in every other one. None means that it failed."""
        layout = self.layout
        random = torch.Generator().manual_seed(trial)
        leaves = [
            _made_up(leaf, layout.width, random, hostile)
            for leaf in stack([layout.filler], self.alone.parameters[0])
        ]
        seeds = np.full(layout.width, GAP)
        with suppress(*FAILURES, NotAllowed):
            before = partial(self._set_weights, random, gain)
            computed = run_lanes(
                self.alone,
                layout,
                leaves,
                seeds,
                self.path,
                before=before,
                mode_type=Lanes if hostile else PeriodicLanes,
            )
            return computed if computed.path == self.path else None
        return None

    def _set_weights(self, random: torch.Generator, gain: float) -> None:
        for tensor in self.weights:
            values = torch.rand(tensor.shape, generator=random)
            if not isinstance(tensor, nn.Parameter):  # A buffer may be a variance.
                values += 0.5
            else:
                inputs = max(math.prod(tensor.shape[1:]), 1)
                values = (2 * values - 1) * gain / math.sqrt(inputs)
            tensor.detach().copy_(values)


def _made_up(leaf: Tensor, width: int, random: torch.Generator, hostile: Sequence[float]) -> Any:
    """Return a filler's leaf for all lanes. Floats are drawn, and whole numbers stay valid."""
    if leaf.is_floating_point():
        leaf = torch.rand(leaf.shape, generator=random).to(leaf)
    lanes = leaf.repeat(width, *[1] * (leaf.ndim - 1))
    if hostile and leaf.is_floating_point():
        for place, factor in enumerate(hostile):
            lanes[2 * place + 1 :: 2 * len(hostile)] *= factor
    elif hostile:
        lanes[1::2] = lanes[1::2] == 0
    return lanes


def _lane_bits(computed: Computed) -> Iterator[Tensor]:
    """Yield each layer's inputs and gradients, and the norms, with a row of bytes for each lane."""
    parts = [part for form in computed.gradients.values() for part in form]
    for part in [*parts, torch.from_numpy(computed.norms), torch.from_numpy(computed.shares)]:
        yield (
            part.reshape(len(part), -1)
            .clone(memory_format=torch.contiguous_format)
            .view(torch.uint8)
        )


def _parameters_with_a_gradient(computed: Computed) -> set[int]:
    """Return their numbers. A gradient that is zero or not finite is alike under any rounding."""
    squares = {number: float(each.squares()[0, 0]) for number, each in computed.gradients.items()}
    return {number for number, square in squares.items() if 0 < square < math.inf}


def _repeats_with_the_period(computed: Computed) -> bool:
    return computed.is_periodic and all(
        torch.equal(bits[PERIOD:], bits[:-PERIOD]) for bits in _lane_bits(computed)
    )

"""The fast path: examples of the same shape are computed together, each in a lane of its own.

Whether an example runs in a lane depends on that example and the model alone. So nothing that is
learnt from one example is kept for the next.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.sums.isolation.generators import UNUSED_SEED
from flwr_mvu.sums.summing import FAILURES, Unit, clipped_sum
from flwr_mvu.sums.torch.chunks import GAP, MOST_LANES, Chunk, Layout, in_chunks, lane_count
from flwr_mvu.sums.torch.examples import Example
from flwr_mvu.sums.torch.factors import Dense, Form, held_bytes, merged, trusted_norms
from flwr_mvu.sums.torch.lanes import Diverged, Lanes
from flwr_mvu.sums.torch.one_at_a_time import OneAtATime

_CPU_BYTES, _ACCELERATOR_BYTES = 2**26, 2**30
"""What a chunk's activations and gradients may take. Waiting examples may take as much again."""
Path = tuple[bool, ...]


class _Computed(NamedTuple):
    gradients: dict[int, Form]
    """Of each parameter that was used, in all lanes."""
    norms: np.ndarray
    """NaN where rounding may hide one."""
    shares: np.ndarray
    """Of the clip norm."""
    path: Path
    activation_bytes: int
    """Of one lane."""


class Together:
    """A `Summer` of chunks. It hands to `alone` whatever cannot run in lanes."""

    def __init__(self, alone: OneAtATime, expected: float, most_lanes: int | None) -> None:
        """`expected` is the number of units by public knowledge, and never their count."""
        self._alone, self._expected, self._most = alone, expected, most_lanes or MOST_LANES
        self._room = _CPU_BYTES if alone.parameters[0].is_cpu else _ACCELERATOR_BYTES
        self.take = alone.take

    def sum(self, units: Iterable[Unit]) -> np.ndarray:
        parts = in_chunks(units, self._layout, self._room)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return clipped_sum(parts, self, lambda p: len(p.lanes) if type(p) is Chunk else 1)

    def add(self, part: Chunk | Unit) -> None:
        if isinstance(part, Chunk):
            self._add_chunk(part)
        else:
            self._alone.add(part)

    def _layout(self, example: Example, share: float) -> Layout | None:
        """Try a made-up example of this form, so that no real one decides for the others."""
        parameters = [each.detach() for each in self._alone.parameters]
        weights = sum(map(Tensor.numel, parameters))

        def with_lanes(filler: Example, width: int) -> Layout:
            views = [each.expand(width, *each.shape).requires_grad_() for each in parameters]
            return Layout(filler, width, views)

        for value in (0, 1):
            with suppress(*FAILURES):
                filler = example.filled_with(value)
                trial = self._computed(Chunk.of_fillers(with_lanes(filler, 1)))
                need = trial.activation_bytes + sum(map(held_bytes, trial.gradients.values())) + 1
                width = lane_count(share * self._expected, need, weights, self._room, self._most)
                return with_lanes(filler, width) if width else None
        return None

    def _add_chunk(self, chunk: Chunk) -> None:
        """Add the chunk, or split it until each example that fails in its lane is by itself."""
        try:
            computed = self._computed(chunk)
        except Diverged as branch:
            sides = branch.sides
        except FAILURES:
            if len(lanes := chunk.lanes) == 1:
                return self._add_alone(chunk, lanes)
            sides = np.arange(len(chunk.numbers)) < lanes[len(lanes) // 2]
        else:
            if self._fillers_can_follow(chunk.pool.layout, computed.path):
                return self._add_clipped(computed, chunk)
            return self._add_alone(chunk, chunk.lanes)
        for side in (sides, ~sides):
            self._add_chunk(chunk.only(side))

    def _fillers_can_follow(self, layout: Layout, path: Path) -> bool:
        """If they could not, an example's fate would depend on which lanes are gaps."""
        if path not in layout.paths:
            layout.paths[path] = False
            with suppress(*FAILURES):
                layout.paths[path] = self._computed(Chunk.of_fillers(layout), path).path == path
        return layout.paths[path]

    def _add_alone(self, chunk: Chunk, lanes: np.ndarray) -> None:
        for lane in lanes:
            self._alone.add(chunk.pool.unit(int(chunk.numbers[lane])), int(chunk.seeds[lane]))

    def _add_clipped(self, computed: _Computed, chunk: Chunk) -> None:
        alone, lanes, device = self._alone, chunk.lanes, self._alone.totals[0].device
        norms = computed.norms[lanes]
        trusted = np.isfinite(norms)
        self._add_alone(chunk, lanes[~trusted])
        lanes, norms = lanes[trusted], norms[trusted]
        alone.outcome.norms += norms.tolist()
        weights = clip_factor(norms, alone.clip_norm * computed.shares[lanes])
        picked = [torch.from_numpy(each).to(device) for each in (lanes, weights)]
        for number, each in computed.gradients.items():
            each.add_to(alone.totals[number], *picked)

    def _computed(self, chunk: Chunk, path: Path = ()) -> _Computed:
        """A chunk of nothing but fillers takes `path`, and goes on as its first lane would."""
        call = self._alone.isolation.call
        return call(self._in_lanes, chunk, path, seed=UNUSED_SEED, may_log=False)

    def _in_lanes(self, chunk: Chunk, path: Path) -> _Computed:
        alone, layout = self._alone, chunk.pool.layout
        parameters, generators, views = alone.parameters, alone.isolation.generators, layout.views
        mode = Lanes(parameters, views, np.where(chunk.numbers == GAP, GAP, chunk.seeds), path)
        losses, shares = mode.run(
            lambda leaves: alone.objective.mean(layout.filler.pairs(leaves)),
            chunk.pool.stacked(chunk.numbers, parameters[0]),
        )
        uses = mode.uses
        wanted = [*parameters, *views, *(use.output for use in uses)]
        found = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)  # type: ignore[arg-type]
        is_bypassed = any(each is not None for each in found[: len(parameters)])
        if is_bypassed or mode.has_failed or generators.were_used():
            raise NotImplementedError("The lanes have shared a parameter, an error or a chance.")

        forms: dict[int, list[Form]] = defaultdict(list)
        makers = [(n, Dense) for n in range(len(views))] + [(u.parameter, u.form) for u in uses]
        for (number, to_form), gradient in zip(makers, found[len(parameters) :], strict=True):
            if gradient is not None:
                forms[number].append(to_form(gradient))
        if not forms:
            raise NotImplementedError("No parameter has a gradient.")
        gradients = {n: merged(each, parameters[n].shape) for n, each in forms.items()}
        norms = trusted_norms(gradients.values(), alone.clip_norm)
        return _Computed(
            gradients, norms, shares.cpu().numpy().astype(float), tuple(mode.path), mode.bytes
        )

"""The fast path: examples of the same shape are computed together, each in a lane of its own.

Whether an example runs in a lane depends on that example and the model alone. So nothing that is
learnt from one example is kept for the next.
"""

import logging
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.log import log_once
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.summing import FAILURES, Unit, clipped_sum
from flwr_mvu.per_example.torch.chunks import GAP, Chunk, Layout, Path, Room, in_chunks, lane_count
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.factors import held_bytes, picking
from flwr_mvu.per_example.torch.lanes import Diverged
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import NotAllowed
from flwr_mvu.per_example.torch.padding import Padding
from flwr_mvu.per_example.torch.running import Computed, run_lanes
from flwr_mvu.per_example.torch.self_test import Verdict, verdict_on


class LaneSummer:
    """A `Summer` of chunks. It hands to `alone` whatever cannot run in lanes.

    Parameters
    ----------
    alone : OneAtATime
    loaded : sequence of tensors
        All of the model's that the server has set.
    expected : float
        The number of units by public knowledge, and never their count.
    most_lanes : int, optional
    """

    def __init__(
        self, alone: OneAtATime, loaded: Sequence[Tensor], expected: float, most_lanes: int | None
    ) -> None:
        self._alone = alone
        self._loaded = loaded
        self._expected = expected
        self._room = Room.on(alone.parameters[0].device, most_lanes)
        if not all(each.is_floating_point() for each in loaded):
            self._room = self._room._replace(step=0)  # The node's test cannot make those up.
        self.take = alone.take

    def sum(self, units: Iterable[Unit]) -> Tensor:
        parts = in_chunks(units, self._layout, Padding(self._alone), self._room.waiting_bytes)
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
        for value in (1, 0):  # A mask of zeros would hide a model from the node's test.
            try:
                return self._layout_for(example.filled_with(value), share * self._expected)
            except (*FAILURES, NotAllowed) as error:
                cause = error
        _log_slow_path(cause)
        return None

    def _layout_for(self, filler: Example, expected: float) -> Layout | None:
        parameters = self._alone.parameters
        one_lane = Layout.of(filler, 1, parameters)
        self._run_fillers(one_lane, ())  # What a model builds on first use must set no width.
        trace: list[str] = []
        trial = self._run_fillers(one_lane, (), trace)
        example_bytes = trial.activation_bytes + sum(map(held_bytes, trial.gradients.values())) + 1
        weights = sum(map(Tensor.numel, parameters))

        for room in (self._room, self._room._replace(step=0)):
            width, is_filled = lane_count(expected, example_bytes, len(trace), weights, room)
            if not width:
                break
            layout = Layout.of(filler, width, parameters, is_filled)
            verdict = self._verdict(layout, trial.path, trace)
            if verdict is Verdict.NO_LANES:
                break
            if verdict is Verdict.ANY_PLACE or not is_filled:
                layout.paths[trial.path] = self._fillers_follow(layout, trial.path)
                return layout
        return None

    def _verdict(self, layout: Layout, path: Path, trace: list[str]) -> Verdict:
        verdict = verdict_on(self._alone, self._loaded, layout, path, trace)
        if verdict is Verdict.NO_LANES:
            device = self._alone.parameters[0].device
            log_once(
                f"On {device}, this model has not passed the node's test that examples stay apart. "
                "They are computed one at a time, which is slower."
            )
        return verdict

    def _add_chunk(self, chunk: Chunk) -> None:
        """Add the chunk, or split it until each example that fails in its lane is by itself."""
        lanes = chunk.lanes
        try:
            computed = self._run(chunk)
        except Diverged as branch:
            sides = branch.sides
        except NotAllowed as refusal:  # All of its examples have taken the same way to there.
            _log_slow_path(refusal)
            return self._add_alone(chunk, lanes)
        except FAILURES:
            sides = np.arange(len(chunk.numbers)) < lanes[len(lanes) // 2]
        else:
            if self._is_open(chunk.pool.layout, computed.path):
                return self._add_clipped(computed, chunk)
            return self._add_alone(chunk, lanes)
        if len(lanes) == 1:
            return self._add_alone(chunk, lanes)
        for side in (sides, ~sides):
            if len((part := chunk.only(side)).lanes):
                self._add_chunk(part)

    def _is_open(self, layout: Layout, path: Path) -> bool:
        """Return whether examples that take this way through the model may stay in lanes."""
        if path not in layout.paths:
            layout.paths[path] = False
            with suppress(*FAILURES, NotAllowed):
                layout.paths[path] = self._passes_tests(layout, path)
        return layout.paths[path]

    def _passes_tests(self, layout: Layout, path: Path) -> bool:
        trace: list[str] = []
        self._run_fillers(Layout.of(layout.filler, 1, self._alone.parameters), path, trace)
        verdict = self._verdict(layout, path, trace)
        if verdict is Verdict.NO_LANES or (layout.is_filled and verdict is Verdict.OWN_PLACE):
            return False
        return self._fillers_follow(layout, path)

    def _fillers_follow(self, layout: Layout, path: Path) -> bool:
        """Fillers must be able to go this way in every lane.

        Otherwise an example would succeed or fail by how full its chunk is.
        """
        return self._run_fillers(layout, path).path == path

    def _add_alone(self, chunk: Chunk, lanes: np.ndarray) -> None:
        for lane in lanes:
            self._alone.add(chunk.pool.unit(int(chunk.numbers[lane])), int(chunk.seeds[lane]))

    def _add_clipped(self, computed: Computed, chunk: Chunk) -> None:
        alone, lanes, device = self._alone, chunk.lanes, self._alone.parameters[0].device
        norms = computed.norms[lanes]
        trusted = np.isfinite(norms)
        self._add_alone(chunk, lanes[~trusted])
        lanes, norms = lanes[trusted], norms[trusted]
        alone.outcome.norms += norms.tolist()
        weights = clip_factor(norms, alone.clip_norm * computed.shares[lanes])
        picked, factors = picking(lanes, device), torch.from_numpy(weights).to(device)
        for number, each in computed.gradients.items():
            each.add_to(alone.totals[number], picked, factors)

    def _run(self, chunk: Chunk, path: Path = (), trace: list[str] | None = None) -> Computed:
        leaves = chunk.pool.stacked(chunk.numbers, self._alone.parameters[0])
        seeds = np.where(chunk.numbers == GAP, GAP, chunk.seeds)
        return run_lanes(self._alone, chunk.pool.layout, leaves, seeds, path, trace=trace)

    def _run_fillers(self, layout: Layout, path: Path, trace: list[str] | None = None) -> Computed:
        """A chunk of nothing but fillers takes `path`, and goes on as its first lane would."""
        return self._run(Chunk.of_fillers(layout), path, trace)


def _log_slow_path(cause: BaseException) -> None:
    if isinstance(cause, NotAllowed):
        reason = f"The operator {cause.name} is not known to keep examples apart"
    else:
        reason = f"A made-up example cannot run beside others ({cause!r:.120})"
    log_once(f"{reason}. Such examples are computed one at a time, which is slower.", logging.INFO)

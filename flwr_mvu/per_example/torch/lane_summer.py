"""The fast path: examples of the same form are computed together, each in a lane of its own.

Whether an example runs in a lane depends on that example and the model alone. So each choice that
holds for several examples is made on a made-up one, and nothing is learnt from a real one.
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
from flwr_mvu.per_example.torch.chunks import GAP, BranchPath, Chunk, ChunkLayout, in_chunks
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.factors import held_bytes, lane_index
from flwr_mvu.per_example.torch.lanes import LanesDiverged
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.operators import OperatorNotAllowed
from flwr_mvu.per_example.torch.padding import TextPadding
from flwr_mvu.per_example.torch.running import ChunkResult, run_lanes
from flwr_mvu.per_example.torch.self_test import LaneVerdict, verdict_on
from flwr_mvu.per_example.torch.widths import ChunkLimits, fastest_width

_FILLER_VALUES = (1, 0)
"""In the order in which they are tried. A mask of zeros would hide a model from the node's test."""


class LaneSummer:
    """A `Summer` of chunks.

    Parameters
    ----------
    fallback : OneAtATime
        It takes whatever cannot run in lanes. It also holds the model and the running total.
    loaded : sequence of tensors
        All of the model's tensors that a server has set.
    expected_units : float
        The number of units by public knowledge, and never their count.
    max_lanes : int, optional
        The app's limit on the width of a chunk.
    """

    def __init__(
        self,
        fallback: OneAtATime,
        loaded: Sequence[Tensor],
        expected_units: float,
        max_lanes: int | None,
    ) -> None:
        self._fallback = fallback
        self._parameters = fallback.parameters
        self._device = fallback.parameters[0].device
        self._loaded = loaded
        self._expected_units = expected_units
        self._limits = ChunkLimits.on(self._device, max_lanes)
        if not all(tensor.is_floating_point() for tensor in loaded):
            # The node's test cannot make up such values.
            self._limits = self._limits.without_filling()

    def sum(self, units: Iterable[Unit]) -> Tensor:
        """Return the flat sum of the units' clipped gradients."""
        padding = TextPadding(self._fallback)
        parts = in_chunks(units, self._find_layout, padding, self._limits.waiting_bytes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return clipped_sum(parts, self, count_units=_count_units)

    def add(self, part: Chunk | Unit) -> None:
        """Add a chunk, or a unit that has no lane."""
        if isinstance(part, Chunk):
            self._add_chunk(part)
        else:
            self._fallback.add(part)

    def take(self) -> Tensor:
        """Return the flat sum since the last call."""
        return self._fallback.take()

    def _find_layout(self, example: Example, share: float) -> ChunkLayout | None:
        """Return the layout for this example's form, or None if it cannot run in lanes."""
        for value in _FILLER_VALUES:
            try:
                return self._layout_for(example.filled_with(value), share * self._expected_units)
            except (*FAILURES, OperatorNotAllowed) as error:
                reason = _why_not_in_lanes(error)  # The error itself would keep this frame alive.
        _log_slow_path(reason)
        return None

    def _layout_for(self, filler: Example, expected_examples: float) -> ChunkLayout | None:
        """Return the fastest layout that passes the node's test. Raise if the filler cannot run."""
        one_lane = ChunkLayout.of(filler, self._parameters, width=1)
        self._run_fillers(one_lane)  # What a model builds on first use must set no width.
        trace: list[str] = []
        trial = self._run_fillers(one_lane, trace=trace)
        gradient_bytes = sum(map(held_bytes, trial.gradients.values()))
        example_bytes = trial.activation_bytes + gradient_bytes + 1
        weights = sum(map(Tensor.numel, self._parameters))

        for limits in (self._limits, self._limits.without_filling()):
            width = fastest_width(expected_examples, example_bytes, len(trace), weights, limits)
            if width is None:
                return None
            layout = ChunkLayout.of(
                filler, self._parameters, width=width.lanes, is_filled=width.is_filled
            )
            verdict = self._verdict(layout, trial.path, trace)
            if verdict is LaneVerdict.NO_LANES:
                return None
            if verdict.allows(layout):
                layout.allowed_paths[trial.path] = self._fillers_can_take(layout, trial.path)
                return layout
        return None

    def _verdict(self, layout: ChunkLayout, path: BranchPath, trace: list[str]) -> LaneVerdict:
        verdict = verdict_on(self._fallback, self._loaded, layout, path, trace)
        if verdict is LaneVerdict.NO_LANES:
            log_once(
                f"On {self._device}, this model has not passed the node's test that examples stay "
                "apart. They are computed one at a time, which is slower."
            )
        return verdict

    def _add_chunk(self, chunk: Chunk) -> None:
        """Add the chunk, or split it until each example that fails in its lane is by itself."""
        lanes = chunk.lanes
        try:
            result = self._run(chunk)
        except LanesDiverged as branch:
            is_in_first_part = branch.sides
        except OperatorNotAllowed as refusal:  # All of its examples have taken one path to there.
            _log_slow_path(_why_not_in_lanes(refusal))
            self._add_one_at_a_time(chunk, lanes)
            return
        except FAILURES:
            middle_lane = lanes[len(lanes) // 2]
            is_in_first_part = np.arange(len(chunk.numbers)) < middle_lane
        else:
            if self._is_allowed(chunk.group.layout, result.path):
                self._add_clipped(result, chunk)
            else:
                self._add_one_at_a_time(chunk, lanes)
            return

        if len(lanes) == 1:
            self._add_one_at_a_time(chunk, lanes)
            return
        for part in (chunk.only(is_in_first_part), chunk.only(~is_in_first_part)):
            if len(part.lanes):
                self._add_chunk(part)

    def _is_allowed(self, layout: ChunkLayout, path: BranchPath) -> bool:
        """Return whether examples that take this path through the model may stay in lanes."""
        if path not in layout.allowed_paths:
            layout.allowed_paths[path] = False
            with suppress(*FAILURES, OperatorNotAllowed):
                layout.allowed_paths[path] = self._passes_tests(layout, path)
        return layout.allowed_paths[path]

    def _passes_tests(self, layout: ChunkLayout, path: BranchPath) -> bool:
        one_lane = ChunkLayout.of(layout.filler, self._parameters, width=1)
        trace: list[str] = []
        self._run_fillers(one_lane, path, trace)
        verdict = self._verdict(layout, path, trace)
        return verdict.allows(layout) and self._fillers_can_take(layout, path)

    def _fillers_can_take(self, layout: ChunkLayout, path: BranchPath) -> bool:
        """Return whether fillers can take this path through the model, in every lane.

        If they cannot, an example would succeed or fail by how full its chunk is, which depends on
        other examples.
        """
        return self._run_fillers(layout, path).path == path

    def _add_one_at_a_time(self, chunk: Chunk, lanes: np.ndarray) -> None:
        for lane in lanes:
            unit = chunk.group.unit(int(chunk.numbers[lane]))
            self._fallback.add(unit, seed=int(chunk.seeds[lane]))

    def _add_clipped(self, result: ChunkResult, chunk: Chunk) -> None:
        """Clip the gradient in each of the chunk's lanes, and add it to the total."""
        fallback = self._fallback
        lanes = chunk.lanes
        is_trusted = np.isfinite(result.norms[lanes])
        self._add_one_at_a_time(chunk, lanes[~is_trusted])

        lanes = lanes[is_trusted]
        norms = result.norms[lanes]
        fallback.outcome.norms += norms.tolist()
        bounds = fallback.clip_norm * result.clip_shares[lanes]
        factors = torch.from_numpy(clip_factor(norms, bounds)).to(self._device)
        index = lane_index(lanes, self._device)
        for number, gradients in result.gradients.items():
            gradients.add_to(fallback.totals[number], index, factors)

    def _run(
        self, chunk: Chunk, path: BranchPath = (), trace: list[str] | None = None
    ) -> ChunkResult:
        leaves = chunk.group.stack_lanes(chunk.numbers, self._parameters[0])
        seeds = np.where(chunk.numbers == GAP, GAP, chunk.seeds)
        return run_lanes(self._fallback, chunk.group.layout, leaves, seeds, path, trace=trace)

    def _run_fillers(
        self, layout: ChunkLayout, path: BranchPath = (), trace: list[str] | None = None
    ) -> ChunkResult:
        """Run a chunk of fillers along `path`. Beyond its end they go as their first lane would."""
        return self._run(Chunk.of_fillers(layout), path, trace)


def _count_units(part: Chunk | Unit) -> int:
    return len(part.lanes) if type(part) is Chunk else 1


def _why_not_in_lanes(cause: BaseException) -> str:
    if isinstance(cause, OperatorNotAllowed):
        return f"The operator {cause.name} is not known to keep examples apart"
    return f"A made-up example cannot run beside others ({cause!r:.120})"


def _log_slow_path(reason: str) -> None:
    log_once(f"{reason}. Such examples are computed one at a time, which is slower.", logging.INFO)

"""Choosing how many lanes a chunk has.

Kernels may round differently at each width. So the width follows from the model, a made-up example,
the device and the run's public size, and never from the rows or from the memory that is free.
"""

import math
from statistics import fmean
from typing import NamedTuple

import torch

PERIOD = 16
"""Kernels may round a row by its address. Rows of float32 so far apart agree in it, modulo 64."""
_MAX_LANES = 2**12
"""The bound on a sum's rounding counts on it."""
_MAX_CPU_LANES = 2**10
_MIN_LANES = 4
"""If fewer examples fit into a chunk, one at a time is faster."""
_VECTOR_SIZE = 64
"""A CPU's kernel takes at most so many values at once. It may round a shorter tail otherwise."""
_MAX_THREADS_TO_FILL = 2
"""More threads may share out a tensor in thirds, each of which has a tail."""
_CPU_CHUNK_BYTES = 2**26

# The rest estimates the time of a sum, in units of the time to write one byte.
_WEIGHTS_PER_BYTE = 12
"""A lane multiplies by so many weights in that time."""
_BYTES_PER_WEIGHT = 4
_SIZE_ERRORS = (0.9, 1.0, 1.1)
"""A sample's size varies, and `mvu-examples` is rough."""
_SELF_TEST_CHUNKS = 4
_FILLER_CHUNKS = 1


class ChunkLimits(NamedTuple):
    """What a device allows one chunk. None of it depends on the data."""

    chunk_bytes: int
    """The memory for a chunk's activations and gradients."""
    operator_bytes: int
    """To start and check an operator takes about as long as to write so many bytes."""
    max_lanes: int
    waiting_bytes: int
    """The memory for examples that have been read, and wait for their chunk."""
    filled_step: int
    """The widths of filled chunks are its multiples. With 0, no chunk is filled."""
    filled_step_bytes: int
    """The memory for the narrowest filled chunk, which may exceed `chunk_bytes`."""

    @classmethod
    def on(cls, device: torch.device, max_lanes: int | None) -> "ChunkLimits":
        """Return the limits of `device`. `max_lanes` is the app's own, if it has one."""
        max_lanes = min(max_lanes or _MAX_LANES, _MAX_LANES)
        if device.type == "cuda":
            memory = torch.cuda.get_device_properties(device).total_memory // 4
            return cls(
                chunk_bytes=memory,
                operator_bytes=2**24,
                max_lanes=max_lanes,
                waiting_bytes=2**30,
                filled_step=_VECTOR_SIZE,
                filled_step_bytes=memory,
            )
        threads = torch.get_num_threads()
        return cls(
            chunk_bytes=_CPU_CHUNK_BYTES,
            operator_bytes=2**17,
            max_lanes=min(max_lanes, _MAX_CPU_LANES),
            waiting_bytes=_CPU_CHUNK_BYTES,
            filled_step=_VECTOR_SIZE * threads if threads <= _MAX_THREADS_TO_FILL else 0,
            filled_step_bytes=4 * _CPU_CHUNK_BYTES,
        )

    def without_filling(self) -> "ChunkLimits":
        """Return the limits under which each example draws its whole lane."""
        return self._replace(filled_step=0)


class Width(NamedTuple):
    """A number of lanes, and how the examples are dealt into them."""

    lanes: int
    is_filled: bool
    """Whether an example draws only the remainder of its lane, modulo `PERIOD`."""


def fastest_width(
    expected_examples: float, example_bytes: int, operators: int, weights: int, limits: ChunkLimits
) -> Width | None:
    """Return the width at which a sum should take the least time, or None if too few lanes fit.

    Wide chunks have more gaps, and narrow ones are started more often.

    Parameters
    ----------
    expected_examples : float
        The number of examples by public knowledge.
    example_bytes : int
        The memory for one lane's activations and gradients.
    operators : int
        How many operators a pass through the model runs.
    weights : int
        How many weights are trained.
    limits : ChunkLimits
    """
    start_time = operators * limits.operator_bytes + _BYTES_PER_WEIGHT * weights
    lane_time = example_bytes + weights / _WEIGHTS_PER_BYTE

    def total_time(width: Width) -> float:
        chunk_time = start_time + width.lanes * lane_time
        return _expected_chunks(expected_examples, width) * chunk_time

    return min(_possible_widths(example_bytes, limits), key=total_time, default=None)


def _possible_widths(example_bytes: int, limits: ChunkLimits) -> list[Width]:
    fitting_lanes = limits.chunk_bytes // example_bytes
    if fitting_lanes < _MIN_LANES:
        return []
    widest = min(fitting_lanes, limits.max_lanes)
    powers_of_two = [2**power for power in range(2, _MAX_LANES.bit_length())]
    widths = [Width(min(lanes, widest), is_filled=False) for lanes in powers_of_two]

    step = limits.filled_step
    if 0 < step <= min(limits.filled_step_bytes // example_bytes, limits.max_lanes):
        multiples = range(step, max(widest, step) + 1, step)
        widths += [Width(lanes, is_filled=True) for lanes in multiples]
    return widths


def _expected_chunks(examples: float, width: Width) -> float:
    """Return about how many chunks a sum runs, with those of the node's own tests."""
    choices = PERIOD if width.is_filled else width.lanes
    needed = _longest_queue(examples, choices) * choices / width.lanes
    chunks = fmean(math.ceil(error * needed) for error in _SIZE_ERRORS) + _FILLER_CHUNKS
    return chunks + _SELF_TEST_CHUNKS if width.is_filled else chunks


def _longest_queue(examples: float, choices: int) -> float:
    """Return about the largest count, if so many examples each draw one of `choices`."""
    mean = examples / choices
    spread = math.log(choices)
    return mean + math.sqrt(1.2 * mean * spread) + spread / 6

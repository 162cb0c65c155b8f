"""Dealing examples into chunks, so that no example has a say in how another is rounded.

The width of a chunk follows from the model, a made-up example and the run's public size. Each
example draws its lane, and made-up fillers take the gaps. Where lanes that are `PERIOD` apart
compute alike, it draws only its lane's remainder, and such chunks are nearly full. See "Examples
computed together" in docs/proofs.md.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.per_example.chance import drawn_lanes, drawn_seeds
from flwr_mvu.per_example.reading import TableUnits
from flwr_mvu.per_example.summing import Unit
from flwr_mvu.per_example.torch.examples import Example, as_batches, stack

GAP = -1
PERIOD = 16
"""Kernels may round a row by its address. Rows of float32 so far apart agree in it, modulo 64."""
_FEWEST = 4
"""If fewer examples fit into a chunk, one at a time is faster."""
_MOST_LANES = 2**12
"""The bound on a sum's rounding counts on it."""
_MOST_ROWS = 16
"""Of a person in a lane."""
_SHARE_OF_A_FORM = 1 / 8
"""Texts have a form for each length. To count them would let the data choose a width."""
_WEIGHTS_FOR_A_BYTE = 12
"""A lane multiplies by so many weights in the time in which it writes a byte."""
_SIZE_ERRORS = (0.9, 1.0, 1.1)
"""A sample's size varies, and `mvu-examples` is rough."""
_STEP = 64
"""A CPU's kernel takes at most so many values at once. It may round a shorter tail otherwise."""
_TEST_CHUNKS = 4
"""What the node's test of places costs."""
_FILLER_CHUNKS = 1
_SLACK = 4
"""The narrowest filled chunk may take so many times a CPU's room, which is far below its memory."""
Path = tuple[bool, ...]
"""The side that an example takes at each `if` on a tensor."""


class Room(NamedTuple):
    """What a device has for one chunk. None of it depends on the data, as free memory would."""

    chunk_bytes: int
    """For its activations and gradients."""
    operator_bytes: int
    """To start and check an operator takes about as long as to write so many."""
    most_lanes: int
    waiting_bytes: int
    """For the examples that have been read, and wait for their chunk."""
    step: int
    """The widths of filled chunks are its multiples. With 0, no chunk is filled."""
    step_bytes: int
    """For a chunk of one step."""

    @classmethod
    def on(cls, device: torch.device, most_lanes: int | None) -> "Room":
        most = min(most_lanes or _MOST_LANES, _MOST_LANES)
        if device.type == "cuda":
            memory = torch.cuda.get_device_properties(device).total_memory // 4
            return cls(memory, 2**24, most, 2**30, _STEP, memory)
        # Three threads or more may share out a tensor in thirds, each of which has a tail.
        step = _STEP * threads if (threads := torch.get_num_threads()) <= 2 else 0
        return cls(2**26, 2**17, min(most, 2**10), 2**26, step, _SLACK * 2**26)


@dataclass
class Layout:
    """What all chunks of one form of example have in common."""

    filler: Example
    width: int
    views: list[Tensor]
    """Of the parameters, with one for each lane."""
    is_filled: bool
    """Whether an example draws only the remainder of its lane, modulo `PERIOD`."""
    paths: dict[Path, bool] = field(default_factory=dict)
    """For each way through the model's branches, whether examples may take it in lanes."""

    @classmethod
    def of(
        cls, filler: Example, width: int, parameters: Sequence[Tensor], is_filled: bool = False
    ) -> "Layout":
        views = [each.detach().expand(width, *each.shape).requires_grad_() for each in parameters]
        return cls(filler, width, views, is_filled)

    @cached_property
    def example_bytes(self) -> int:
        """With Python's objects around the values."""
        return sum(getattr(leaf, "nbytes", 0) for leaf in self.filler.leaves) + 2**9


class UnitGroup(NamedTuple):
    """Units of one form, by their numbers."""

    layout: Layout
    unit: Callable[[int], Unit]
    stacked: Callable[[np.ndarray, Tensor], list[Any]]
    """From a number or `GAP` for each lane, and a parameter, to the leaves of all lanes."""

    @classmethod
    def of(cls, layout: Layout, members: Sequence[tuple[Unit, Example]]) -> "UnitGroup":
        examples = [*(example for _, example in members), layout.filler]

        def stacked(numbers: np.ndarray, like: Tensor) -> list[Any]:
            return stack([examples[number] for number in numbers.tolist()], like)

        return cls(layout, lambda number: members[number][0], stacked)


class Chunk(NamedTuple):
    """An example keeps its lane and its seed, so other company changes nothing."""

    pool: UnitGroup
    numbers: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of_fillers(cls, layout: Layout) -> "Chunk":
        gaps = np.full(layout.width, GAP)
        return cls(UnitGroup.of(layout, []), gaps, gaps)

    @property
    def lanes(self) -> np.ndarray:
        """Those that are no gaps."""
        return np.flatnonzero(self.numbers != GAP)

    def only(self, is_kept: np.ndarray) -> "Chunk":
        return self._replace(numbers=np.where(is_kept, self.numbers, GAP))


LayoutOf = Callable[[Example, float], Layout | None]
"""From an example, and the share of all that its form is taken to have."""


def lane_count(
    expected: float, example_bytes: int, operators: int, weights: int, room: Room
) -> tuple[int, bool]:
    """Return the fastest width for about so many examples, and whether its chunks would be filled.

    Wide chunks have more gaps, and narrow ones are started more often. The width is 0 if too few
    examples fit into `room`.
    """
    start = operators * room.operator_bytes + 4 * weights
    lane = example_bytes + weights / _WEIGHTS_FOR_A_BYTE

    def time(choice: tuple[int, bool]) -> float:
        width, is_filled = choice
        choices = PERIOD if is_filled else width
        longest = _longest_queue(expected, choices) * choices / width
        chunks = fmean(math.ceil(error * longest) for error in _SIZE_ERRORS) + _FILLER_CHUNKS
        if is_filled:
            chunks += _TEST_CHUNKS
        return chunks * (start + width * lane)

    fitting = room.chunk_bytes // example_bytes
    if fitting < _FEWEST:
        return 0, False
    most = min(fitting, room.most_lanes)
    choices = [(min(2**power, most), False) for power in range(2, _MOST_LANES.bit_length())]
    if 0 < room.step <= min(room.step_bytes // example_bytes, room.most_lanes):
        choices += [
            (width, True) for width in range(room.step, max(most, room.step) + 1, room.step)
        ]
    return min(choices, key=time)


def _longest_queue(examples: float, choices: int) -> float:
    """Return about the largest count, if so many examples each draw one of `choices`."""
    mean = examples / choices
    spread = math.log(choices)
    return mean + math.sqrt(1.2 * mean * spread) + spread / 6


def in_chunks(
    units: Iterable[Unit], layout_of: LayoutOf, pad: Callable[[Example], Example], room: int
) -> Iterator[Chunk | Unit]:
    """Yield chunks, and the units that have no lanes. Those that wait take about `room` bytes."""
    if isinstance(units, TableUnits):
        yield from _from_tables(units, layout_of)
        return
    layouts: dict[Hashable, Layout | None] = {}
    waiting: dict[tuple[Hashable, bool], list[tuple[Unit, Example]]] = defaultdict(list)
    held = 0

    def flush() -> Iterator[Chunk]:
        while waiting:
            (form, _), members = waiting.popitem()
            if layout := layouts[form]:
                yield from _dealt(UnitGroup.of(layout, members), np.arange(len(members)))

    for unit in units:
        rest = iter(unit)
        rows = list(islice(rest, _MOST_ROWS + 1))
        if not 0 < len(rows) <= _MOST_ROWS:
            yield chain(rows, rest)
            continue
        example = Example.joined([pad(each) for _, each in rows])
        if example.form not in layouts:
            layouts[example.form] = layout_of(example, _SHARE_OF_A_FORM)
        if (layout := layouts[example.form]) is None:
            yield rows
            continue
        is_as_read = example is rows[0][1]  # Models take another way for a mask without zeros.
        waiting[example.form, is_as_read].append((rows, example))
        if (held := held + layout.example_bytes) > room:
            yield from flush()
            held = 0
    yield from flush()


def _from_tables(units: TableUnits, layout_of: LayoutOf) -> Iterator[Chunk | Unit]:
    """All rows have one form, and a chunk's are fetched at once."""
    tables, rows = units.tables, np.asarray(units.rows, np.int64)
    places = tables.places[rows]
    is_there = places >= 0
    first = rows[is_there][:1].tolist()
    if not (layout := first and layout_of(units.source.read(*first), 1)):
        yield from units
        return

    def stacked(numbers: np.ndarray, like: Tensor) -> list[Any]:
        is_member, columns = numbers != GAP, []
        if is_member.all():
            own = torch.from_numpy(places[numbers])
            picks = [table.index_select(0, own.to(table.device)) for table in tables.columns]
            return [as_batches(each, like) for each in picks]
        # The filler takes the place of one more row. To write it into each gap would be slower.
        picked = torch.from_numpy(np.append(places[numbers[is_member]], 0))
        dealt = torch.from_numpy(np.where(is_member, is_member.cumsum(), len(picked)) - 1)
        for table, filler in zip(tables.columns, layout.filler.leaves, strict=True):
            column = table.index_select(0, picked.to(table.device))
            column[-1] = filler
            columns.append(as_batches(column.index_select(0, dealt.to(table.device)), like))
        return columns

    yield from map(units.unit, np.flatnonzero(~is_there).tolist())
    yield from _dealt(UnitGroup(layout, units.unit, stacked), np.flatnonzero(is_there))


def _dealt(pool: UnitGroup, numbers: np.ndarray) -> Iterator[Chunk]:
    width = pool.layout.width
    choices = PERIOD if pool.layout.is_filled else width
    drawn = drawn_lanes(len(numbers), choices)
    order = np.argsort(drawn, kind="stable")
    drawn = drawn[order]
    ahead = np.arange(len(drawn)) - np.searchsorted(drawn, drawn)  # Of those with the same draw.
    places = ahead * choices + drawn

    grid, seeds = np.full((2, places.max() // width + 1, width), GAP)
    grid.flat[places] = numbers[order]
    seeds.flat[places] = drawn_seeds(len(places))
    return (Chunk(pool, *each) for each in zip(grid, seeds, strict=True))

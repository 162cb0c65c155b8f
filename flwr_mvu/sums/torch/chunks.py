"""Dealing examples into chunks, so that no example decides another's lane or its chunk's shape.

The width of a chunk follows from the model, a made-up example and the run's public size. Each
example draws its own lane. Chunk k holds the k-th example of every lane, and made-up ones fill the
gaps. See "Examples computed together" in docs/proofs.md.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.sums.chance import drawn_lanes, drawn_seeds
from flwr_mvu.sums.reading import TableUnits
from flwr_mvu.sums.summing import Unit
from flwr_mvu.sums.torch.examples import Example, as_batches, stack

GAP = -1
_FEWEST, MOST_LANES = 4, 512
"""If fewer examples fit into a chunk, one at a time is faster."""
_MOST_ROWS = 16
"""Of a person in a lane."""
_SHARE_OF_A_FORM = 1 / 8
"""Texts have a form for each length. To count them would let the data choose a width."""
_START = 1 / 28
"""To start a chunk takes about as long as to fill this part of its room."""
_WEIGHTS_FOR_A_BYTE = 12
"""A lane multiplies by so many weights in the time in which it writes a byte."""


@dataclass
class Layout:
    """What all chunks of one form of example have in common."""

    filler: Example
    width: int
    views: list[Tensor]
    """Of the parameters, with one for each lane."""
    paths: dict[tuple[bool, ...], bool] = field(default_factory=dict)
    """For each way through the model's branches, whether the filler can take it in every lane."""

    @cached_property
    def example_bytes(self) -> int:
        """With Python's objects around the values."""
        return sum(getattr(leaf, "nbytes", 0) for leaf in self.filler.leaves) + 2**9


class Pool(NamedTuple):
    """Units of one form, by their numbers."""

    layout: Layout
    unit: Callable[[int], Unit]
    stacked: Callable[[np.ndarray, Tensor], list[Any]]
    """From a number or `GAP` for each lane, and a parameter, to the leaves of all lanes."""

    @classmethod
    def of(cls, layout: Layout, members: Sequence[tuple[Unit, Example]]) -> "Pool":
        examples = [*(example for _, example in members), layout.filler]

        def stacked(numbers: np.ndarray, like: Tensor) -> list[Any]:
            return stack([examples[number] for number in numbers.tolist()], like)

        return cls(layout, lambda number: members[number][0], stacked)


class Chunk(NamedTuple):
    """An example keeps its lane and its seed, so other company changes nothing."""

    pool: Pool
    numbers: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of_fillers(cls, layout: Layout) -> "Chunk":
        return cls(Pool.of(layout, []), np.full(layout.width, GAP), np.zeros(layout.width))

    @property
    def lanes(self) -> np.ndarray:
        """Those that are no gaps."""
        return np.flatnonzero(self.numbers != GAP)

    def only(self, is_kept: np.ndarray) -> "Chunk":
        return self._replace(numbers=np.where(is_kept, self.numbers, GAP))


LayoutOf = Callable[[Example, float], Layout | None]
"""From an example, and the share of all that its form is taken to have."""


def lane_count(expected: float, example_bytes: int, weights: int, room: int, most: int) -> int:
    """Return the fastest width for about so many examples, or 0 if too few fit into `room`.

    Wide chunks have more gaps, and narrow ones are started more often.
    """
    start, lane = room * _START + 4 * weights, example_bytes + weights / _WEIGHTS_FOR_A_BYTE

    def time(width: int) -> float:
        mean, spread = expected / width, math.log(width)
        longest_lane = mean + math.sqrt(1.5 * mean * spread) + spread / 6  # Of Poisson counts.
        return max(longest_lane, 1) * (start + width * lane)

    if (fitting := room // example_bytes) < _FEWEST:
        return 0
    return min((min(2**power, most, fitting) for power in range(2, 10)), key=time)


def in_chunks(units: Iterable[Unit], layout_of: LayoutOf, room: int) -> Iterator[Chunk | Unit]:
    """Yield chunks, and the units that have no lanes. Those that wait take about `room` bytes."""
    if isinstance(units, TableUnits):
        yield from _from_tables(units, layout_of)
        return
    layouts: dict[Hashable, Layout | None] = {}
    waiting: dict[Hashable, list[tuple[Unit, Example]]] = defaultdict(list)
    held = 0

    def flush() -> Iterator[Chunk]:
        while waiting:
            form, members = waiting.popitem()
            if layout := layouts[form]:
                yield from _dealt(Pool.of(layout, members), np.arange(len(members)))

    for unit in units:
        rest = iter(unit)
        rows = list(islice(rest, _MOST_ROWS + 1))
        if not 0 < len(rows) <= _MOST_ROWS:
            yield chain(rows, rest)
            continue
        example = Example.joined([each for _, each in rows])
        if example.form not in layouts:
            layouts[example.form] = layout_of(example, _SHARE_OF_A_FORM)
        if (layout := layouts[example.form]) is None:
            yield rows
            continue
        waiting[example.form].append((rows, example))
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
        # The filler takes the place of one more row. To write it into each gap would be slower.
        is_member, columns = numbers != GAP, []
        picked = torch.from_numpy(np.append(places[numbers[is_member]], 0))
        dealt = torch.from_numpy(np.where(is_member, is_member.cumsum(), len(picked)) - 1)
        for table, filler in zip(tables.columns, layout.filler.leaves, strict=True):
            column = table.index_select(0, picked.to(table.device))
            column[-1] = filler
            columns.append(as_batches(column.index_select(0, dealt.to(table.device)), like))
        return columns

    yield from map(units.unit, np.flatnonzero(~is_there).tolist())
    yield from _dealt(Pool(layout, units.unit, stacked), np.flatnonzero(is_there))


def _dealt(pool: Pool, numbers: np.ndarray) -> Iterator[Chunk]:
    width = pool.layout.width
    lanes = drawn_lanes(len(numbers), width)
    order = np.argsort(lanes, kind="stable")
    lanes = lanes[order]
    depths = np.arange(len(lanes)) - np.searchsorted(lanes, lanes)
    grid, seeds = np.full((2, depths.max() + 1, width), GAP)
    grid[depths, lanes], seeds[depths, lanes] = numbers[order], drawn_seeds(len(lanes))
    return (Chunk(pool, *each) for each in zip(grid, seeds, strict=True))

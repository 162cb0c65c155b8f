"""Dealing examples into chunks, so that no example has a say in how another is rounded.

Each example draws its lane, and made-up fillers take the gaps. Where lanes that are `PERIOD` apart
compute alike, it draws only its lane's remainder, and such *filled* chunks are nearly full. See
"Examples computed together" in docs/proofs.md.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.per_example.draws import draw_lanes, draw_seeds
from flwr_mvu.per_example.reading import StoredUnits
from flwr_mvu.per_example.summing import Unit
from flwr_mvu.per_example.torch.examples import Example, as_batches, stack
from flwr_mvu.per_example.torch.widths import PERIOD

GAP = -1
"""The number and the seed of a lane that holds a filler."""
_MAX_ROWS_IN_A_LANE = 16
"""A person with more rows is computed one row at a time."""
_SHARE_OF_A_FORM = 1 / 8
"""Texts have a form for each length. To count them would let the data choose a width."""
_PYTHON_OVERHEAD_BYTES = 2**9

BranchPath = tuple[bool, ...]
"""The side that an example takes at each `if` on a tensor."""


@dataclass
class ChunkLayout:
    """What all chunks of one form of example have in common."""

    filler: Example
    width: int
    views: list[Tensor]
    """For each trained parameter, a view with a first axis for the lanes."""
    is_filled: bool
    """Whether an example draws only the remainder of its lane, modulo `PERIOD`."""
    allowed_paths: dict[BranchPath, bool] = field(default_factory=dict)
    """For each path that has been tested, whether examples may take it in lanes."""

    @classmethod
    def of(
        cls, filler: Example, parameters: Sequence[Tensor], *, width: int, is_filled: bool = False
    ) -> "ChunkLayout":
        """Return a layout for examples of the filler's form."""
        views = [each.detach().expand(width, *each.shape).requires_grad_() for each in parameters]
        return cls(filler, width, views, is_filled)

    @cached_property
    def example_bytes(self) -> int:
        """The memory of an example that waits for its chunk."""
        value_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in self.filler.leaves)
        return value_bytes + _PYTHON_OVERHEAD_BYTES


LayoutFinder = Callable[[Example, float], ChunkLayout | None]
"""From an example, and the share of all examples that its form is taken to have, to its layout.

None means that this form gets no lanes.
"""


class UnitGroup(NamedTuple):
    """Units of one form, which chunks refer to by number."""

    layout: ChunkLayout
    unit: Callable[[int], Unit]
    """Returns the unit with this number, as it was read."""
    stack_lanes: Callable[[np.ndarray, Tensor], list[Any]]
    """From a number or `GAP` for each lane to the leaves of all lanes, on a parameter's device."""

    @classmethod
    def of(cls, layout: ChunkLayout, members: Sequence[tuple[Unit, Example]]) -> "UnitGroup":
        """Return a group of units, each with the example that stands for it in a lane."""
        examples = [example for _, example in members]
        examples.append(layout.filler)  # `GAP` is the index of the last.

        def unit(number: int) -> Unit:
            return members[number][0]

        def stack_lanes(numbers: np.ndarray, like: Tensor) -> list[Any]:
            return stack([examples[number] for number in numbers.tolist()], like)

        return cls(layout, unit, stack_lanes)


class Chunk(NamedTuple):
    """Units that are computed together. Each keeps its lane and its seed if the chunk is split."""

    group: UnitGroup
    numbers: np.ndarray
    """For each lane, its unit's number in the group, or `GAP`."""
    seeds: np.ndarray

    @classmethod
    def of_fillers(cls, layout: ChunkLayout) -> "Chunk":
        """Return a chunk of nothing but gaps."""
        gaps = np.full(layout.width, GAP)
        return cls(UnitGroup.of(layout, []), numbers=gaps, seeds=gaps)

    @property
    def lanes(self) -> np.ndarray:
        """The lanes that hold a unit."""
        return np.flatnonzero(self.numbers != GAP)

    def only(self, is_kept: np.ndarray) -> "Chunk":
        """Return this chunk with gaps in all lanes that are not kept."""
        return self._replace(numbers=np.where(is_kept, self.numbers, GAP))


def in_chunks(
    units: Iterable[Unit],
    find_layout: LayoutFinder,
    pad: Callable[[Example], Example],
    max_waiting_bytes: int,
) -> Iterator[Chunk | Unit]:
    """Yield each unit once: in a chunk, or by itself if its form gets no lanes.

    Parameters
    ----------
    units : iterable
    find_layout : callable
        It is asked once for each form.
    pad : callable
        It brings an example to the form in which it runs in a lane.
    max_waiting_bytes : int
        The units that have been read are dealt out whenever they take more memory than this.
    """
    if isinstance(units, StoredUnits):
        yield from _stored_chunks(units, find_layout)
        return

    layouts: dict[Hashable, ChunkLayout | None] = {}
    waiting: dict[Hashable, tuple[ChunkLayout, list[tuple[Unit, Example]]]] = {}
    waiting_bytes = 0

    def deal_waiting() -> Iterator[Chunk]:
        while waiting:
            _, (layout, members) = waiting.popitem()
            yield from _deal(UnitGroup.of(layout, members), np.arange(len(members)))

    for unit in units:
        unread_rows = iter(unit)
        rows = list(islice(unread_rows, _MAX_ROWS_IN_A_LANE + 1))
        if not 0 < len(rows) <= _MAX_ROWS_IN_A_LANE:
            yield chain(rows, unread_rows)
            continue

        example = Example.joined([pad(each) for _, each in rows])
        form = example.form, example.collated
        if form not in layouts:
            layouts[form] = find_layout(example, _SHARE_OF_A_FORM)
        layout = layouts[form]
        if layout is None:
            yield rows
            continue

        # Padded texts wait apart, as models take another path for a mask without zeros.
        is_as_read = example is rows[0][1]
        _, members = waiting.setdefault((form, is_as_read), (layout, []))
        members.append((rows, example))
        waiting_bytes += layout.example_bytes
        if waiting_bytes > max_waiting_bytes:
            yield from deal_waiting()
            waiting_bytes = 0
    yield from deal_waiting()


def _stored_chunks(units: StoredUnits, find_layout: LayoutFinder) -> Iterator[Chunk | Unit]:
    """Yield the chunks of rows that lie in tensors. They have one form, and are fetched at once."""
    rows = np.asarray(units.rows, np.int64)
    positions = units.stored.positions[rows]
    is_stored = positions >= 0
    layout = None
    if is_stored.any():
        first_row = int(rows[is_stored][0])
        layout = find_layout(units.source.read(first_row), 1.0)
    if layout is None:
        yield from units
        return

    columns = units.stored.columns
    filler = layout.filler

    def stack_lanes(numbers: np.ndarray, like: Tensor) -> list[Any]:
        is_member = numbers != GAP
        lanes = _fetch(columns, positions[numbers[is_member]], is_member, filler)
        return [as_batches(column, like) for column in lanes]

    yield from map(units.unit, np.flatnonzero(~is_stored).tolist())
    yield from _deal(UnitGroup(layout, units.unit, stack_lanes), np.flatnonzero(is_stored))


def _fetch(
    columns: Sequence[Tensor], positions: np.ndarray, is_member: np.ndarray, filler: Example
) -> list[Tensor]:
    """Return each column's rows at `positions` in the members' lanes, with fillers between."""
    if len(positions) == len(is_member):
        index = torch.from_numpy(positions)
        return [column.index_select(0, index.to(column.device)) for column in columns]

    # The filler takes the place of one more row. To write it into each gap would be slower.
    index = torch.from_numpy(np.append(positions, 0))
    row_of_lane = torch.from_numpy(np.where(is_member, is_member.cumsum() - 1, len(positions)))
    fetched = []
    for column, filler_leaf in zip(columns, filler.leaves, strict=True):
        rows = column.index_select(0, index.to(column.device))
        rows[-1] = filler_leaf
        fetched.append(rows.index_select(0, row_of_lane.to(column.device)))
    return fetched


def _deal(group: UnitGroup, numbers: np.ndarray) -> Iterator[Chunk]:
    """Let each unit draw a lane or a remainder, and give it the next free lane of that kind."""
    width = group.layout.width
    choices = PERIOD if group.layout.is_filled else width
    draws = draw_lanes(len(numbers), choices)
    order = np.argsort(draws, kind="stable")
    draws = draws[order]
    earlier_with_same_draw = np.arange(len(draws)) - np.searchsorted(draws, draws)
    places = earlier_with_same_draw * choices + draws  # Counted through all chunks.

    shape = places.max() // width + 1, width
    dealt_numbers = np.full(shape, GAP)
    dealt_numbers.flat[places] = numbers[order]
    dealt_seeds = np.full(shape, GAP)
    dealt_seeds.flat[places] = draw_seeds(len(places))
    for chunk_numbers, chunk_seeds in zip(dealt_numbers, dealt_seeds, strict=True):
        yield Chunk(group, chunk_numbers, chunk_seeds)

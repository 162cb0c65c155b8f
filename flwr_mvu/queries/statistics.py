"""The query for statistics of columns: how its rows add up, and what its noisy sum says."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.columns import Category, Column, Number
from flwr_mvu.queries.estimates import Estimate, NoisySum, NoisyValue, total
from flwr_mvu.queries.query import Cells, TableQuery, by_position, pieces

_MAX_COLUMNS = 4096
_MADE_UP_ROWS = 1000


class Statistics(dict[str, Any]):
    """What `MVUStrategy.statistics` returns: each column's summary, by its name."""

    count: Estimate
    """The examples, persons or clients, whichever the run protects."""
    nodes: int
    """The nodes that have answered."""
    epsilon: float
    """What the run has spent so far."""


@dataclass(frozen=True)
class Columns(TableQuery):
    """The summaries of some columns. A row of weight w adds a vector of norm at most w."""

    columns: Mapping[str, Column]
    counts_itself: bool
    """Whether each payload stands for one unit, so that the count needs no noise."""

    def __post_init__(self) -> None:
        given = self.columns if isinstance(self.columns, Mapping) else {}
        is_valid = all(
            type(name) is str and isinstance(column, Column) for name, column in given.items()
        )
        if not (is_valid and 0 < len(given) <= _MAX_COLUMNS):
            raise ValueError(
                f"Give a dict from 1 to {_MAX_COLUMNS:,} column names to Number, Category or "
                'Vector, such as {"age": Number(0, 110)}.'
            )
        object.__setattr__(self, "columns", dict(given))
        _ = self.dimension  # Raises if it is too large.

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return list(self.columns)

    @property
    def dimension(self) -> int:
        """The size of all columns' blocks, and of the count if there is one."""
        return self._blocks.dimension

    @cached_property
    def _count_weight(self) -> float:
        """The weight of the block that counts the rows, or 0 if none is needed.

        A category's cells add up to the count. Means need one, and share it.
        """
        if self.counts_itself:
            return 0
        means = [column for column in self.columns.values() if not isinstance(column, Category)]
        first_blocks = [column.blocks[0] for column in means]
        return math.sqrt(sum(weight for _, weight in first_blocks)) / 2

    @cached_property
    def _blocks(self) -> Blocks:
        blocks = [block for column in self.columns.values() for block in column.blocks]
        if self._count_weight:
            blocks.append((1, self._count_weight))
        return Blocks(blocks)

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Return the sum over the rows. Each column's blocks are within the bound as they stand."""
        parts = []
        for name, column in self.columns.items():
            parts += _column_sums(column, by_position(cells_of(name)), weights)
        if self._count_weight:
            parts.append(np.array([math.fsum(weights)]))
        return self._blocks.join(parts)

    def vector(self, row: Mapping[str, Any]) -> np.ndarray:
        """Return what one row adds. A column that it lacks is missing."""
        return self.total(lambda name: [row.get(name)], weights=np.ones(1))

    def blank(self) -> np.ndarray:
        """Return what a node without data adds. Where it is counted anyway, all is missing."""
        return self.vector({}) if self.counts_itself else np.zeros(self.dimension)

    def made_up(self) -> np.ndarray:
        """Return the sum for a table that is spread evenly over the bounds, for dry runs."""
        weights = np.ones(_MADE_UP_ROWS)
        made_up = self.total(lambda name: _evenly_spread(self.columns[name]), weights)
        return made_up / _MADE_UP_ROWS if self.counts_itself else made_up

    def estimate(self, noisy: NoisySum) -> Statistics:
        """Return each column's summary, and the count."""
        blocks = self._blocks.split(noisy)
        if self.counts_itself:
            count = NoisyValue(noisy.payloads)
        elif self._count_weight:
            count = total(blocks[-1].cells())
        else:  # All columns are categories.
            count = total(blocks[0].cells())

        found = Statistics()
        start = 0
        for name, column in self.columns.items():
            stop = start + len(column.blocks)
            found[name] = column.summary(blocks[start:stop], count)
            start = stop
        found.count = count.as_count()
        found.nodes = noisy.payloads
        return found


def _column_sums(column: Column, cells: Any, weights: np.ndarray) -> list[np.ndarray]:
    """Return the sum in each of a column's blocks."""
    sums = [np.zeros(size) for size, _ in column.blocks]
    # A table without rows takes one empty piece, so that the first row costs as the others do.
    for piece in pieces(max(len(weights), 1), numbers_in_a_row=2):
        for whole, part in zip(sums, column.sums(cells[piece], weights[piece]), strict=True):
            whole += part
    return sums


def _evenly_spread(column: Column) -> Any:
    shares = np.linspace(0, 1, _MADE_UP_ROWS, endpoint=False)
    if isinstance(column, Number):
        return column.low + (column.high - column.low) * shares
    if isinstance(column, Category):
        return [column.values[int(share * len(column.values))] for share in shares]
    return [np.zeros(column.size)] * _MADE_UP_ROWS

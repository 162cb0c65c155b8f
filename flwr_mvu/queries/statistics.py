"""A query about columns: how its rows add up, and what its noisy sum says."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.columns import Category, Column, Number, Vector
from flwr_mvu.queries.estimates import Estimate, Noisy, NoisySum, total
from flwr_mvu.queries.query import Cells, TableQuery, by_position, pieces

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Number, Category, Vector)}
_MAX_COLUMNS = 4096


class Statistics(dict[str, Any]):
    """Each column's summary, by its name."""

    count: Estimate
    """The examples, persons or clients, whichever the run protects."""
    nodes: int
    """That answered."""
    epsilon: float
    """What the run has spent so far."""


@dataclass(frozen=True)
class Columns(TableQuery):
    """With `counts_itself`, each payload stands for one unit, so the count needs no noise."""

    columns: Mapping[str, Column]
    counts_itself: bool

    def __post_init__(self) -> None:
        given = self.columns if isinstance(self.columns, Mapping) else {}
        is_valid = all(type(n) is str and isinstance(c, Column) for n, c in given.items())
        if not (is_valid and 0 < len(given) <= _MAX_COLUMNS):
            raise ValueError(
                f"Give a dict from 1 to {_MAX_COLUMNS:,} column names to Number, Category or "
                'Vector, such as {"age": Number(0, 110)}.'
            )
        object.__setattr__(self, "columns", dict(given))
        _ = self.dimension  # Raises if it is too large.

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _count_weight(self) -> float:
        """Categories add up to their own count. Means need one, and share it."""
        means = sum(c.blocks[0][1] for c in self.columns.values() if not isinstance(c, Category))
        return 0 if self.counts_itself else math.sqrt(means) / 2

    @cached_property
    def _blocks(self) -> Blocks:
        blocks = [block for column in self.columns.values() for block in column.blocks]
        return Blocks(blocks + [(1, self._count_weight)] * bool(self._count_weight))

    def to_json(self) -> list[Any]:
        return [1, [[name, type(c).__name__, *astuple(c)] for name, c in self.columns.items()]]

    @classmethod
    def from_json(cls, rows: Any, counts_itself: bool) -> "Columns":
        return cls({name: _KINDS[kind](*fields) for name, kind, *fields in rows}, counts_itself)

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Each column's blocks are within the bound as they stand, so they are added directly.

        A table without rows takes one empty piece, so that the first row costs as the others do.
        """
        parts = []
        for name, column in self.columns.items():
            rows, sums = by_position(cells_of(name)), [np.zeros(size) for size, _ in column.blocks]
            for piece in pieces(max(len(weights), 1), 2):
                for whole, part in zip(sums, column.sums(rows[piece], weights[piece]), strict=True):
                    whole += part
            parts += sums
        count = [np.array([math.fsum(weights)])] * bool(self._count_weight)
        return self._blocks.join(parts + count)

    def vector(self, row: Mapping[str, Any]) -> np.ndarray:
        return self.total(lambda name: [row.get(name)], np.ones(1))

    def blank(self) -> np.ndarray:
        """Return what a node without data adds. Where it is counted anyway, all is missing."""
        return self.vector({}) * self.counts_itself

    def made_up(self) -> np.ndarray:
        """Return the sum for a table that is spread evenly over the bounds, for dry runs."""
        shares = np.linspace(0, 1, 1000, endpoint=False)

        def cells_of(name: str) -> Any:
            if isinstance(column := self.columns[name], Number):
                return column.low + (column.high - column.low) * shares
            if isinstance(column, Category):
                return [column.values[int(share * len(column.values))] for share in shares]
            return [np.zeros(column.size)] * len(shares)

        return self.total(cells_of, np.ones(len(shares))) / (
            len(shares) if self.counts_itself else 1
        )

    def estimate(self, noisy: NoisySum) -> Statistics:
        blocks, found = self._blocks.split(noisy), Statistics()
        if self.counts_itself:
            count = Noisy(noisy.payloads)
        else:
            count = total(blocks[-1].cells() if self._count_weight else blocks[0].cells())
        for name, column in self.columns.items():
            own, blocks = blocks[: len(column.blocks)], blocks[len(column.blocks) :]
            found[name] = column.summary(own, count)
        found.count, found.nodes = count.as_count(), noisy.payloads
        return found

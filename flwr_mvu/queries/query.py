"""The bases of all queries, and the exact sums that keep one unit from moving another's part.

A query is a frozen value, of which the node and the server build the same one. CONTRIBUTING.md says
how to add a kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries.estimates import NoisySum

MAX_DIMENSION = 2**20
MAX_ROWS = 2**24
_STEPS = 2.0**29
"""The fixed-point steps in 1. `MAX_ROWS` times as many fill the 53 bits of a float64."""
_PIECE_NUMBERS = 2**17

Cells = Callable[[str], Any]
"""From a column's name to its cells."""


@dataclass(frozen=True)
class Query(ABC):
    """A sum to which each unit adds a vector of `dimension` numbers, of norm at most `bound`."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The length of a unit's vector."""

    @property
    def bound(self) -> float:
        """The largest L2 norm of a unit's vector: the sum's sensitivity."""
        return 1.0

    @abstractmethod
    def estimate(self, noisy: NoisySum) -> Any:
        """Return what the noisy sum over all nodes says."""

    def bounded_sum(self, vectors_of: Callable[[slice], Any], weights: np.ndarray) -> np.ndarray:
        """Return the sum of the rows' vectors, each clipped to `bound` and then weighted.

        A row moves the sum by at most its weight times `bound`, whatever the others hold. One whose
        vector is not finite adds nothing.

        Parameters
        ----------
        vectors_of : callable
            Takes a slice of the rows, and returns a vector for each of them.
        weights : ndarray
            One for each row, from 0 to 1.
        """
        total = np.zeros(self.dimension)
        for piece in pieces(len(weights), self.dimension):
            with np.errstate(all="ignore"):
                vectors = np.ascontiguousarray(vectors_of(piece), float)
                norms = np.sqrt(np.square(vectors).sum(axis=1))
                factors = clip_factor(norms, self.bound) * weights[piece]
                vectors = vectors * factors[:, np.newaxis]
            total += exact(vectors[np.isfinite(norms)]).sum(axis=0)
        return total

    def blank(self) -> np.ndarray:
        """Return what a node without usable data adds."""
        return np.zeros(self.dimension)

    def made_up(self) -> np.ndarray:
        """Return a plausible sum, with which the server of a dry run goes on."""
        return self.blank()


@dataclass(frozen=True)
class TableQuery(Query):
    """A query about columns. Whatever `vectors` returns, `total` keeps each unit to the bound."""

    @property
    @abstractmethod
    def names(self) -> Collection[str]:
        """The columns that it reads."""

    def vectors(self, cells_of: Cells) -> np.ndarray:
        """Return a vector for each row, which depends on that row alone."""
        raise NotImplementedError

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the rows' vectors. A unit's weights must add up to at most 1."""
        columns = {name: by_position(cells_of(name)) for name in self.names}

        def vectors_of(piece: slice) -> np.ndarray:
            cells_in_piece = {name: cells[piece] for name, cells in columns.items()}
            return self.vectors(cells_in_piece.__getitem__)

        return self.bounded_sum(vectors_of, weights)

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return the sum in which each person adds the mean of their rows' vectors.

        `persons` numbers each row's person, from 0.
        """
        rows_of_each_person = np.bincount(persons)
        return self.total(cells_of, weights=1 / rows_of_each_person[persons])


def exact(values: np.ndarray) -> np.ndarray:
    """Return values of at most 1 cut towards zero, so that `MAX_ROWS` add up without rounding."""
    return np.trunc(values * _STEPS) * (1 / _STEPS)


class ExactSum:
    """A running sum of vectors that are cut as `exact` does it, with no new array for each."""

    def __init__(self, size: int) -> None:
        self._steps = np.zeros(size)
        self._term = np.empty(size)

    def add(self, vector: np.ndarray, factor: float) -> None:
        """Add `exact(vector * factor)`."""
        np.multiply(vector, factor * _STEPS, out=self._term)
        self._steps += np.trunc(self._term, out=self._term)

    def value(self) -> np.ndarray:
        """Return the sum so far."""
        return self._steps * (1 / _STEPS)


def pieces(rows: int, numbers_in_a_row: int) -> Iterator[slice]:
    """Return slices that cover the rows, each so short that memory does not grow with the rows."""
    size = max(_PIECE_NUMBERS // numbers_in_a_row, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def by_position(cells: Any) -> Any:
    """Return a column that is indexed by position. A pandas column is indexed by its labels."""
    return getattr(cells, "iloc", cells)

"""The base of all queries. CONTRIBUTING.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries.estimates import NoisySum

MAX_DIMENSION, MAX_ROWS = 2**20, 2**24
_STEPS = 2.0**29
_PIECE_NUMBERS = 2**17
Cells = Callable[[str], Any]
"""From a column's name to its cells."""


@dataclass(frozen=True)
class Query(ABC):
    """Each unit adds a vector of `dimension` numbers, with a norm of at most `bound`."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    def bound(self) -> float:
        return 1.0

    @abstractmethod
    def estimate(self, noisy: NoisySum) -> Any:
        """Return what the sum over all nodes says."""

    def bounded_sum(self, vectors_of: Callable[[slice], Any], weights: np.ndarray) -> np.ndarray:
        """Clip each row's vector and add it by its weight. One that is not finite adds nothing."""
        total = np.zeros(self.dimension)
        for piece in pieces(len(weights), self.dimension):
            with np.errstate(all="ignore"):
                rows = np.ascontiguousarray(vectors_of(piece), float)
                norms = np.sqrt(np.square(rows).sum(axis=1))
                rows = rows * (clip_factor(norms, self.bound) * weights[piece])[:, None]
            total += exact(rows[np.isfinite(norms)]).sum(axis=0)
        return total

    def blank(self) -> np.ndarray:
        """Return what a node without usable data adds."""
        return np.zeros(self.dimension)

    def made_up(self) -> np.ndarray:
        """Return a plausible sum, with which the server of a dry run goes on."""
        return self.blank()

    def to_json(self) -> Any:
        """Return the format's version and the fields, or None if the model says it all."""
        return [2, {"kind": type(self).__name__, "fields": asdict(self)}]


@dataclass(frozen=True)
class TableQuery(Query):
    """A query about columns. Whatever `vectors` returns, `total` keeps each unit to the bound."""

    @property
    @abstractmethod
    def names(self) -> Collection[str]:
        """The columns that it reads."""

    def vectors(self, cells_of: Cells) -> np.ndarray:
        """Return a line for each row, which depends on that row alone."""
        raise NotImplementedError

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the rows' vectors. A unit's weights must add up to at most 1."""
        columns = {name: by_position(cells_of(name)) for name in self.names}

        def vectors_of(piece: slice) -> np.ndarray:
            return self.vectors({name: cells[piece] for name, cells in columns.items()}.__getitem__)

        return self.bounded_sum(vectors_of, weights)

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return the sum in a study. `persons` has a number from 0 for each row."""
        return self.total(cells_of, 1 / np.bincount(persons)[persons])


def exact(values: np.ndarray) -> np.ndarray:
    """Cut values of at most 1 towards zero, so that `MAX_ROWS` of them add up without rounding."""
    return np.trunc(values * _STEPS) * (1 / _STEPS)


class ExactSum:
    """Adds up `exact(vector * factor)`, in place."""

    def __init__(self, size: int) -> None:
        self._steps = np.zeros(size)
        self._term = np.empty(size)

    def add(self, vector: np.ndarray, factor: float) -> None:
        np.multiply(vector, factor * _STEPS, out=self._term)
        self._steps += np.trunc(self._term, out=self._term)

    def value(self) -> np.ndarray:
        return self._steps * (1 / _STEPS)


def pieces(rows: int, numbers_in_a_row: int) -> Iterator[slice]:
    """Split rows, so that memory does not grow with them."""
    size = max(_PIECE_NUMBERS // numbers_in_a_row, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def by_position(cells: Any) -> Any:
    """A pandas column is indexed by its labels."""
    return getattr(cells, "iloc", cells)

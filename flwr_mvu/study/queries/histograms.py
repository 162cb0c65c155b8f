"""Histograms over the rows that an analysis uses. A person's rows share a weight of one."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery, exact
from flwr_mvu.study.queries.design import UNKNOWN, Condition, Variable, usable

ROW_COUNTS = 2 ** np.arange(8)
"""A person is counted at the nearest of these numbers of rows."""


@dataclass(frozen=True)
class Axis:
    """A block for each level of `by`, and one more where that is missing.

    It has a cell for each category or between each two `edges`, and then one for missing values.
    With `moments`, it has x and 1 - x^2 in place of those, where the two edges are at -1 and 1.
    """

    variable: Variable
    edges: tuple[float, ...] = ()
    by: Variable | None = None
    moments: bool = False
    weight: float = 1.0

    def __post_init__(self) -> None:
        checks.number("A weight", self.weight, 1e-6, 1e6)
        is_rising = all(-np.inf < a < b < np.inf for a, b in pairwise(self.edges))
        if not (is_rising and (self.variable.levels or len(self.edges) > 1)):
            raise ValueError("A histogram of numbers needs rising edges.")

    @property
    def shape(self) -> tuple[int, int]:
        cells = 2 if self.moments else self.variable.levels or len(self.edges) - 1
        return self.by.levels + 1 if self.by else 1, cells + 1

    def sums(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        (groups, size), values = self.shape, self.variable.values(cells_of)
        group = np.nan_to_num(self.by.values(cells_of), nan=groups - 1) if self.by else 0 * weights
        starts, is_missing = size * group.clip(0, groups - 1).astype(int), np.isnan(values)

        def added(places: np.ndarray | int, shares: np.ndarray) -> np.ndarray:
            return np.bincount(starts + places, exact(shares), groups * size)

        if self.moments:
            x = np.interp(np.nan_to_num(values), (self.edges[0], self.edges[-1]), (-1, 1)).clip(
                -1, 1
            )
            x, present = np.nan_to_num(x), weights * ~is_missing
            return (
                added(0, x * present)
                + added(1, (1 - x * x) * present)
                + added(2, weights - present)
            )
        inner = self.edges[1:-1]
        places = values if self.variable.levels else np.searchsorted(inner, values, "right")
        return added(np.where(is_missing, size - 1, places).astype(int), weights)


class Counts(NamedTuple):
    persons: NoisySum
    """Those whom `where` rules out, those who lack a value, and those who are included."""
    rows: NoisySum
    """The included persons, by `ROW_COUNTS`."""
    axes: list[NoisySum]
    deviation: float
    """Of the whole sum."""


@dataclass(frozen=True)
class Histograms(TableQuery):
    """A row counts if `where` holds, and it has each of the `required` variables."""

    where: Condition
    required: tuple[Variable, ...]
    axes: tuple[Axis, ...]
    count_weight: float = 0.5

    def __post_init__(self) -> None:
        checks.number("A weight", self.count_weight, 1e-6, 1e6)
        checks.integer("The number of histograms", len(self.axes) + len(self.required), 0, 1000)

    @property
    def names(self) -> set[str]:
        variables = [*self.required, *(v for axis in self.axes for v in (axis.variable, axis.by))]
        return self.where.names | {each.column for each in variables if each}

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _blocks(self) -> Blocks:
        counts = [(3, self.count_weight), (len(ROW_COUNTS), self.count_weight / 3)]
        return Blocks(counts + [(axis.shape[0] * axis.shape[1], axis.weight) for axis in self.axes])

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        raise ValueError("Only a study answers this query.")

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """A person's weights add up to at most 1, so each block is within the bound."""
        with np.errstate(all="ignore"):
            values = (each.values(cells_of) for each in self.required)
            status = usable(self.where, values, cells_of, len(persons))
            rows, unknown = (np.bincount(persons, status == each) for each in (1, UNKNOWN))
            weights = np.where(status == 1, 1 / rows[persons], 0)
            parts = [axis.sums(cells_of, weights) for axis in self.axes]
        outcomes = np.where(rows > 0, 2, unknown > 0)[np.bincount(persons) > 0]
        sizes = np.log2(rows[rows > 0]).round().clip(max=len(ROW_COUNTS) - 1).astype(int)
        counts = np.bincount(outcomes, minlength=3), np.bincount(sizes, minlength=len(ROW_COUNTS))
        return self._blocks.join([*counts, *parts])

    def estimate(self, noisy: NoisySum) -> Counts:
        persons, rows, *axes = self._blocks.split(noisy)
        return Counts(persons, rows, axes, noisy.deviation)

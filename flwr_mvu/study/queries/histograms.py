"""The query for histograms over the rows that an analysis includes.

Every analysis begins with it, to find its columns' ranges, and a baseline table also ends with it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery, exact
from flwr_mvu.study.queries.design import TRUE, UNKNOWN, Condition, Variable, inclusion, is_rising

ROW_COUNTS = 2 ** np.arange(8)
"""A person is counted at the nearest of these numbers of rows."""
NOT_SELECTED, INCOMPLETE, INCLUDED = range(3)
"""The cells of the count of persons: `where` rules them out, they lack a value, or neither."""
_STATUSES = 3
_MIN_WEIGHT = 1e-6
_MAX_WEIGHT = 1e6
_MAX_VARIABLES = 1000


@dataclass(frozen=True)
class Axis:
    """One variable's histogram. Its last cell is for missing values.

    Attributes
    ----------
    variable
        A category has a cell for each level.
    edges
        A number has a cell between each two of these.
    by
        With it, the cells are repeated for each of its levels, and once more for where it is
        missing.
    moments
        If true, two cells hold the sums of x and of 1 - x^2, where x is the value on a scale that
        has the outer edges at -1 and 1.
    weight
        Its share of the question's budget, against the other histograms.
    """

    variable: Variable
    edges: tuple[float, ...] = ()
    by: Variable | None = None
    moments: bool = False
    weight: float = 1.0

    def __post_init__(self) -> None:
        checks.number("A weight", self.weight, low=_MIN_WEIGHT, high=_MAX_WEIGHT)
        has_cells = self.variable.levels or len(self.edges) > 1
        if not (has_cells and is_rising(self.edges)):
            raise ValueError("A histogram of numbers needs rising edges.")

    @property
    def shape(self) -> tuple[int, int]:
        """The number of groups and of cells in each, both with the one for missing values."""
        groups = self.by.levels + 1 if self.by else 1
        cells = 2 if self.moments else self.variable.levels or len(self.edges) - 1
        return groups, cells + 1

    def sums(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Return the cells of all groups. A row adds a norm of at most its weight."""
        groups, size = self.shape
        values = self.variable.values(cells_of)
        is_missing = np.isnan(values)
        group = np.zeros(len(weights))
        if self.by:
            group = np.nan_to_num(self.by.values(cells_of), nan=groups - 1)
        first_cell = size * group.clip(0, groups - 1).astype(int)

        def tally(cell: np.ndarray | int, amounts: np.ndarray) -> np.ndarray:
            return np.bincount(first_cell + cell, exact(amounts), minlength=groups * size)

        if self.moments:
            x = np.interp(np.nan_to_num(values), (self.edges[0], self.edges[-1]), (-1, 1))
            x = np.nan_to_num(x.clip(-1, 1))
            present = np.where(is_missing, 0, weights)
            missing = weights - present
            return tally(0, x * present) + tally(1, (1 - x * x) * present) + tally(2, missing)

        cell = values
        if not self.variable.levels:
            cell = np.searchsorted(self.edges[1:-1], values, side="right")
        return tally(np.where(is_missing, size - 1, cell).astype(int), weights)


class HistogramSums(NamedTuple):
    """The noisy answer to `Histograms`."""

    persons: NoisySum
    """Those who are `NOT_SELECTED`, `INCOMPLETE` and `INCLUDED`."""
    rows: NoisySum
    """The included persons, by `ROW_COUNTS`."""
    axes: list[NoisySum]
    deviation: float
    """The standard deviation of the noise in the whole sum, before it is split into these parts."""


@dataclass(frozen=True)
class Histograms(TableQuery):
    """Counts of persons, and a histogram for each of the `axes`.

    A row is included if `where` holds and it has each of the `required` variables. A person's
    included rows share a weight of one, so a person adds a norm of at most 1 to each block, and the
    blocks share a norm of 1. `count_weight` is the share of the counts, beside the axes' weights.
    """

    where: Condition
    required: tuple[Variable, ...]
    axes: tuple[Axis, ...]
    count_weight: float = 0.5

    def __post_init__(self) -> None:
        checks.number("A weight", self.count_weight, low=_MIN_WEIGHT, high=_MAX_WEIGHT)
        variables = len(self.axes) + len(self.required)
        checks.integer("The number of histograms", variables, low=0, high=_MAX_VARIABLES)

    @property
    def names(self) -> set[str]:
        """The columns that it reads."""
        variables = [*self.required, *(axis.variable for axis in self.axes)]
        variables += [axis.by for axis in self.axes if axis.by]
        return self.where.names | {variable.column for variable in variables}

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _blocks(self) -> Blocks:
        counts = [(_STATUSES, self.count_weight), (len(ROW_COUNTS), self.count_weight / 3)]
        histograms = [(axis.shape[0] * axis.shape[1], axis.weight) for axis in self.axes]
        return Blocks(counts + histograms)

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Refuse, as weights cannot tell which rows are one person's."""
        raise ValueError("Only a study answers this query.")

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return a site's sum. `persons` has a number from 0 for each row."""
        with np.errstate(all="ignore"):
            required = (variable.values(cells_of) for variable in self.required)
            status = inclusion(self.where, required, cells_of, len(persons))
            included_rows = np.bincount(persons, weights=status == TRUE)
            incomplete_rows = np.bincount(persons, weights=status == UNKNOWN)
            weights = np.where(status == TRUE, 1 / included_rows[persons], 0)
            histograms = [axis.sums(cells_of, weights) for axis in self.axes]

        is_included = included_rows > 0
        person_status = np.select(
            [is_included, incomplete_rows > 0], [INCLUDED, INCOMPLETE], default=NOT_SELECTED
        )
        has_rows = np.bincount(persons) > 0
        by_status = np.bincount(person_status[has_rows], minlength=_STATUSES)

        nearest_count = np.log2(included_rows[is_included]).round().clip(max=len(ROW_COUNTS) - 1)
        by_rows = np.bincount(nearest_count.astype(int), minlength=len(ROW_COUNTS))
        return self._blocks.join([by_status, by_rows, *histograms])

    def estimate(self, noisy: NoisySum) -> HistogramSums:
        """Split the noisy sum into its blocks, each in units of persons."""
        persons, rows, *axes = self._blocks.split(noisy)
        return HistogramSums(persons, rows, axes, noisy.deviation)

"""What a formula and a `where` become: functions of one row, which travel in a query.

A design matrix is held transposed here and in all of the study: `matrix[j]` is the feature of
coefficient j, with a value for each row of the table.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.query import Cells
from flwr_mvu.queries.text import OPTIONAL

MAX_COEFFICIENTS = 48
"""Of a design, with its intercept."""
MAX_INTERACTION_ORDER = 4
MIN_KNOTS = 3
MAX_KNOTS = 16
MAX_COMPARISONS = 256
_MAX_LEVELS = 1000

FALSE = 0.0
UNKNOWN = 0.5
"""The value of a condition on a missing cell, like R's NA.

As it lies between false and true, "and" is a minimum, "or" a maximum, and "not" is 1 - x.
"""
TRUE = 1.0
COMPARISONS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
}


def is_rising(values: Sequence[float]) -> bool:
    """Return whether each value is finite and below the next."""
    return all(-math.inf < left < right < math.inf for left, right in itertools.pairwise(values))


@dataclass(frozen=True)
class Variable:
    """A column as a model sees it: a number within bounds, or a category.

    Attributes
    ----------
    column
        The name of the declared column.
    low, high
        A number outside these bounds counts as the nearer one.
    levels
        The number of categories, or 0 for a number. A category's cell holds its index.
    reference
        The index of the category that has no coefficient.
    log_shift
        With one, a value is log(x + log_shift), and is missing where that does not exist.
    knots
        Those of a restricted cubic spline, which is linear beyond the outer two.
    cause
        With one, a value is 1 where this comparison of the column holds, and 0 where it does not.
    """

    column: str
    low: float = 0.0
    high: float = 1.0
    levels: int = 0
    reference: int = 0
    log_shift: float | None = None
    knots: tuple[float, ...] = ()
    cause: "Condition | None" = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        checks.integer("The number of levels", self.levels, low=0, high=_MAX_LEVELS)
        checks.integer("The reference level", self.reference, low=0, high=max(self.levels - 1, 0))
        checks.number("A bound", self.low)
        checks.number("A bound", self.high, low=self.low)
        if self.knots and not (is_rising(self.knots) and MIN_KNOTS <= len(self.knots) <= MAX_KNOTS):
            raise ValueError(f"A spline takes {MIN_KNOTS} to {MAX_KNOTS} knots, in rising order.")

    @property
    def width(self) -> int:
        """The number of its coefficients."""
        if self.levels:
            return self.levels - 1
        return max(len(self.knots) - 1, 1)

    def values(self, cells_of: Cells) -> np.ndarray:
        """Return its value in each row, or NaN where that is missing."""
        values = numbers(cells_of(self.column))
        if self.cause:
            return self.cause.indicator(values)
        if self.levels:
            return np.where(np.isin(values, range(self.levels)), values, np.nan)
        values = values.clip(self.low, self.high)
        if self.log_shift is None:
            return values
        shifted = values + self.log_shift
        return np.log(np.where(shifted > 0, shifted, np.nan))

    def features(self, values: np.ndarray) -> list[np.ndarray]:
        """Return a feature for each coefficient: dummies, a spline's basis, or the values."""
        if self.levels:
            others = [level for level in range(self.levels) if level != self.reference]
            return [(values == level).astype(float) for level in others]
        if self.knots:
            return self._spline_basis(values)
        return [values]

    def _spline_basis(self, values: np.ndarray) -> list[np.ndarray]:
        """Return Harrell's truncated power basis, scaled to the units of the values."""
        *first_knots, next_to_last, last = self.knots
        span = last - self.knots[0]
        cubes = []
        for knot in self.knots:
            past_the_knot = np.maximum(values - knot, 0) / span
            cubes.append(past_the_knot * past_the_knot * past_the_knot * span)

        basis = [values]
        for knot, cube in zip(first_knots, cubes, strict=False):
            # The last two cubes cancel this one's curvature beyond the last knot.
            restriction = cubes[-2] * (last - knot) - cubes[-1] * (next_to_last - knot)
            basis.append(cube - restriction / (last - next_to_last))
        return basis


@dataclass(frozen=True)
class Design:
    """The recipe of a design matrix: an intercept, and then the terms.

    Each term lists the indices of the `variables` that it multiplies.
    """

    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        for term in self.terms:
            checks.integer("The variables in a term", len(term), low=1, high=MAX_INTERACTION_ORDER)
            for index in term:
                checks.integer("A term's variable", index, low=0, high=len(self.variables) - 1)
        features = sum(max(variable.width, 1) for variable in self.variables)
        size = max(features, len(self.terms))
        checks.integer("The number of features", size, low=0, high=MAX_COEFFICIENTS)

    @property
    def width(self) -> int:
        """The number of coefficients, with the intercept."""
        widths = [variable.width for variable in self.variables]
        return 1 + sum(math.prod(widths[index] for index in term) for term in self.terms)

    def matrix(self, values: Sequence[np.ndarray], rows: int) -> np.ndarray:
        """Return the design matrix, of shape (width, rows), from each variable's values."""
        features = [
            variable.features(column)
            for variable, column in zip(self.variables, values, strict=True)
        ]
        matrix = [np.ones(rows)]
        for term in self.terms:
            for crossed in itertools.product(*(features[index] for index in term)):
                matrix.append(reduce(np.multiply, crossed))
        return np.array(matrix)


@dataclass(frozen=True)
class Condition:
    """A `where`, as a tree. The default holds for every row.

    A leaf compares a `column` with a `value`, or its `operator` is "missing". Any other node joins
    its `parts` by "and", "or" or "not".
    """

    operator: str = "and"
    column: str = ""
    value: float = 0.0
    parts: tuple["Condition", ...] = ()

    def __post_init__(self) -> None:
        checks.choice("An operator", self.operator, [*COMPARISONS, "missing", "and", "or", "not"])
        checks.integer("The comparisons of a condition", self.size, low=0, high=MAX_COMPARISONS)

    @property
    def size(self) -> int:
        """The number of conditions below this one."""
        return sum(1 + part.size for part in self.parts)

    @property
    def names(self) -> set[str]:
        """The columns that it reads."""
        names = {self.column} if self.column else set()
        return names.union(*(part.names for part in self.parts))

    def evaluate(self, cells_of: Cells) -> Any:
        """Return `TRUE`, `FALSE` or `UNKNOWN` for each row, or once if it reads no column."""
        if self.column:
            values = numbers(cells_of(self.column))
            is_missing = np.isnan(values)
            if self.operator not in COMPARISONS:
                return np.where(is_missing, TRUE, FALSE)
            return np.where(is_missing, UNKNOWN, COMPARISONS[self.operator](values, self.value))

        truths = [part.evaluate(cells_of) for part in self.parts]
        if self.operator == "or":
            return reduce(np.maximum, truths, FALSE)
        conjunction = reduce(np.minimum, truths, TRUE)
        return 1 - conjunction if self.operator == "not" else conjunction

    def indicator(self, values: np.ndarray) -> np.ndarray:
        """Return 1 where it holds for the values of its one column, 0 where not, or else NaN."""
        return np.where(np.isnan(values), np.nan, self.evaluate(lambda _: values))


def inclusion(
    where: Condition, required: Iterable[np.ndarray], cells_of: Cells, rows: int
) -> np.ndarray:
    """Return, for each row, whether a complete-case analysis includes it.

    Parameters
    ----------
    where
        The condition that selects rows.
    required
        The values of each variable without which a row is left out.
    cells_of
        The table.
    rows
        The number of its rows.

    Returns
    -------
    np.ndarray
        `TRUE` if the row is included, `FALSE` if `where` rules it out, and `UNKNOWN` if it lacks
        a value.
    """
    status = where.evaluate(cells_of) + np.zeros(rows)
    for values in required:
        status = np.minimum(status, np.where(np.isnan(values), UNKNOWN, TRUE))
    return status


def included_rows(
    where: Condition, required: Iterable[np.ndarray], cells_of: Cells, rows: int
) -> np.ndarray:
    """Return the indices of the rows whose `inclusion` is true."""
    return np.flatnonzero(inclusion(where, required, cells_of, rows) == TRUE)

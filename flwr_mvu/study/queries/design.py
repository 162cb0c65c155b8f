"""What a formula and a `where` become: functions of one row, which travel in a query."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.query import Cells

MAX_COEFFICIENTS, MAX_KNOTS, MAX_COMPARISONS = 48, 16, 256
UNKNOWN = 0.5
"""Between false and true: the value of a condition on a missing cell."""
COMPARISONS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
}


@dataclass(frozen=True)
class Variable:
    """A column's numbers within their bounds, or its places among `levels` categories."""

    column: str
    low: float = 0.0
    high: float = 1.0
    levels: int = 0
    reference: int = 0
    log_shift: float | None = None
    """With one, a value is log(x + log_shift), and missing where there is none."""
    knots: tuple[float, ...] = ()
    """Of a restricted cubic spline, which is straight beyond the outer two."""

    def __post_init__(self) -> None:
        checks.integer("The number of levels", self.levels, 0, 1000)
        checks.integer("The reference level", self.reference, 0, max(self.levels - 1, 0))
        checks.number("A bound", self.high, checks.number("A bound", self.low))
        is_rising = all(-math.inf < a < b < math.inf for a, b in itertools.pairwise(self.knots))
        if self.knots and not (is_rising and 3 <= len(self.knots) <= MAX_KNOTS):
            raise ValueError(f"A spline takes 3 to {MAX_KNOTS} knots, in rising order.")

    @property
    def width(self) -> int:
        """Its coefficients."""
        return self.levels - 1 if self.levels else max(len(self.knots) - 1, 1)

    def values(self, cells_of: Cells) -> np.ndarray:
        found = numbers(cells_of(self.column))
        if self.levels:
            return np.where(np.isin(found, range(self.levels)), found, np.nan)
        found = found.clip(self.low, self.high)
        if self.log_shift is None:
            return found
        return np.log(np.where(found + self.log_shift > 0, found + self.log_shift, np.nan))

    def lines(self, values: np.ndarray) -> list[np.ndarray]:
        """Return its features."""
        if self.levels:
            return [1.0 * (values == n) for n in range(self.levels) if n != self.reference]
        if not self.knots:
            return [values]
        *others, before, last = self.knots
        cubes = [(np.maximum(values - k, 0) / (last - others[0])) for k in self.knots]
        cubes = [each * each * each * (last - others[0]) for each in cubes]
        return [values] + [
            cube - (cubes[-2] * (last - knot) - cubes[-1] * (before - knot)) / (last - before)
            for knot, cube in zip(others, cubes, strict=False)
        ]


@dataclass(frozen=True)
class Design:
    """An intercept, and terms that each multiply some of the variables."""

    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        for term in self.terms:
            checks.integer("The variables in a term", len(term), 1, 4)
            for place in term:
                checks.integer("A term's variable", place, 0, len(self.variables) - 1)
        features = sum(max(each.width, 1) for each in self.variables)
        checks.integer(
            "The number of features", max(features, len(self.terms)), 0, MAX_COEFFICIENTS
        )

    @property
    def width(self) -> int:
        return 1 + sum(math.prod(self.variables[n].width for n in term) for term in self.terms)

    def matrix(self, values: Sequence[np.ndarray], rows: int) -> np.ndarray:
        """Return a line for each coefficient, from each variable's values."""
        own = [variable.lines(each) for variable, each in zip(self.variables, values, strict=True)]
        products = (
            lines for term in self.terms for lines in itertools.product(*(own[n] for n in term))
        )
        return np.array([np.ones(rows), *(reduce(np.multiply, lines) for lines in products)])


@dataclass(frozen=True)
class Condition:
    """A comparison of a column with a `value`, "missing", or "and", "or" or "not" of its parts."""

    operator: str = "and"
    column: str = ""
    value: float = 0.0
    parts: tuple["Condition", ...] = ()

    def __post_init__(self) -> None:
        checks.choice("An operator", self.operator, [*COMPARISONS, "missing", "and", "or", "not"])
        checks.integer("The comparisons of a condition", self.size, 0, MAX_COMPARISONS)

    @property
    def size(self) -> int:
        return sum(1 + part.size for part in self.parts)

    @property
    def names(self) -> set[str]:
        return {self.column}.union(*(part.names for part in self.parts)) - {""}

    def truth(self, cells_of: Cells) -> Any:
        """Return 0, 1 or `UNKNOWN` for each row."""
        if self.column:
            values = numbers(cells_of(self.column))
            if self.operator not in COMPARISONS:
                return 1.0 * np.isnan(values)
            return np.where(
                np.isnan(values), UNKNOWN, COMPARISONS[self.operator](values, self.value)
            )
        truths = [part.truth(cells_of) for part in self.parts]
        if self.operator == "or":
            return reduce(np.maximum, truths, 0.0)
        every = reduce(np.minimum, truths, 1.0)
        return 1 - every if self.operator == "not" else every


def usable(
    where: Condition, values: Iterable[np.ndarray], cells_of: Cells, rows: int
) -> np.ndarray:
    """Return 1 for a row that counts, 0 if `where` rules it out, `UNKNOWN` if it lacks a value."""
    known = (np.where(np.isnan(each), UNKNOWN, 1) for each in values)
    return reduce(np.minimum, known, where.truth(cells_of) + np.zeros(rows))

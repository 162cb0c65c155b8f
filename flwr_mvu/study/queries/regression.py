"""One Newton step of a regression: each person's score and information, each under its own bound.

All products are taken value by value. A matrix product would round a row by its position.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery, pieces
from flwr_mvu.study.queries.design import MAX_COEFFICIENTS, Condition, Design, Variable, usable

LOGISTIC, LINEAR, POISSON, HAZARD = FAMILIES = ("logistic", "linear", "poisson", "hazard")
SLOT, SLOTS = "", 64
"""A site has a column without a name. It holds one of these numbers, which its rows do not move."""
LENGTH_EDGES = 2.0 ** np.arange(-3, 8)
"""Of the histogram of the scores' lengths, in units of `scale`, a usual length."""
_LARGEST_EXPONENT, _MAX_INTERVALS = 50, 100
Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Baseline:
    """A hazard that is constant between `ends`. Each interval has an offset and some features."""

    time: Variable
    entry: Variable | None
    ends: tuple[float, ...]
    offsets: tuple[float, ...]
    features: Matrix

    def __post_init__(self) -> None:
        count = checks.integer("The number of intervals", len(self.ends), 1, _MAX_INTERVALS)
        is_rising = all(a < b for a, b in pairwise((0, *self.ends)))
        if not (is_rising and len(self.offsets) == len(np.array(self.features, float)) == count):
            raise ValueError("A baseline needs rising ends, with an offset and features for each.")

    @property
    def width(self) -> int:
        return len(self.features[0])

    def interval(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends[:-1], times)

    def integral(self, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return, for each line of `rates` over the intervals, its integral up to each time."""
        starts, place = np.array([0, *self.ends[:-1]]), self.interval(times)
        whole = rates * (self.ends - starts)
        before = np.concatenate([0 * whole[:, :1], whole[:, :-1].cumsum(axis=1)], axis=1)
        return before[:, place] + rates[:, place] * (times - starts[place])


@dataclass(frozen=True)
class RegressionModel:
    """For a hazard, the outcome is the event."""

    family: str
    outcome: Variable
    design: Design
    where: Condition
    offset: Variable | None = None
    baseline: Baseline | None = None

    def __post_init__(self) -> None:
        if (checks.choice("A family", self.family, FAMILIES) == HAZARD) != bool(self.baseline):
            raise ValueError("A hazard has a baseline, and no other model does.")
        checks.integer("The number of coefficients", self.width, 1, MAX_COEFFICIENTS + 8)

    @property
    def width(self) -> int:
        return self.design.width + (self.baseline.width if self.baseline else 0)

    @property
    def variables(self) -> list[Variable]:
        times = (self.baseline.time, self.baseline.entry) if self.baseline else ()
        return [*self.design.variables, *filter(None, (self.outcome, self.offset, *times))]


class Sums(NamedTuple):
    """Each in its own units, with the matrices packed. A part without a weight is None."""

    score: NoisySum
    information: NoisySum
    lengths: NoisySum
    products: NoisySum | None
    """Of each score with itself, shortened to `product_bound`."""
    by_site: NoisySum | None
    """The residuals, shortened to `residual_bound`."""


@dataclass(frozen=True)
class Scores(TableQuery):
    """The features are whitened by `basis`. `weights` share the budget among the `Sums`."""

    model: RegressionModel
    coefficients: tuple[float, ...]
    basis: Matrix
    bounds: tuple[float, float, float, float]
    """Of the score, the information, the products and the residual."""
    scale: float
    weights: tuple[float, float, float, float, float]

    def __post_init__(self) -> None:
        if (
            np.shape(self.basis) != (len(self.coefficients),) * 2
            or len(self.basis) != self.model.width
        ):
            raise ValueError("The coefficients and the basis must fit the model.")
        for bound in (*self.bounds, self.scale, *self.weights[:3]):
            checks.number("A bound or a weight", bound, 1e-100, 1e100)
        for weight in self.weights:
            checks.number("A weight", weight, 0, 1)

    @property
    def names(self) -> set[str]:
        return {SLOT, *self.model.where.names, *(each.column for each in self.model.variables)}

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _blocks(self) -> Blocks:
        size = self.model.width
        sizes = size, (packed := size * (size + 1) // 2), len(LENGTH_EDGES) + 1, packed, SLOTS
        return Blocks(pair for pair in zip(sizes, self.weights, strict=True) if pair[1])

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        raise ValueError("Only a study answers this query.")

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Each person's rows are added up, and `bounded_sum` clips what that gives."""
        total, slot = np.zeros(self.dimension), int(numbers(cells_of(SLOT))[:1].sum())
        with np.errstate(all="ignore"):
            for sums in self._by_person(cells_of, persons):
                vectors = self._vectors(sums, slot)
                total += self.bounded_sum(vectors.T.__getitem__, np.ones(sums.shape[1]))
        return total

    def estimate(self, noisy: NoisySum) -> Sums:
        blocks, units = iter(self._blocks.split(noisy)), (*self.bounds[:2], 1, *self.bounds[2:])
        parts: list[Any] = [next(blocks) if weight else None for weight in self.weights]
        return Sums(
            *(p and p.part(0, len(p.values), 1 / u) for p, u in zip(parts, units, strict=True))
        )

    def _by_person(self, cells_of: Cells, persons: np.ndarray) -> Iterator[np.ndarray]:
        """A person's rows are added in their order, wherever a piece ends."""
        model = self.model
        values = {variable: variable.values(cells_of) for variable in model.variables}
        rows = np.flatnonzero(usable(model.where, values.values(), cells_of, len(persons)) == 1)
        rows, carried = rows[np.argsort(persons[rows], kind="stable")], None
        is_last = np.diff(persons[rows], append=-1) != 0
        if model.baseline:  # An event past the bound on time has not been seen by then.
            time = model.baseline.time
            values[model.outcome] = values[model.outcome] * (
                numbers(cells_of(time.column)) <= time.high
            )
        for piece in pieces(len(rows), model.width**2 // 2 + 1):
            parts = self._row_parts({v: each[rows[piece]] for v, each in values.items()})
            ends = is_last[piece]
            if carried is not None:
                parts, ends = np.hstack([carried, parts]), np.append(False, ends)
            if not ends.all():
                owners = np.cumsum(ends) - ends
                parts = np.array([np.bincount(owners, line) for line in parts])
            carried = None if ends[-1] else parts[:, -1:]
            yield parts[:, : ends.sum()]

    def _row_parts(self, values: dict[Variable, np.ndarray]) -> np.ndarray:
        """Return lines for the residual, the score, the plain score and the information.

        The score has Mallows's weight, so that one event fits its bound. That weight does not
        depend on the outcome, so unlike a clip it favours none.
        """
        model, outcome = self.model, values[self.model.outcome]
        x = model.design.matrix([values[each] for each in model.design.variables], len(outcome))
        basis, own = np.array(self.basis), self.coefficients[: len(x)]
        z = sum(column[:, None] * line for column, line in zip(basis.T, x, strict=False))
        linear = sum(each * line for each, line in zip(own, x, strict=True))
        linear += values[model.offset] if model.offset else 0
        if model.family == LINEAR:
            mean, variance, largest = linear, 1.0, 0.0
        elif model.family == LOGISTIC:
            mean = 1 / (1 + np.exp(-linear))
            variance, largest = mean * (1 - mean), np.maximum(mean, 1 - mean)
        else:
            mean = variance = np.exp(np.minimum(linear, _LARGEST_EXPONENT))
            largest = 1.0
        if model.baseline:
            mean, score, information = self._over_time(model.baseline, values, mean, z)
        else:
            score, information = (outcome - mean) * z, variance * packed_product(z, z)
        weight = np.minimum(self.bounds[0] / (largest * _length(z)), 1)
        return np.vstack([outcome - mean, weight * score, score, weight * information])

    def _over_time(
        self, baseline: Baseline, values: dict[Variable, np.ndarray], risk: Any, z: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the expected events, the score and the information of a Poisson process."""
        first, features = self.model.design.width, np.array(baseline.features).T
        shifts = np.array(self.basis)[:, first:] @ features
        rates = np.exp(np.array(self.coefficients[first:]) @ features + baseline.offsets)
        rates = rates * np.vstack([np.ones(len(rates)), shifts, packed_product(shifts, shifts)])
        times, events = values[baseline.time], values[self.model.outcome]
        exposed = baseline.integral(rates, times)
        if baseline.entry:
            exposed -= baseline.integral(rates, np.minimum(values[baseline.entry], times))
        [expected], moved, spread = np.split(exposed * risk, [1, 1 + len(z)])
        score = events * (z + shifts[:, baseline.interval(times)]) - expected * z - moved
        return (
            expected,
            score,
            packed_product(expected * z + moved, z) + packed_product(z, moved) + spread,
        )

    def _vectors(self, sums: np.ndarray, slot: int) -> np.ndarray:
        size, bounds = self.model.width, self.bounds
        [residual], score, plain, information = np.split(sums, [1, 1 + size, 1 + 2 * size])
        kept = clip_factor(_length(score), bounds[0])
        score, information = score * kept, information * kept
        places = np.searchsorted(LENGTH_EDGES * self.scale, _length(plain))
        parts = [score / bounds[0], _within(information, bounds[1])]
        parts.append(places == np.arange(len(LENGTH_EDGES) + 1)[:, None])
        if self.weights[3]:
            parts.append(_within(packed_product(score, score), bounds[2]))
        if self.weights[4]:
            parts.append(np.zeros((SLOTS, len(residual))))
            parts[-1][slot] = (residual / bounds[3]).clip(-1, 1)
        return self._blocks.join(parts)


def _length(lines: Any) -> Any:
    return np.sqrt(sum(lines * lines))


def _within(lines: np.ndarray, bound: float) -> np.ndarray:
    return lines * (clip_factor(_length(lines), bound) / bound)


def packed_product(one: Any, other: Any) -> np.ndarray:
    """Return the upper triangle of each outer product, scaled to keep a symmetric one's norm."""
    rows, columns = np.triu_indices(len(one))
    return one[rows] * other[columns] * np.where(rows == columns, 1, np.sqrt(2))[:, None]


def unpacked(packed: np.ndarray, size: int) -> np.ndarray:
    (matrix := np.zeros((size, size)))[np.triu_indices(size)] = packed
    return (matrix + matrix.T) * np.where(np.eye(size), 0.5, np.sqrt(0.5))

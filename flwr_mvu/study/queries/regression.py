"""The query for one Newton step of a regression: each person's score and information.

The score is the gradient of the log-likelihood, and the information is minus its Hessian. Each is
clipped to its own bound. Arrays have the table's rows, or the persons, along their last axis.

All products over rows are taken value by value. A matrix product would round a row by its position,
which depends on other persons.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery, pieces
from flwr_mvu.queries.text import OPTIONAL
from flwr_mvu.study.queries.design import (
    MAX_COEFFICIENTS,
    Condition,
    Design,
    Variable,
    included_rows,
)

LOGISTIC = "logistic"
LINEAR = "linear"
POISSON = "poisson"
HAZARD = "hazard"
FAMILIES = (LOGISTIC, LINEAR, POISSON, HAZARD)

SITE_SLOTS = 64
SITE_SLOT = ""
"""The name of a column that holds one number below `SITE_SLOTS` in all of a site's rows.

A site adds its residuals in that cell, so that sites can be compared within one sum. The number
follows from the site's settings, and never from its rows.
"""
NORM_EDGES = 2.0 ** np.arange(-3, 8)
"""The edges of the histogram of the scores' norms, in units of a query's `scale`."""

SCORE, INFORMATION, OUTER_PRODUCT, RESIDUAL = range(4)
"""The order of a query's `bounds`."""

_TAIL_STARTS = 2.5
_TAIL_IS_WHOLE = 6.0
"""Between these many spreads from its centre, a value goes from not counting to counting whole."""
_TAILS_WEIGHT = 0.05
_MAX_EXPONENT = 50
_MAX_INTERVALS = 100
_MAX_BASELINE_COEFFICIENTS = 8

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class BaselineHazard:
    """A piecewise constant baseline hazard.

    Attributes
    ----------
    time, entry
        A row is at risk from its `entry`, or else from 0, until its `time`.
    ends
        The times at which the intervals end.
    offsets, features
        In an interval, the log hazard is its offset plus its features times their coefficients.
    """

    time: Variable
    entry: Variable | None
    ends: tuple[float, ...]
    offsets: tuple[float, ...]
    features: Matrix

    def __post_init__(self) -> None:
        intervals = len(self.ends)
        checks.integer("The number of intervals", intervals, low=1, high=_MAX_INTERVALS)
        is_rising = all(start < end for start, end in pairwise((0, *self.ends)))
        features = np.array(self.features, float)  # It refuses rows of unequal lengths.
        if not (is_rising and len(self.offsets) == len(features) == intervals):
            raise ValueError("A baseline needs rising ends, with an offset and features for each.")

    @property
    def width(self) -> int:
        """The number of its coefficients."""
        return len(self.features[0])

    def interval(self, times: np.ndarray) -> np.ndarray:
        """Return the index of each time's interval."""
        return np.searchsorted(self.ends[:-1], times)

    def integral(self, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the integrals from 0 to each time, of shape (functions, times).

        `rates` has the shape (functions, intervals). A hazard's integral is the cumulative hazard.
        """
        starts = np.array([0, *self.ends[:-1]])
        over_each_interval = rates * (self.ends - starts)
        up_to_each_start = np.zeros_like(over_each_interval)
        up_to_each_start[:, 1:] = over_each_interval[:, :-1].cumsum(axis=1)
        interval = self.interval(times)
        return up_to_each_start[:, interval] + rates[:, interval] * (times - starts[interval])


@dataclass(frozen=True)
class RegressionModel:
    """A generalised linear model with its canonical link, or a proportional hazards model.

    A hazard's `outcome` is the event, and its `baseline` has the last coefficients.
    """

    family: str
    outcome: Variable
    design: Design
    where: Condition
    offset: Variable | None = None
    baseline: BaselineHazard | None = None

    def __post_init__(self) -> None:
        checks.choice("A family", self.family, FAMILIES)
        if (self.family == HAZARD) != bool(self.baseline):
            raise ValueError("A hazard has a baseline, and no other model does.")
        most = MAX_COEFFICIENTS + _MAX_BASELINE_COEFFICIENTS
        checks.integer("The number of coefficients", self.width, low=1, high=most)

    @cached_property
    def width(self) -> int:
        """The number of its coefficients."""
        return self.design.width + (self.baseline.width if self.baseline else 0)

    @property
    def variables(self) -> list[Variable]:
        """All that a row must have to be included."""
        others = [self.outcome, self.offset]
        if self.baseline:
            others += [self.baseline.time, self.baseline.entry]
        return [*self.design.variables, *filter(None, others)]


class ScoreSums(NamedTuple):
    """The noisy answer to `Scores`. Matrices are packed, and a part without a weight is None."""

    score: NoisySum
    information: NoisySum
    norms: NoisySum
    """The histogram of the norms that the scores have before they are weighted or clipped."""
    outer_products: NoisySum | None
    """Of each score with itself. They are the meat of the sandwich."""
    residuals_by_site: NoisySum | None
    tails: NoisySum | None
    """For each number among the terms, the persons whose values lie far out."""


@dataclass(frozen=True)
class Scores(TableQuery):
    """The sums that a Newton step needs, at some coefficients.

    A person's rows are added up in their order. The vector that this gives is clipped to a norm of
    1, or is zero if it is not finite, so the bound holds for any values of these fields.

    Attributes
    ----------
    model, coefficients
        The model, and the point at which its likelihood is differentiated.
    basis
        The square matrix that whitens the features, so that all coefficients share the noise.
    bounds
        On a person's `SCORE`, `INFORMATION`, `OUTER_PRODUCT` and `RESIDUAL`.
    scale
        A typical norm of a score, which is the unit of the histogram of norms.
    weights
        How the first five `ScoreSums` share the budget.
    tails
        Nothing, or a centre and a spread for each number among the terms, to count its tail.
    """

    model: RegressionModel
    coefficients: tuple[float, ...]
    basis: Matrix
    bounds: tuple[float, float, float, float]
    scale: float
    weights: tuple[float, float, float, float, float]
    tails: Matrix = field(default=(), metadata=OPTIONAL)

    def __post_init__(self) -> None:
        size = self.model.width
        if np.shape(self.basis) != (size, size) or len(self.coefficients) != size:
            raise ValueError("The coefficients and the basis must fit the model.")
        for positive in (*self.bounds, self.scale, *self.weights[:3]):
            checks.number("A bound or a weight", positive, low=1e-100, high=1e100)
        for weight in self.weights:
            checks.number("A weight", weight, low=0, high=1)
        if self.tails and np.shape(self.tails) != (len(self._numbers), 2):
            raise ValueError("The tails need a centre and a spread for each number.")

    @property
    def names(self) -> set[str]:
        columns = {variable.column for variable in self.model.variables}
        return columns | self.model.where.names | {SITE_SLOT}

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @property
    def _numbers(self) -> list[Variable]:
        return [variable for variable in self.model.design.variables if not variable.levels]

    @property
    def _all_weights(self) -> tuple[float, ...]:
        return (*self.weights, _TAILS_WEIGHT if self.tails else 0)

    @cached_property
    def _blocks(self) -> Blocks:
        width = self.model.width
        triangle = width * (width + 1) // 2
        sizes = (width, triangle, len(NORM_EDGES) + 1, triangle, SITE_SLOTS, len(self.tails))
        blocks = zip(sizes, self._all_weights, strict=True)
        return Blocks((size, weight) for size, weight in blocks if weight)

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Refuse, as weights cannot tell which rows are one person's."""
        raise ValueError("Only a study answers this query.")

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return a site's sum. `persons` has a number from 0 for each row."""
        slots = numbers(cells_of(SITE_SLOT))
        slot = int(slots[0]) if len(slots) else 0
        total = np.zeros(self.dimension)
        with np.errstate(all="ignore"):
            for contributions in self._contributions_by_person(cells_of, persons):
                vectors = self._clipped_vectors(contributions, slot).T
                total += self.bounded_sum(vectors.__getitem__, np.ones(len(vectors)))
        return total

    def estimate(self, noisy: NoisySum) -> ScoreSums:
        """Split the noisy sum into its parts, each in its own units."""
        score, information, outer_product, residual = self.bounds
        units = (score, information, 1, outer_product, residual, 1)
        blocks = iter(self._blocks.split(noisy))
        parts: list[Any] = []
        for weight, unit in zip(self._all_weights, units, strict=True):
            if weight:
                block = next(blocks)
                parts.append(block.part(0, len(block.values), scale=1 / unit))
            else:
                parts.append(None)
        return ScoreSums(*parts)

    def _contributions_by_person(
        self, cells_of: Cells, persons: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the sums of `_row_contributions` over each person's rows, some persons at a time.

        A person whose rows go on in the next piece is carried over, so their rows are added in
        their order wherever a piece ends.
        """
        model = self.model
        values = {variable: variable.values(cells_of) for variable in model.variables}
        rows = included_rows(model.where, values.values(), cells_of, len(persons))
        rows = rows[np.argsort(persons[rows], kind="stable")]
        is_last_of_person = np.diff(persons[rows], append=-1) != 0
        if model.baseline:  # An event past the bound on time is censored at that bound.
            time = model.baseline.time
            is_observed = numbers(cells_of(time.column)) <= time.high
            values[model.outcome] = np.where(is_observed, values[model.outcome], 0)

        carried = None
        for piece in pieces(len(rows), model.width**2 // 2 + 1):
            in_piece = {variable: column[rows[piece]] for variable, column in values.items()}
            contributions = self._row_contributions(in_piece)
            is_last = is_last_of_person[piece]
            if carried is not None:
                contributions = np.hstack([carried, contributions])
                is_last = np.append(False, is_last)
            if not is_last.all():
                person = np.cumsum(is_last) - is_last
                contributions = np.array([np.bincount(person, part) for part in contributions])
            carried = None if is_last[-1] else contributions[:, -1:]
            yield contributions[:, : is_last.sum()]

    def _row_contributions(self, values: dict[Variable, np.ndarray]) -> np.ndarray:
        """Return each row's residual, weighted score, raw score, tails and weighted information.

        The weight is Mallows's: it shrinks a row of high leverage until one event fits the bound on
        the score. It does not depend on the outcome, so unlike a clip it favours none.
        """
        model = self.model
        outcome = values[model.outcome]
        covariates = [values[variable] for variable in model.design.variables]
        design_matrix = model.design.matrix(covariates, len(outcome))

        # A hazard's baseline has the columns of the basis and the coefficients that are left over.
        columns = zip(np.array(self.basis).T, design_matrix, strict=False)
        whitened = sum(column[:, None] * feature for column, feature in columns)
        terms = zip(self.coefficients, design_matrix, strict=False)
        linear_predictor = sum(coefficient * feature for coefficient, feature in terms)
        if model.offset:
            linear_predictor += values[model.offset]

        mean, variance, event_residual = _response(model.family, linear_predictor)
        if model.baseline:
            mean, score, information = self._over_time(model.baseline, values, mean, whitened)
        else:
            score = (outcome - mean) * whitened
            information = variance * packed_product(whitened, whitened)
        weight = np.minimum(self.bounds[SCORE] / (event_residual * _norms(whitened)), 1)
        tails = self._in_the_tails(values)
        return np.vstack([outcome - mean, weight * score, score, *tails, weight * information])

    def _in_the_tails(self, values: dict[Variable, np.ndarray]) -> Iterator[np.ndarray]:
        """Yield, for each number, how far each row is in its tail, from 0 to 1."""
        for variable, (centre, spread) in zip(self._numbers, self.tails, strict=False):
            distances = np.abs(values[variable] - centre) / spread
            yield ((distances - _TAIL_STARTS) / (_TAIL_IS_WHOLE - _TAIL_STARTS)).clip(0, 1)

    def _over_time(
        self,
        baseline: BaselineHazard,
        values: dict[Variable, np.ndarray],
        partial_hazard: Any,
        whitened: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's expected events, score and information, as of a Poisson process.

        At time t a row's features are `whitened` + s(t), where s is the baseline's part. So the
        score and the information need the integrals of the hazard times 1, s and s s'.
        """
        first = self.model.design.width
        features = np.array(baseline.features).T
        shifts = np.array(self.basis)[:, first:] @ features
        hazards = np.exp(np.array(self.coefficients[first:]) @ features + baseline.offsets)
        powers = np.vstack([np.ones(len(hazards)), shifts, packed_product(shifts, shifts)])
        integrands = hazards * powers

        times = values[baseline.time]
        integrals = baseline.integral(integrands, times)
        if baseline.entry:
            integrals -= baseline.integral(integrands, np.minimum(values[baseline.entry], times))
        integrals = integrals * partial_hazard
        [expected], first_moment, second_moment = np.split(integrals, [1, 1 + len(whitened)])

        at_the_event = whitened + shifts[:, baseline.interval(times)]
        score = values[self.model.outcome] * at_the_event - expected * whitened - first_moment
        information = (
            packed_product(expected * whitened + first_moment, whitened)
            + packed_product(whitened, first_moment)
            + second_moment
        )
        return expected, score, information

    def _clipped_vectors(self, contributions: np.ndarray, slot: int) -> np.ndarray:
        """Return each person's vector, with each block clipped to its bound and divided by it."""
        width = self.model.width
        starts = [1, 1 + width, 1 + 2 * width, 1 + 2 * width + len(self.tails)]
        [residual], score, raw_score, tails, information = np.split(contributions, starts)

        # The information shrinks with the score, so that the Newton step keeps its length.
        kept = clip_factor(_norms(score), self.bounds[SCORE])
        score = score * kept
        information = information * kept
        norm_cell = np.searchsorted(NORM_EDGES * self.scale, _norms(raw_score))
        blocks = [
            score / self.bounds[SCORE],
            _in_units_of(self.bounds[INFORMATION], information),
            norm_cell == np.arange(len(NORM_EDGES) + 1)[:, None],
        ]

        outer_product_weight, residual_weight = self.weights[3:]
        if outer_product_weight:
            blocks.append(_in_units_of(self.bounds[OUTER_PRODUCT], packed_product(score, score)))
        if residual_weight:
            by_site = np.zeros((SITE_SLOTS, len(residual)))
            by_site[slot] = (residual / self.bounds[RESIDUAL]).clip(-1, 1)
            blocks.append(by_site)
        if self.tails:
            blocks.append(_in_units_of(1, tails))
        return self._blocks.join(blocks)


def _response(family: str, linear_predictor: Any) -> tuple[Any, Any, Any]:
    """Return the mean, the variance function, and the most that one event moves the residual.

    A linear model has no events, so its rows get no Mallows weight.
    """
    if family == LINEAR:
        return linear_predictor, 1.0, 0.0
    if family == LOGISTIC:
        chance = 1 / (1 + np.exp(-linear_predictor))
        return chance, chance * (1 - chance), np.maximum(chance, 1 - chance)
    rate = np.exp(np.minimum(linear_predictor, _MAX_EXPONENT))
    return rate, rate, 1.0


def _norms(vectors: Any) -> Any:
    """Return the norm of each column. Python's `sum` adds in one order for any shape."""
    return np.sqrt(sum(vectors * vectors))


def _in_units_of(bound: float, vectors: np.ndarray) -> np.ndarray:
    """Clip each column to the bound, and divide by it."""
    return vectors * (clip_factor(_norms(vectors), bound) / bound)


def packed_product(left: Any, right: Any) -> np.ndarray:
    """Return the upper triangle of the outer product of each pair of columns.

    Entries off the diagonal are multiplied by the root of 2, so that a symmetric matrix keeps its
    Frobenius norm.
    """
    rows, columns, factors = _triangle(len(left))
    products: np.ndarray = left[rows]
    products *= right[columns]
    products *= factors[:, None]
    return products


def unpacked(packed: np.ndarray, size: int) -> np.ndarray:
    """Return the symmetric matrix of one column of `packed_product`."""
    rows, columns, factors = _triangle(size)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = packed / factors
    matrix[columns, rows] = packed / factors
    return matrix


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the column and the factor of each entry of a packed matrix."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))

"""Every question that a study can ask, built from its settings and some numbers.

The server builds its questions here. A node builds each again from its own copy of the settings
(`implied.py`), so the arguments after the first are all that a server can choose. Each function
raises ValueError for numbers that are not finite, or for more of them than an analysis needs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.scoring import MAX_BINS, Measures, Scoring
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.update import Arrays, Update
from flwr_mvu.study.analyses import model
from flwr_mvu.study.queries.curves import Curves
from flwr_mvu.study.queries.design import Design, Variable
from flwr_mvu.study.queries.histograms import Axis, Histograms
from flwr_mvu.study.queries.regression import Baseline, Matrix, RegressionModel, Scores
from flwr_mvu.study.queries.survival import Survival
from flwr_mvu.study.settings.analysis import CURVES, PREDICTION, RESULT, STEPS, TABLE, Analysis
from flwr_mvu.study.settings.formulas import Factor
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.study import summary_of

Numbers = tuple[float, ...]
_T = TypeVar("_T")

MAX_ADDED_CELLS = 600
"""The second histogram of the ranges deals this many cells among those of the first."""
MAX_QUANTILES = 400
"""A table's histogram of a number has its inner edges at up to this many quantiles."""
MAX_CURVE_STEPS = 100
MAX_HAZARD_INTERVALS = 24
MAX_BASELINE_DEGREE = 6
SCORE_WEIGHTS = {STEPS: (0.3, 0.55, 0.15, 0, 0), RESULT: (0.74, 0.12, 0.05, 0.06, 0.03)}
"""For each stage of a regression, how the `Sums` share a question's budget."""

_EVEN_CELLS = 12
_HALVINGS = 30
# Each cell of the first histogram also gets up to two of its own.
_MAX_RANGE_EDGES = MAX_ADDED_CELLS + 2 * (_EVEN_CELLS + 2 * _HALVINGS)
_TRAINED = ("weight", "bias")


class Intervals(NamedTuple):
    """The numbers of a hazard's `Baseline`."""

    ends: Numbers
    offsets: Numbers
    features: Matrix


def first_axes(analysis: Analysis) -> list[Axis]:
    """Return the histograms with which an analysis begins to look for its columns' ranges."""
    formula = analysis.formula
    if analysis.kind == TABLE:
        return [_first_axis(factor.variable) for factor in formula.factors]
    if analysis.kind == PREDICTION:
        columns = [_as_declared(factor.variable) for factor in (*formula.factors, *formula.outcome)]
        return [_first_axis(each, weight=1 if each.levels else 4) for each in columns]
    if len(formula.outcome) == 1:
        return [_first_axis(each) for each in dict.fromkeys(analysis.required)]
    time, event = (factor.variable for factor in formula.outcome[-2:])
    if analysis.kind == CURVES:
        return [_first_axis(time)]
    others = [_first_axis(each) for each in dict.fromkeys(analysis.required) if each != time]
    return [*others, _first_axis(time, by=replace(event, levels=2), weight=2)]


def ranges_query(analysis: Analysis, edges: Sequence[Numbers]) -> Histograms:
    """Return the histograms of `first_axes`, with these edges. A category has none."""
    axes = []
    for axis, own in _paired(first_axes(analysis), edges):
        _check_numbers("edges", own, 0 if axis.variable.levels else _MAX_RANGE_EDGES)
        axes.append(replace(axis, edges=own))
    count_weight = 0.15 * math.sqrt(len(axes)) + 0.15
    return Histograms(analysis.where, analysis.required, tuple(axes), count_weight)


def table_query(
    analysis: Analysis, ranges: Sequence[Numbers], edges: Sequence[Numbers]
) -> Histograms:
    """Return a table's histograms: the groups, each category, and each number's moments and cells.

    `ranges` and `edges` have an entry for each factor that is a number.
    """
    formula = analysis.formula
    by = formula.group.variable if formula.group else None
    numbers = [factor for factor in formula.factors if not factor.levels]
    range_of = dict(_paired(numbers, ranges))
    edges_of = dict(_paired(numbers, edges))
    axes = [Axis(by)] if by else []
    for factor in formula.factors:
        if factor.levels:
            axes.append(Axis(factor.variable, by=by))
            continue
        _check_numbers("ends of a range", range_of[factor], 2)
        _check_numbers("edges", edges_of[factor], MAX_QUANTILES + 2)
        axes.append(Axis(factor.variable, range_of[factor], by, moments=True, weight=1.5))
        axes.append(Axis(factor.variable, edges_of[factor], by))
    return Histograms(analysis.where, (), tuple(axes), count_weight=0.75)


def curves_query(analysis: Analysis, times: Numbers) -> Curves:
    """Return the Kaplan-Meier query for these times, which end at the declared bound or before."""
    time, event = (factor.variable for factor in analysis.formula.outcome)
    _check_numbers("times", times, MAX_CURVE_STEPS + 1)  # Rounding can add a step.
    checks.number("The last time", max(times), 0, time.high)
    survival = Survival(time.column, event.column, times)
    for group in analysis.formula.factors:  # There is one at most.
        places = tuple(str(place) for place in range(len(group.levels)))
        survival = replace(survival, group=group.variable.column, levels=places)
    return Curves(survival, analysis.where)


def regression_model(
    analysis: Analysis, knots: Sequence[Numbers], intervals: Intervals | None
) -> RegressionModel:
    """Return a regression's model. `knots` has an entry for each factor with `free_knots`."""
    formula = analysis.formula
    factors = formula.factors
    splines = [factor for factor in factors if factor.free_knots]
    placed = {each: _with_knots(each, own) for each, own in _paired(splines, knots)}
    variables = tuple(placed.get(factor, factor.variable) for factor in factors)
    terms = tuple(tuple(map(factors.index, term)) for term in formula.terms)
    *times, outcome = (factor.variable for factor in formula.outcome)
    offset = formula.offset.variable if formula.offset else None
    baseline = _baseline(times, intervals) if times and intervals else None
    return RegressionModel(
        analysis.kind, outcome, Design(variables, terms), analysis.where, offset, baseline
    )


def scores_query(
    regression: RegressionModel,
    stage: str,
    coefficients: Numbers,
    basis: Matrix,
    bounds: tuple[float, float, float, float],
    scale: float,
) -> Scores:
    """Return one Newton step of the model that `regression_model` gave."""
    _check_numbers("coefficients", coefficients, regression.width)
    for line in basis:
        _check_numbers("numbers in a line of the basis", line, regression.width)
    return Scores(regression, coefficients, basis, bounds, scale, SCORE_WEIGHTS[stage])


def cohort_query(inputs: Inputs) -> Columns:
    """Return the statistics with which a prediction that `label` declares begins."""
    return Columns({column.name: summary_of(column) for column in inputs.columns}, False)


def training_query(inputs: Inputs, arrays: Arrays, clip_norm: float) -> Update:
    """Return the query for the gradient of a prediction at these arrays."""
    _check_arrays(inputs, arrays)
    return Update.of(arrays, arrays.keys() - _TRAINED, clip_norm)


def evaluation_query(
    analysis: Analysis, inputs: Inputs, arrays: Arrays, seen: Number | None, edges: Numbers
) -> Scoring:
    """Return the scoring of a prediction at these arrays, with these edges for its log-odds.

    Where a formula predicts a number, errors are measured within the range in which the labels
    were `seen`, as far as that is within their declared bounds.
    """
    _check_arrays(inputs, arrays)
    _check_numbers("edges", edges, MAX_BINS)
    label = inputs.label
    target = summary_of(label)
    if seen and analysis.formula_text and not label.values:
        target = Number(max(seen.low, label.low), min(seen.high, label.high))
    classes = (len(label.values),) if label.values else ()
    return Scoring(Measures(target), classes, edges, counts_itself=False)


def _first_axis(variable: Variable, by: Variable | None = None, weight: float = 1.0) -> Axis:
    return Axis(variable, _first_edges(variable), by, weight=weight)


def _first_edges(variable: Variable) -> Numbers:
    """Return even cells over the bounds, and cells that halve towards zero."""
    if variable.levels:
        return ()
    low, high = variable.low, variable.high
    shift = variable.log_shift
    if shift is not None:
        low = math.log(max(low + shift, (high + shift) * 1e-12))
        high = math.log(high + shift)
    halves = (high - low) / _EVEN_CELLS / 2.0 ** np.arange(1, _HALVINGS)
    near_zero = np.clip(0, low, high) + np.concatenate([-halves, [0], halves])
    edges = np.append(np.linspace(low, high, _EVEN_CELLS + 1), near_zero.clip(low, high))
    return tuple(np.unique(edges).tolist())


def _as_declared(variable: Variable) -> Variable:
    """Return the column itself, without a formula's log, spline or reference."""
    return Variable(variable.column, variable.low, variable.high, variable.levels)


def _with_knots(spline: Factor, knots: Numbers) -> Variable:
    checks.integer("The number of knots", len(knots), spline.free_knots, spline.free_knots)
    return replace(spline.variable, knots=knots)


def _baseline(times: Sequence[Variable], intervals: Intervals) -> Baseline:
    """`times` are those of Surv: maybe an entry, and then the time of the event."""
    time = times[-1]
    entry = times[0] if len(times) == 2 else None
    _check_numbers("ends of intervals", intervals.ends, MAX_HAZARD_INTERVALS)
    _check_numbers("offsets", intervals.offsets, MAX_HAZARD_INTERVALS)
    for features in intervals.features:
        _check_numbers("features of an interval", features, MAX_BASELINE_DEGREE)
    checks.number("The last end", max(intervals.ends, default=0), time.high, time.high)
    return Baseline(time, entry, *intervals)


def _check_arrays(inputs: Inputs, arrays: Arrays) -> None:
    """Require the prediction's arrays in their order and no others, with its declared knots."""
    shapes = [(name, array.shape) for name, array in arrays.items()]
    if shapes != list(model.shapes(inputs).items()):
        raise ValueError("The arrays are not those of the prediction.")
    if not all(each.dtype == np.float64 and np.isfinite(each).all() for each in arrays.values()):
        raise ValueError("The arrays must hold finite numbers, as float64.")
    for each, knots in zip(inputs.each, model.knots_of(inputs, arrays), strict=True):
        declared = np.clip(each.declared_knots, each.column.low, each.column.high)
        if each.declared_knots and not np.array_equal(knots, declared):
            raise ValueError(f"The knots of {each.column.name} are not the declared ones.")


def _paired(declared: Sequence[_T], numbers: Sequence[Numbers]) -> Iterator[tuple[_T, Numbers]]:
    if len(numbers) != len(declared):
        raise ValueError(f"It has numbers for {len(numbers)} variables, and not {len(declared)}.")
    return zip(declared, numbers, strict=True)


def _check_numbers(what: str, numbers: Numbers, most: int) -> None:
    checks.integer(f"The number of {what}", len(numbers), 0, most)
    for number in numbers:
        checks.number(f"Each of the {what}", number)

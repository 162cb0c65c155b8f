"""Every question that a study can ask, built from its settings and some numbers.

The server builds its questions here. A node builds each again from its own copy of the settings
(`site.admission`), so the arguments that are no settings are all that a server can choose. Each
function raises ValueError for numbers that are not finite, or for more than an analysis needs.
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
from flwr_mvu.study import additive_model
from flwr_mvu.study.queries.curves import Curves, LifeTable
from flwr_mvu.study.queries.design import Design, Variable
from flwr_mvu.study.queries.histograms import Axis, Histograms
from flwr_mvu.study.queries.regression import BaselineHazard, Matrix, RegressionModel, Scores
from flwr_mvu.study.settings.analysis import MAX_TIMES, Analysis
from flwr_mvu.study.settings.columns import summary_of
from flwr_mvu.study.settings.formulas import Factor
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, RESULT, STEPS, TABLE

Numbers = tuple[float, ...]
_T = TypeVar("_T")

MAX_ADDED_CELLS = 600
"""The second histogram of the ranges deals this many cells among those of the first."""
MAX_QUANTILES = 400
"""A table's histogram of a number has its inner edges at up to this many quantiles."""
MAX_CURVE_STEPS = 500
MAX_HAZARD_INTERVALS = 24
MAX_BASELINE_DEGREE = 6
SCORE_WEIGHTS = {STEPS: (0.3, 0.55, 0.15, 0, 0), RESULT: (0.74, 0.12, 0.05, 0.06, 0.03)}
"""For each stage of a regression, how the `ScoreSums` share a question's budget."""
MOMENTS_WEIGHT = 1.5
"""In a table, a number's moments have this weight, and each histogram has 1."""

_EVEN_CELLS = 12
_HALVINGS = 30
# Each cell of the first histogram also gets up to two of its own.
_MAX_RANGE_EDGES = MAX_ADDED_CELLS + 2 * (_EVEN_CELLS + 2 * _HALVINGS)


class HazardIntervals(NamedTuple):
    """The numbers of a `BaselineHazard`, which the server chooses."""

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
        return [_first_axis(column, weight=1 if column.levels else 4) for column in columns]

    variables = list(dict.fromkeys(analysis.required))
    if len(formula.outcome) == 1:
        return [_first_axis(variable) for variable in variables]
    time, event = (factor.variable for factor in formula.outcome[-2:])
    if analysis.kind == CURVES:
        return [_first_axis(time)]
    times_by_event = _first_axis(time, by=replace(event, levels=2), weight=2)
    return [*(_first_axis(variable) for variable in variables if variable != time), times_by_event]


def ranges_query(analysis: Analysis, edges: Sequence[Numbers]) -> Histograms:
    """Return the histograms of `first_axes`, with these edges. A category has none."""
    axes = []
    for axis, axis_edges in _paired(first_axes(analysis), edges):
        _check_numbers("edges", axis_edges, most=0 if axis.variable.levels else _MAX_RANGE_EDGES)
        axes.append(replace(axis, edges=axis_edges))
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
        variable = factor.variable
        if factor.levels:
            axes.append(Axis(variable, by=by))
            continue
        _check_numbers("ends of a range", range_of[factor], most=2)
        _check_numbers("edges", edges_of[factor], most=MAX_QUANTILES + 2)
        axes.append(Axis(variable, range_of[factor], by, moments=True, weight=MOMENTS_WEIGHT))
        axes.append(Axis(variable, edges_of[factor], by))
    return Histograms(analysis.where, required=(), axes=tuple(axes), count_weight=0.75)


def curves_query(analysis: Analysis, times: Numbers, has_timing: bool = True) -> Curves:
    """Return the Kaplan-Meier query for these times, which end at the declared bound or before."""
    time, event = (factor.variable for factor in analysis.formula.outcome)
    _check_numbers("times", times, most=MAX_CURVE_STEPS + MAX_TIMES + 1)  # Rounding can add a step.
    checks.number("The last time", max(times), low=0, high=time.high)
    table = LifeTable(time.column, event.column, times, cause=event.cause, has_timing=has_timing)
    if analysis.formula.factors:
        [group] = analysis.formula.factors
        indices = tuple(str(index) for index in range(len(group.levels)))
        table = replace(table, group=group.variable.column, levels=indices)
    return Curves(table, analysis.where)


def regression_model(
    analysis: Analysis, knots: Sequence[Numbers], intervals: HazardIntervals | None
) -> RegressionModel:
    """Return a regression's model. `knots` has an entry for each factor with `free_knots`."""
    formula = analysis.formula
    factors = formula.factors
    variables = {factor: factor.variable for factor in factors}
    splines = [factor for factor in factors if factor.free_knots]
    for spline, spline_knots in _paired(splines, knots):
        variables[spline] = _with_knots(spline, spline_knots)
    terms = [tuple(map(factors.index, term)) for term in formula.terms]

    *times, outcome = (factor.variable for factor in formula.outcome)
    return RegressionModel(
        family=analysis.kind,
        outcome=outcome,
        design=Design(tuple(variables.values()), tuple(terms)),
        where=analysis.where,
        offset=formula.offset.variable if formula.offset else None,
        baseline=_baseline_hazard(times, intervals) if times and intervals else None,
    )


def scores_query(
    model: RegressionModel,
    stage: str,
    coefficients: Numbers,
    basis: Matrix,
    bounds: tuple[float, float, float, float],
    scale: float,
    tails: Matrix = (),
) -> Scores:
    """Return one Newton step of the model that `regression_model` gave. See `Scores`."""
    _check_numbers("coefficients", coefficients, most=model.width)
    for row in basis:
        _check_numbers("numbers in a line of the basis", row, most=model.width)
    for centre_and_spread in tails:
        _check_numbers("numbers for a tail", centre_and_spread, most=2 if stage == RESULT else 0)
    return Scores(model, coefficients, basis, bounds, scale, SCORE_WEIGHTS[stage], tails)


def cohort_query(inputs: Inputs) -> Columns:
    """Return the statistics with which a prediction begins, if it has a table of the cohort."""
    columns = {column.name: summary_of(column) for column in inputs.columns}
    return Columns(columns, counts_itself=False)


def training_query(inputs: Inputs, arrays: Arrays, clip_norm: float) -> Update:
    """Return the query for the gradient of a prediction at these arrays."""
    _check_arrays(inputs, arrays)
    return Update.of(arrays, arrays.keys() - additive_model.TRAINED, clip_norm)


def evaluation_query(
    analysis: Analysis, inputs: Inputs, arrays: Arrays, seen: Number | None, edges: Numbers
) -> Scoring:
    """Return the scoring of a prediction at these arrays, with these edges for its log-odds.

    If the label is a number whose ranges were asked for, errors are measured within the range in
    which it was `seen`, as far as that is within its declared bounds.
    """
    _check_arrays(inputs, arrays)
    _check_numbers("edges", edges, most=MAX_BINS)
    label = inputs.label
    target = summary_of(label)
    if seen and not label.values and not analysis.has_cohort_table:
        target = Number(max(seen.low, label.low), min(seen.high, label.high))
    classes = (len(label.values),) if label.values else ()
    return Scoring(Measures(target), classes, edges, counts_itself=False)


def _first_axis(variable: Variable, by: Variable | None = None, weight: float = 1.0) -> Axis:
    return Axis(variable, _first_edges(variable), by, weight=weight)


def _first_edges(variable: Variable) -> Numbers:
    """Return even cells over the bounds, and cells that halve towards zero."""
    if variable.levels:
        return ()
    low = variable.low
    high = variable.high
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
    checks.integer("The number of knots", len(knots), low=spline.free_knots, high=spline.free_knots)
    return replace(spline.variable, knots=knots)


def _baseline_hazard(times: Sequence[Variable], intervals: HazardIntervals) -> BaselineHazard:
    """Return the baseline for Surv's `times`: maybe an entry, and then the time of the event."""
    time = times[-1]
    entry = times[0] if len(times) == 2 else None
    _check_numbers("ends of intervals", intervals.ends, most=MAX_HAZARD_INTERVALS)
    _check_numbers("offsets", intervals.offsets, most=MAX_HAZARD_INTERVALS)
    for features in intervals.features:
        _check_numbers("features of an interval", features, most=MAX_BASELINE_DEGREE)
    checks.number("The last end", max(intervals.ends, default=0), low=time.high, high=time.high)
    return BaselineHazard(time, entry, intervals.ends, intervals.offsets, intervals.features)


def _check_arrays(inputs: Inputs, arrays: Arrays) -> None:
    """Require the prediction's arrays in their order and no others, with its declared knots."""
    shapes = [(name, array.shape) for name, array in arrays.items()]
    if shapes != list(additive_model.shapes(inputs).items()):
        raise ValueError("The arrays are not those of the prediction.")
    for array in arrays.values():
        if not (array.dtype == np.float64 and np.isfinite(array).all()):
            raise ValueError("The arrays must hold finite numbers, as float64.")
    all_knots = additive_model.knots_of(inputs, arrays)
    for predictor, knots in zip(inputs.predictors, all_knots, strict=True):
        column = predictor.column
        declared = np.clip(predictor.declared_knots, column.low, column.high)
        if predictor.declared_knots and not np.array_equal(knots, declared):
            raise ValueError(f"The knots of {column.name} are not the declared ones.")


def _paired(declared: Sequence[_T], numbers: Sequence[Numbers]) -> Iterator[tuple[_T, Numbers]]:
    if len(numbers) != len(declared):
        raise ValueError(f"It has numbers for {len(numbers)} variables, and not {len(declared)}.")
    return zip(declared, numbers, strict=True)


def _check_numbers(what: str, numbers: Numbers, most: int) -> None:
    checks.integer(f"The number of {what}", len(numbers), low=0, high=most)
    for number in numbers:
        checks.number(f"Each of the {what}", number)

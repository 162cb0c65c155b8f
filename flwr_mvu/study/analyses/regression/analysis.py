"""One regression from start to end: its ranges, its model, its fit, and its rows and cautions."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.analyses.interface import (
    TOO_NOISY,
    AnalysisResult,
    Ask,
    Unmeasurable,
    ask_in_stage,
)
from flwr_mvu.study.analyses.ranges import (
    HALF_A_PERSON,
    ONE_ROW_EACH,
    Marginal,
    Ranges,
    find_ranges,
)
from flwr_mvu.study.analyses.regression import wald
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.analyses.regression.baseline_hazard import hazard_intervals
from flwr_mvu.study.analyses.regression.newton import Newton
from flwr_mvu.study.analyses.regression.synthetic import SyntheticRows
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, RegressionModel
from flwr_mvu.study.questions import regression_model
from flwr_mvu.study.reader.reader import SITE
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.kinds import RESULT, STEPS

_MIN_KNOT_GAP = 0.01
"""As a share of the distance between the outer knots."""
_ONE_OUTCOME = (
    "Too few persons have the event, or lack it, to stand out from the noise. Nothing more was "
    "spent on it."
)
_EXTREMES = (
    "A few persons have extreme values, whose influence had to be bounded. The intervals allow for "
    "that by an estimate, and the pooled fit may lie outside them. A log would give a surer answer."
)
_SEVERAL_SPELLS = (
    "Persons have several rows, and each counts as a spell of its own from time 0. If the rows are "
    "periods or visits, use Surv(start, stop, event) or combine."
)
_SITES_DIFFER = (
    "The sites differ in this outcome by more than the terms explain, and site is not a term. If "
    "they also differ in an exposure, its estimate is confounded. Declare site, and add it."
)


def fit_regression(ask: Ask, result: AnalysisResult) -> None:
    """Fill in a row for each coefficient, on the scale of the linear predictor."""
    analysis = result.analysis
    formula = analysis.formula
    first_shown = 1 if analysis.kind == HAZARD else 0  # A hazard's intercept is its baseline's.
    names = wald.coefficient_names(analysis)
    result.rows = [wald.withheld_row(name) for name in names[first_shown:]]

    ranges = find_ranges(ask, result)
    if analysis.kind != LINEAR:
        outcomes = ranges.marginals[formula.outcome[-1].variable]
        _check_events(outcomes, needs_non_events=analysis.kind == LOGISTIC)

    model = _model(analysis, ranges)
    synthetic = SyntheticRows(model, [factor.variable for factor in formula.factors], ranges)
    newton = Newton(model, float(ranges.persons), synthetic, ranges.noise)
    try:
        fit = newton.fit(
            partial(ask_in_stage, ask, analysis),
            early=analysis.questions(STEPS),
            late=analysis.questions(RESULT),
        )
    except np.linalg.LinAlgError:
        raise Unmeasurable(TOO_NOISY) from None

    fit = wald.allowing_for_skew(analysis, fit, ranges)
    result.rows = wald.coefficient_rows(analysis, fit, ranges)[first_shown:]
    result.facts["splines"] = wald.spline_curves(analysis, model.design, fit, ranges, result.rows)
    result.facts["steps"] = _reporting_units(analysis, ranges)
    result.cautions += _cautions(result, fit, ranges)


def _check_events(outcomes: Marginal, needs_non_events: bool) -> None:
    """Stop while nearly all of the budget is left, if all persons seem to have one outcome."""
    if outcomes.is_categorical:
        stands_out = outcomes.counts > max(2 * outcomes.noise, HALF_A_PERSON)
        has_non_events, has_events = stands_out
    else:
        lowest, highest = outcomes.quantiles([0, 1]) / outcomes.edges[-1]
        has_non_events = lowest < 0.9
        has_events = highest > 1e-7
    if not has_events or (needs_non_events and not has_non_events):
        raise Unmeasurable(_ONE_OUTCOME)


def _model(analysis: Analysis, ranges: Ranges) -> RegressionModel:
    """Return the declared model, with the knots and the intervals that the ranges suggest."""
    formula = analysis.formula
    knots = [
        _knots(factor.free_knots, ranges.marginals[factor.variable])
        for factor in formula.factors
        if factor.free_knots
    ]
    intervals = None
    if analysis.kind == HAZARD:
        *entry, time, _ = (factor.variable for factor in formula.outcome)
        intervals = hazard_intervals(ranges, time, entry[0] if entry else None)
    return regression_model(analysis, knots, intervals)


def _knots(count: int, marginal: Marginal) -> tuple[float, ...]:
    """Return round knots at Harrell's quantiles, or spread further where those fall together."""
    outer = 0.1 if count == 3 else 0.05
    knots = marginal.quantiles(np.linspace(outer, 1 - outer, count))
    if _fall_together(knots):  # Many may have the lowest value, so spread them over the others.
        share_at_the_first = (marginal.sample < knots[0] + _MIN_KNOT_GAP * np.ptp(knots)).mean()
        knots = marginal.quantiles([outer, *np.linspace(share_at_the_first, 1, count + 1)[1:-1]])
    if _fall_together(knots):
        knots = np.linspace(knots[0], knots[-1], count)
    digits = 2 - math.floor(math.log10(np.diff(knots).min()))
    return tuple(knots.round(digits).tolist())


def _fall_together(knots: np.ndarray) -> bool:
    return bool(np.diff(knots).min() < _MIN_KNOT_GAP * np.ptp(knots))


def _reporting_units(analysis: Analysis, ranges: Ranges) -> dict[str, float]:
    """Return the change for which the report gives each number's effect.

    That is the power of ten that is nearest to its standard deviation.
    """
    units = {}
    for factor in analysis.formula.factors:
        if not factor.levels:
            deviation = ranges.marginals[factor.variable].sample.std()
            units[factor.name] = 10.0 ** round(math.log10(deviation or 1))
    return units


def _cautions(result: AnalysisResult, fit: RegressionFit, ranges: Ranges) -> Iterator[str]:
    formula = result.analysis.formula
    withheld = [row["term"] for row in result.rows if row["estimate"] is None]
    if withheld:
        yield f"There is no estimate of {', '.join(withheld):.300}. Its table says why."
    adjusts_for_site = any(key(factor.variable.column) == SITE for factor in formula.factors)
    if fit.sites_differ and not adjusts_for_site:
        yield _SITES_DIFFER
    if fit.has_extremes:
        yield _EXTREMES
    starts_at_zero = len(formula.outcome) == 2
    if starts_at_zero and ranges.rows_per_person > ONE_ROW_EACH:
        yield _SEVERAL_SPELLS

"""The logistic, linear, Poisson and hazard analyses."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.analyses.baseline import find_intervals
from flwr_mvu.study.analyses.interface import (
    NOBODY,
    TOO_NOISY,
    AnalysisResult,
    Ask,
    Unmeasurable,
    asked,
    row,
)
from flwr_mvu.study.analyses.marginals import Marginal, Ranges, find_ranges
from flwr_mvu.study.analyses.newton import Newton
from flwr_mvu.study.analyses.pooling import Fit
from flwr_mvu.study.analyses.synthetic import SyntheticRows
from flwr_mvu.study.queries.design import Design
from flwr_mvu.study.queries.questions import regression_model
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, Scores, Sums
from flwr_mvu.study.reader.reader import SITE
from flwr_mvu.study.settings.analysis import RESULT, STEPS, Analysis

INTERCEPT = "(Intercept)"
_PULL, _IN_A_NORMAL_TAIL = 0.6, 0.03
_HUGE_EFFECT, _BLURRED = 2.8, 0.7
_WEAK = (
    "The data say too little about it at this budget: it is rare, it repeats other terms, or it "
    "separates the outcomes."
)
_ONE_OUTCOME = (
    "Too few persons have the event, or lack it, to stand out from the noise. Nothing more was "
    "spent on it."
)
_UNSETTLED = "The fit did not settle. The term may separate the outcomes, or have extreme values."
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


def term_names(analysis: Analysis) -> list[str]:
    return [INTERCEPT] * (analysis.kind != HAZARD) + analysis.formula.coefficients


def regress(ask: Ask, outcome: AnalysisResult) -> None:
    analysis, formula = outcome.analysis, outcome.analysis.formula
    outcome.rows = [row(name, std_error=None, p_value=None) for name in term_names(analysis)]
    *times, event = (factor.variable for factor in formula.outcome)
    ranges = find_ranges(ask, outcome)
    if analysis.kind != LINEAR:
        _check_events(ranges.marginals[event], analysis.kind == LOGISTIC)
    factors = formula.factors
    splines = [factor for factor in factors if factor.free_knots]
    knots = [_knots(each.free_knots, ranges.marginals[each.variable]) for each in splines]
    intervals = find_intervals(ranges, times[-1], [None, *times][-2]) if times else None
    model = regression_model(analysis, knots, intervals)

    def ask_for(is_early: bool, number: int, query: Scores) -> Sums:
        return asked(ask, analysis, STEPS if is_early else RESULT, number, query)

    guesses = SyntheticRows(model, [factor.variable for factor in factors], ranges)
    newton = Newton(model, float(ranges.persons), guesses, ranges.noise)
    try:
        fit = newton.fit(ask_for, analysis.questions(STEPS), analysis.questions(RESULT))
    except np.linalg.LinAlgError:
        raise Unmeasurable(TOO_NOISY) from None
    fit = _allowing_for_skew(analysis, fit, ranges)
    outcome.rows = [*_rows(analysis, fit, ranges)][analysis.kind == HAZARD :]
    outcome.facts["splines"] = dict(_splines(analysis, model.design, fit, ranges, outcome.rows))
    spreads = {f.name: ranges.marginals[f.variable].evenly.std() for f in factors if not f.levels}
    outcome.facts["steps"] = {
        name: 10.0 ** round(math.log10(each or 1)) for name, each in spreads.items()
    }
    outcome.cautions += _cautions(outcome, fit, ranges)


def _cautions(outcome: AnalysisResult, fit: Fit, ranges: Ranges) -> Iterator[str]:
    formula = outcome.analysis.formula
    if lacking := [each["term"] for each in outcome.rows if each["estimate"] is None]:
        yield f"There is no estimate of {', '.join(lacking):.300}. Its table says why."
    if fit.sites_differ and not any(key(f.variable.column) == SITE for f in formula.factors):
        yield _SITES_DIFFER
    if fit.has_extremes:
        yield _EXTREMES
    if len(formula.outcome) == 2 and ranges.rows > 1.05:
        yield _SEVERAL_SPELLS


def _check_events(found: Marginal, needs_others: bool) -> None:
    """Stop while nearly all of the budget is left, if all persons seem to have one outcome."""
    if found.axis.variable.levels:
        is_seen = found.raw > max(2 * found.noise, 0.5)
        has_others, has_events = is_seen[0], is_seen[1]
    else:
        low, high = found.quantiles([0, 1]) / found.edges[-1]
        has_others, has_events = low < 0.9, high > 1e-7
    if not has_events or (needs_others and not has_others):
        raise Unmeasurable(_ONE_OUTCOME)


def _knots(count: int, found: Marginal) -> tuple[float, ...]:
    """Released knots are at Harrell's quantiles, or evenly spread where those fall together."""
    outer = 0.1 if count == 3 else 0.05
    knots = found.quantiles(np.linspace(outer, 1 - outer, count))
    if np.diff(knots).min() < 0.01 * np.ptp(knots):
        above = (found.evenly < knots[0] + 0.01 * np.ptp(knots)).mean()
        knots = found.quantiles([outer, *np.linspace(above, 1, count + 1)[1:-1]])
    if np.diff(knots).min() < 0.01 * np.ptp(knots):
        knots = np.linspace(knots[0], knots[-1], count)
    digits = 2 - math.floor(math.log10(np.diff(knots).min()))
    return tuple(knots.round(digits).tolist())


def _empty_levels(analysis: Analysis, ranges: Ranges) -> Iterator[str]:
    """Yield how each coefficient starts that is of nobody, or compares with nobody."""
    for factor in (each for each in analysis.formula.factors if each.levels):
        found = ranges.marginals[factor.variable]
        for place in np.flatnonzero(found.raw < max(found.noise, 0.5)).tolist():
            level = "" if place == factor.variable.reference else f"{factor.levels[place]}]"
            yield f"{factor.name}[{level}"


def _allowing_for_skew(analysis: Analysis, fit: Fit, ranges: Ranges) -> Fit:
    """Widen the interval of a number with a long tail, in a model of ratios.

    If its effect flattens there, a few persons pull the pooled fit. The bound takes their pull
    away, and they are too few to be seen.
    """
    names, privacy = [INTERCEPT, *analysis.formula.coefficients], fit.privacy.copy()
    for factor in analysis.formula.factors if analysis.kind != LINEAR else ():
        if factor.name in names and (values := ranges.marginals[factor.variable].evenly).std():
            squares, place = (
                np.square((values - values.mean()) / values.std()),
                names.index(factor.name),
            )
            in_the_tail = max(np.mean(squares * (squares > 9)) - _IN_A_NORMAL_TAIL, 0)
            pull = _PULL * in_the_tail * abs(fit.coefficients[place]) * min(6 / fit.room, 1) ** 2
            privacy[place, place] += min(pull**2, 3 * (fit.sampling + fit.privacy)[place, place])
    return fit._replace(privacy=privacy)


def _usual_steps(analysis: Analysis, ranges: Ranges) -> Iterator[tuple[str, float]]:
    """Yield a usual change of each feature whose coefficient is a log ratio by itself."""
    crossed = {factor for term in analysis.formula.terms if term[1:] for factor in term}
    for factor in analysis.formula.factors if analysis.kind != LINEAR else ():
        if not (factor.is_spline or factor in crossed):
            spread = 0.7 * float(ranges.marginals[factor.variable].evenly.std())
            yield from ((name, 1 if factor.levels else spread) for name in factor.coefficients)


def _rows(analysis: Analysis, fit: Fit, ranges: Ranges) -> Iterator[dict[str, Any]]:
    empty, steps = tuple(_empty_levels(analysis, ranges)), dict(_usual_steps(analysis, ranges))
    for place, name in enumerate([INTERCEPT, *analysis.formula.coefficients]):
        value, sampling = float(fit.coefficients[place]), fit.sampling[place, place]
        error = math.sqrt(sampling + fit.privacy[place, place])
        # A separated term runs off until the noise hides that it has no events left.
        size, blur = (
            each * steps.get(name, 0) for each in (abs(value), fit.privacy[place, place] ** 0.5)
        )
        is_weak = fit.is_weak[place] or (size > _HUGE_EFFECT and size * blur > _BLURRED)
        if is_weak or fit.is_unsettled[place] or not 0 < error < math.inf:
            is_empty = any(part.startswith(empty) for part in name.split(":"))
            note = NOBODY if is_empty else _WEAK if is_weak else _UNSETTLED
            yield row(name, None, note, std_error=None, p_value=None)
            continue
        ends = value, value - DEVIATIONS * error, value + DEVIATIONS * error
        more: dict[str, Any] = {"std_error": error, "p_value": float(2 * ndtr(-abs(value) / error))}
        yield row(name, ends, **more, sampling_error=math.sqrt(sampling))


def _splines(
    analysis: Analysis, design: Design, fit: Fit, ranges: Ranges, rows: list[dict[str, Any]]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each spline's knots, and its effect against the median as [x, value, low, high]."""
    names, unknown = (
        [INTERCEPT, *analysis.formula.coefficients],
        {r["term"] for r in rows if "note" in r},
    )
    for factor, variable in zip(analysis.formula.factors, design.variables, strict=True):
        if not variable.knots:
            continue
        curve = []
        if {*factor.coefficients} <= {*names} - unknown:
            low, middle, high = ranges.marginals[factor.variable].quantiles([0.02, 0.5, 0.98])
            grid, places = np.linspace(low, high, 41), [*map(names.index, factor.coefficients)]
            lines = np.array(variable.lines(grid)) - np.array(variable.lines(np.array([middle])))
            covariance = (fit.sampling + fit.privacy)[np.ix_(places, places)]
            margins = DEVIATIONS * np.sqrt(
                np.einsum("in,ij,jn->n", lines, covariance, lines).clip(0)
            )
            values = fit.coefficients[places] @ lines
            curve = np.array([grid, values, values - margins, values + margins]).T.tolist()
        yield factor.name, {"knots": variable.knots, "curve": curve}

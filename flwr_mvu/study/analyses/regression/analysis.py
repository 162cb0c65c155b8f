"""One regression from start to end: its ranges, its verdict, its fit, and its rows and cautions."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.analyses.counts import HALF_A_PERSON
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, answer_in_stage
from flwr_mvu.study.analyses.ranges import (
    ONE_ROW_EACH,
    Marginal,
    Ranges,
    TooFewPersons,
    find_ranges,
)
from flwr_mvu.study.analyses.regression import long_tails, wald
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.analyses.regression.baseline_hazard import hazard_intervals
from flwr_mvu.study.analyses.regression.blind_spots import WeakestDirection
from flwr_mvu.study.analyses.regression.newton import Newton
from flwr_mvu.study.analyses.regression.rare_terms import (
    WITHOUT_INTERACTION,
    allowing_for_counts,
    allowing_for_merged,
    interactions_of,
    rare_terms,
    rarest_share,
)
from flwr_mvu.study.analyses.regression.synthetic import SyntheticRows
from flwr_mvu.study.analyses.regression.verdict import BALANCED_EVENTS, Size, Withheld
from flwr_mvu.study.queries.regression import (
    HAZARD,
    LINEAR,
    LOGISTIC,
    RegressionModel,
    Scores,
    ScoreSums,
)
from flwr_mvu.study.questions import regression_model
from flwr_mvu.study.reader.reader import SITE
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.kinds import RESULT, STEPS
from flwr_mvu.wording import counted, listed

_MIN_KNOT_GAP = 0.01
"""As a share of the distance between the outer knots."""
_MOST_NAMES = 8
_ONE_OUTCOME = "Too few persons have the event, or lack it, to stand out from the noise."
_REPEATS = "Left out before the fit: as far as the noise shows, it {}."
_SEPARATES = (
    "The outcome is all but certain for some values of {}, so an effect has no finite estimate. "
    "Merge categories, or remove the term."
)
_ALIKE = "At this budget, {} cannot be told apart. Remove one of them."
_EMPTY_CELL = (
    "Some combination of categories has too few persons, so {} cannot be told apart. "
    + WITHOUT_INTERACTION
)
_INVARIANT = "At this budget, {} is too rare or varies too little. Remove it."
_UNSETTLED = (
    "The steps did not settle for {}, which may separate the outcomes or have extreme values. "
    "Merge categories, take a log, or remove the term."
)
_BROKE_DOWN = "Its sums allow no step. Look for extreme values with flwr-mvu check at each site."
_SEVERAL_SPELLS = (
    "Persons have several rows, and each counts as a spell of its own from time 0. If the rows are "
    "periods or visits, use Surv(start, stop, event) or combine."
)
_SITES_DIFFER = (
    "The sites differ in this outcome by more than the terms explain, and site is not a term. If "
    "they also differ in an exposure, its estimate is confounded. Declare site, and add it."
)


def fit_regression(ask: Ask, result: AnalysisResult) -> None:
    """Fill in a row for each coefficient, on the scale of the linear predictor.

    Raises
    ------
    Withheld
        As soon as it is clear that the fit cannot be printed, so that no more is spent on it.
    """
    analysis = result.analysis
    formula = analysis.formula
    first_shown = 1 if analysis.kind == HAZARD else 0  # A hazard's intercept is its baseline's.
    names = wald.coefficient_names(analysis)
    result.rows = [wald.withheld_row(name) for name in names[first_shown:]]

    ranges = _ranges(ask, result)
    model = _model(analysis, ranges)
    size = _size(analysis, model, ranges)
    rare = _judge_by_the_counts(analysis, size, ranges)
    newton = Newton(
        model,
        variables=[factor.variable for factor in formula.factors],
        ranges=ranges,
        left_out=[names.index(name) for name in rare],
        tails=long_tails.centres_and_spreads(formula, ranges),
    )
    ask_for_a_step = partial(_step, ask, analysis)
    try:
        newton.approach(ask_for_a_step, analysis.questions(STEPS))
        repeated = _leave_out_repeats(newton, names, interactions_of(formula))
        fit = newton.fit(ask_for_a_step, analysis.questions(RESULT))
        _judge_by_the_steps(newton, fit, names)
    except np.linalg.LinAlgError:
        raise size.failed(_BROKE_DOWN) from None
    except Withheld as withheld:
        raise size.failed(str(withheld)) from None
    # A checkpoint's steps may have kept a term that this run would have left out, or the reverse.
    notes = repeated | rare
    left_out = {
        name: notes.get(name) or _REPEATS.format("repeats other terms")
        for name, is_fitted in zip(names, newton.is_fitted, strict=False)
        if not is_fitted
    }

    fit, of_the_tails = long_tails.allowing_for_tails(analysis, fit, ranges)
    fit = allowing_for_counts(formula, fit, ranges)
    fit = allowing_for_merged(formula, fit, ranges, size, rare.keys() & left_out)
    design = newton.model.design
    result.rows = wald.coefficient_rows(analysis, fit, left_out)[first_shown:]
    result.facts["splines"] = wald.spline_curves(analysis, design, fit, ranges, result.rows)
    result.facts["steps"] = _reporting_units(analysis, ranges)
    result.cautions += [*_cautions(result, fit, ranges), *of_the_tails]


def _ranges(ask: Ask, result: AnalysisResult) -> Ranges:
    """Return the ranges, with each category's counts from both of its histograms."""
    try:
        ranges = find_ranges(ask, result)
    except TooFewPersons as error:
        analysis = result.analysis
        events = None if analysis.kind == LINEAR else BALANCED_EVENTS
        size = Size(error.most, error.noise, len(wald.coefficient_names(analysis)), events)
        raise size.withheld(str(error), is_best_case=True) from None
    return replace(ranges, marginals=ranges.marginals | ranges.categories)


def _step(
    ask: Ask, analysis: Analysis, stage: str, number: int, query: Scores
) -> tuple[Scores, ScoreSums]:
    answer = answer_in_stage(ask, analysis, stage, number, query)
    assert isinstance(answer.query, Scores)
    return answer.query, answer.estimate()


def _size(analysis: Analysis, model: RegressionModel, ranges: Ranges) -> Size:
    events = None
    if analysis.kind != LINEAR:
        variables = [factor.variable for factor in analysis.formula.factors]
        synthetic = SyntheticRows(model, variables, ranges)
        events = synthetic.intercept_information / synthetic.residual_scale**2
    return Size(float(ranges.persons), ranges.noise, model.width, events)


def _judge_by_the_counts(analysis: Analysis, size: Size, ranges: Ranges) -> dict[str, str]:
    """Return the notes of the terms that are too rare to be fitted, or raise `Withheld`."""
    formula = analysis.formula
    rarest = rarest_share(formula, ranges)
    if analysis.kind != LINEAR:
        outcomes = ranges.marginals[formula.outcome[-1].variable]
        if not _has_events(outcomes, needs_non_events=analysis.kind == LOGISTIC):
            unseen = max(2 * outcomes.noise, HALF_A_PERSON) / size.persons
            size = replace(size, events=min(unseen, BALANCED_EVENTS))
            raise size.withheld(_ONE_OUTCOME, rarest, is_best_case=True)

    coefficients = counted(len(formula.coefficients), "coefficient")
    if not size.has_enough_persons:
        raise size.withheld(f"There are too few persons for {coefficients}.", rarest)
    if not size.has_enough_events:
        lacking = "events, or persons without one," if analysis.kind == LOGISTIC else "events"
        raise size.withheld(f"There are too few {lacking} for {coefficients}.", rarest)
    return rare_terms(formula, ranges, size)


def _has_events(outcomes: Marginal, needs_non_events: bool) -> bool:
    """Return False if all persons seem to have one outcome."""
    if outcomes.is_categorical:
        stands_out = outcomes.counts > max(2 * outcomes.noise, HALF_A_PERSON)
        has_non_events, has_events = stands_out
    else:
        lowest, highest = outcomes.quantiles([0, 1]) / outcomes.edges[-1]
        has_non_events = lowest < 0.9
        has_events = highest > 1e-7
    return bool(has_events and (has_non_events or not needs_non_events))


def _leave_out_repeats(newton: Newton, names: list[str], interactions: set[str]) -> dict[str, str]:
    """Leave out the last of any terms that repeat each other, as R does, and return their notes.

    If an interaction repeats others, one of its cells is empty. The fit is then withheld, as the
    coefficients that remain would compare other groups than their names say.
    """
    notes: dict[str, str] = {}
    while True:
        weakest = newton.weakest_direction()
        if not (weakest and weakest.is_blind(surely=True)):
            return notes
        if weakest.separates:
            raise _blindness(weakest, names)
        *others, last = weakest.involved
        if others and any(names[index] in interactions for index in weakest.involved):
            raise Withheld(_EMPTY_CELL.format(_named(weakest.involved, names)))
        newton.leave_out(last, weakest.change)
        cause = "does not vary"
        if others:
            cause = f"repeats {_named(others, names)}, whose estimate includes its effect"
        notes[names[last]] = _REPEATS.format(cause)


def _judge_by_the_steps(newton: Newton, fit: RegressionFit, names: list[str]) -> None:
    """Raise `Withheld` if the information has a blind spot, or the steps have not come to rest."""
    weakest = newton.weakest_direction()
    if weakest and weakest.is_blind(surely=False):
        raise _blindness(weakest, names)
    variances = np.diag(fit.sampling_covariance)[newton.is_fitted]
    is_finite = np.isfinite(fit.coefficients).all() and np.isfinite(fit.covariance).all()
    if not (is_finite and (variances > 0).all()):
        raise Withheld(_BROKE_DOWN)
    is_unconverged = fit.is_unconverged[: len(names)].copy()
    # The intercept is named only if it is alone, and a hazard's is not printed.
    is_unconverged[0] &= newton.model.family != HAZARD and not is_unconverged[1:].any()
    if is_unconverged.any():
        raise Withheld(_UNSETTLED.format(_named(np.flatnonzero(is_unconverged), names)))


def _blindness(weakest: WeakestDirection, names: list[str]) -> Withheld:
    reason = _ALIKE if len(weakest.involved) > 1 else _INVARIANT
    if weakest.separates:
        reason = _SEPARATES
    return Withheld(reason.format(_named(weakest.involved, names)))


def _named(indices: Iterable[int], names: list[str]) -> str:
    return _some_of(names[index] for index in indices)


def _some_of(names: Iterable[str]) -> str:
    shown = list(names)
    if len(shown) > _MOST_NAMES:
        shown[_MOST_NAMES:] = [f"{len(shown) - _MOST_NAMES} more"]
    return listed(shown)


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
    left_out = [row["term"] for row in result.rows if row["estimate"] is None]
    if left_out:
        yield f"The model is fitted without {_some_of(left_out)}. Its table says why."
    adjusts_for_site = any(key(factor.variable.column) == SITE for factor in formula.factors)
    if fit.sites_differ and not adjusts_for_site:
        yield _SITES_DIFFER
    starts_at_zero = len(formula.outcome) == 2
    if starts_at_zero and ranges.rows_per_person > ONE_ROW_EACH:
        yield _SEVERAL_SPELLS

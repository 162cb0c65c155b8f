"""From a fit to its table: Wald intervals and tests, or the reason why a term has none."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.study.analyses.interface import NOBODY, ResultRow, result_row
from flwr_mvu.study.analyses.ranges import HALF_A_PERSON, Ranges
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.queries.design import Design
from flwr_mvu.study.queries.regression import LINEAR
from flwr_mvu.study.settings.analysis import Analysis

INTERCEPT = "(Intercept)"

_TAIL_STARTS = 3
_NORMAL_TAIL_VARIANCE = 0.03
"""The share of a normal variance that is from beyond `_TAIL_STARTS` standard deviations."""
_TAIL_BIAS = 0.6
"""A coefficient's relative bias, for each share of its variable's variance that is in the tail."""
_HUGE_LOG_RATIO = 2.8
_SEPARATION = 0.7
"""A huge log ratio is taken for separation if it, times its noise, is above this."""
_CURVE_POINTS = 41

_WEAK = (
    "The data say too little about it at this budget: it is rare, it repeats other terms, or it "
    "separates the outcomes."
)
_UNCONVERGED = "The fit did not settle. The term may separate the outcomes, or have extreme values."


def coefficient_names(analysis: Analysis) -> list[str]:
    """Return the names of a fit's first coefficients. Those of a baseline hazard have none."""
    return [INTERCEPT, *analysis.formula.coefficients]


def withheld_row(term: str, note: str = "") -> ResultRow:
    """Return the row of a coefficient that has no estimate."""
    return result_row(term, note=note, std_error=None, p_value=None)


def allowing_for_skew(analysis: Analysis, fit: RegressionFit, ranges: Ranges) -> RegressionFit:
    """Return the fit with more variance for each number that has a long tail, in a model of ratios.

    If its effect flattens in the tail, a few persons pull the pooled fit. The bound takes their
    pull away, and they are too few to be seen. So this allowance is only an estimate.
    """
    if analysis.kind == LINEAR:
        return fit
    names = coefficient_names(analysis)
    privacy_covariance = fit.privacy_covariance.copy()
    for factor in analysis.formula.factors:
        values = ranges.marginals[factor.variable].sample
        if factor.name not in names or not values.std():
            continue
        index = names.index(factor.name)
        squares = np.square((values - values.mean()) / values.std())
        in_the_tail = np.mean(np.where(squares > _TAIL_STARTS**2, squares, 0))
        beyond_normal = max(in_the_tail - _NORMAL_TAIL_VARIANCE, 0)
        tightness = min(6 / fit.relative_bound, 1) ** 2
        bias = _TAIL_BIAS * beyond_normal * abs(fit.coefficients[index]) * tightness
        # It at most doubles the standard error.
        privacy_covariance[index, index] += min(bias**2, 3 * fit.covariance[index, index])
    return fit._replace(privacy_covariance=privacy_covariance)


def coefficient_rows(analysis: Analysis, fit: RegressionFit, ranges: Ranges) -> list[ResultRow]:
    """Return a row for each of the `coefficient_names`."""
    empty_levels = _empty_levels(analysis, ranges)
    typical_changes = _typical_changes(analysis, ranges)
    rows = []
    for index, name in enumerate(coefficient_names(analysis)):
        estimate = float(fit.coefficients[index])
        std_error = math.sqrt(fit.covariance[index, index])
        is_weak = fit.is_weak[index] or _is_separated(fit, index, typical_changes.get(name, 0))
        if not (is_weak or fit.is_unconverged[index]) and 0 < std_error < math.inf:
            margin = DEVIATIONS * std_error
            row = result_row(
                name,
                (estimate, estimate - margin, estimate + margin),
                std_error=std_error,
                p_value=float(2 * ndtr(-abs(estimate) / std_error)),
                sampling_error=math.sqrt(fit.sampling_covariance[index, index]),
            )
        elif any(part.startswith(empty_levels) for part in name.split(":")):
            row = withheld_row(name, NOBODY)
        else:
            row = withheld_row(name, _WEAK if is_weak else _UNCONVERGED)
        rows.append(row)
    return rows


def spline_curves(
    analysis: Analysis, design: Design, fit: RegressionFit, ranges: Ranges, rows: list[ResultRow]
) -> dict[str, dict[str, Any]]:
    """Return each spline's knots, and its effect against the median as [x, effect, low, high].

    The curve is empty if one of its coefficients has no estimate among the `rows`.
    """
    names = coefficient_names(analysis)
    estimated = set(names) - {row["term"] for row in rows if "note" in row}
    splines = {}
    for factor, variable in zip(analysis.formula.factors, design.variables, strict=True):
        if not variable.knots:
            continue
        curve = []
        if estimated.issuperset(factor.coefficients):
            low, median, high = ranges.marginals[factor.variable].quantiles([0.02, 0.5, 0.98])
            grid = np.linspace(low, high, _CURVE_POINTS)
            at_the_median = np.array(variable.features(np.array([median])))
            contrasts = np.array(variable.features(grid)) - at_the_median
            curve = _curve(
                fit, [names.index(name) for name in factor.coefficients], grid, contrasts
            )
        splines[factor.name] = {"knots": variable.knots, "curve": curve}
    return splines


def _curve(
    fit: RegressionFit, indices: list[int], grid: np.ndarray, contrasts: np.ndarray
) -> list[list[float]]:
    """Return the contrasts of these coefficients, with pointwise confidence intervals."""
    effects = fit.coefficients[indices] @ contrasts
    covariance = fit.covariance[np.ix_(indices, indices)]
    variances = np.einsum("in,ij,jn->n", contrasts, covariance, contrasts)
    margins = DEVIATIONS * np.sqrt(variances.clip(0))
    return np.array([grid, effects, effects - margins, effects + margins]).T.tolist()


def _is_separated(fit: RegressionFit, index: int, typical_change: float) -> bool:
    """Return whether a coefficient ran off, until the noise hid that it has no events left."""
    log_ratio = abs(float(fit.coefficients[index])) * typical_change
    noise = fit.privacy_covariance[index, index] ** 0.5 * typical_change
    return bool(log_ratio > _HUGE_LOG_RATIO and log_ratio * noise > _SEPARATION)


def _empty_levels(analysis: Analysis, ranges: Ranges) -> tuple[str, ...]:
    """Return how the names of coefficients start that are of nobody, or compare with nobody."""
    prefixes = []
    for factor in analysis.formula.factors:
        marginal = ranges.marginals[factor.variable]
        for index, level in enumerate(factor.levels):
            if marginal.counts[index] < max(marginal.noise, HALF_A_PERSON):
                is_reference = index == factor.variable.reference
                prefixes.append(f"{factor.name}[" if is_reference else f"{factor.name}[{level}]")
    return tuple(prefixes)


def _typical_changes(analysis: Analysis, ranges: Ranges) -> dict[str, float]:
    """Return a typical change of each feature whose coefficient is a log ratio by itself."""
    if analysis.kind == LINEAR:
        return {}
    formula = analysis.formula
    in_interactions = {factor for term in formula.terms if len(term) > 1 for factor in term}
    changes: dict[str, float] = {}
    for factor in formula.factors:
        if factor.is_spline or factor in in_interactions:
            continue
        if factor.levels:
            changes |= dict.fromkeys(factor.coefficients, 1)
        else:
            changes[factor.name] = 0.7 * float(ranges.marginals[factor.variable].sample.std())
    return changes

"""From a fit to its table: Wald intervals and tests, and the curves of its splines."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.study.analyses.interface import ResultRow, result_row
from flwr_mvu.study.analyses.ranges import Ranges
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.queries.design import Design
from flwr_mvu.study.settings.analysis import Analysis

INTERCEPT = "(Intercept)"

_CURVE_POINTS = 41


def coefficient_names(analysis: Analysis) -> list[str]:
    """Return the names of a fit's first coefficients. Those of a baseline hazard have none."""
    return [INTERCEPT, *analysis.formula.coefficients]


def withheld_row(term: str, note: str = "") -> ResultRow:
    """Return the row of a coefficient that has no estimate."""
    return result_row(term, note=note, std_error=None, p_value=None)


def coefficient_rows(
    analysis: Analysis, fit: RegressionFit, left_out: Mapping[str, str]
) -> list[ResultRow]:
    """Return a row for each of the `coefficient_names`. Those `left_out` have just their notes."""
    rows = []
    for index, name in enumerate(coefficient_names(analysis)):
        if name in left_out:
            rows.append(withheld_row(name, left_out[name]))
            continue
        estimate = float(fit.coefficients[index])
        std_error = math.sqrt(fit.covariance[index, index])
        margin = DEVIATIONS * std_error
        row = result_row(
            name,
            (estimate, estimate - margin, estimate + margin),
            std_error=std_error,
            p_value=float(2 * ndtr(-abs(estimate) / std_error)),
            sampling_error=math.sqrt(fit.sampling_covariance[index, index]),
        )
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

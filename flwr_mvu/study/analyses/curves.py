"""Kaplan-Meier curves, at round times that the released histogram of follow-up suggests.

All curves come from one question, `queries.curves`. Their bands add the noise to Greenwood's
variance.
"""

import math

import numpy as np

from flwr_mvu.queries.estimates import with_interval
from flwr_mvu.study.analyses.interface import NOBODY, AnalysisResult, Ask, ask_in_stage, result_row
from flwr_mvu.study.analyses.ranges import ONE_ROW_EACH, Ranges, find_ranges
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.questions import MAX_CURVE_STEPS, curves_query
from flwr_mvu.study.settings.kinds import RESULT

_TERM = "survival"
_FOLLOW_UP_QUANTILE = 0.995
_MIN_STEPS = 6


def estimate_curves(ask: Ask, result: AnalysisResult) -> None:
    """Fill in a row for each group and time. `at_risk` is for the interval that ends then."""
    analysis = result.analysis
    formula = analysis.formula
    groups: list[dict[str, str]] = [{}]
    if formula.factors:
        groups = [{"group": level} for level in formula.factors[0].levels]
    result.rows = [result_row(_TERM, **group, time=None) for group in groups]

    ranges = find_ranges(ask, result)
    times = _times(formula.outcome[0].variable, ranges, len(groups))
    curves = ask_in_stage(ask, analysis, RESULT, 0, curves_query(analysis, times))

    result.rows = []
    for group, curve in zip(groups, curves.values(), strict=True):
        if not curve:
            result.rows.append(result_row(_TERM, note=NOBODY, **group, time=None))
        for point in curve:
            keys = {**group, "time": point.time, "at_risk": round(float(point.at_risk))}
            result.rows.append(result_row(_TERM, with_interval(point.survival), **keys))


def _times(time: Variable, ranges: Ranges, groups: int) -> tuple[float, ...]:
    """Return evenly spaced times over the follow-up, and more of them as the noise falls."""
    follow_up = min(float(ranges.marginals[time].quantiles([_FOLLOW_UP_QUANTILE])[0]), time.high)
    # The histogram is over all of a person's rows, so it understates their last times.
    if ranges.rows_per_person > ONE_ROW_EACH and follow_up > time.high / 4:
        follow_up = time.high

    signal_to_noise = ranges.persons / groups / ranges.noise
    steps = np.clip(1.2 * math.sqrt(signal_to_noise), _MIN_STEPS, MAX_CURVE_STEPS)
    step = _round_step(follow_up / steps)
    multiples = range(1, math.ceil(follow_up / step) + 1)
    times = [float(f"{step * multiple:.12g}") for multiple in multiples]
    return tuple(sorted({min(end, time.high) for end in times}))


def _round_step(least: float) -> float:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(max(least, 1e-100)))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)

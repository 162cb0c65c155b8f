"""Kaplan-Meier curves, at round times that the released histogram of follow-up suggests."""

import math

import numpy as np

from flwr_mvu.queries.estimates import with_interval
from flwr_mvu.study.analyses.interface import NOBODY, AnalysisResult, Ask, asked, row
from flwr_mvu.study.analyses.marginals import find_ranges
from flwr_mvu.study.queries.questions import MAX_CURVE_STEPS, curves_query
from flwr_mvu.study.settings.analysis import RESULT

TERM = "survival"


def find_curves(ask: Ask, outcome: AnalysisResult) -> None:
    """`at_risk` is for the interval that ends at a row's time."""
    analysis, formula = outcome.analysis, outcome.analysis.formula
    time = formula.outcome[0]
    group = formula.factors[0] if formula.factors else None
    groups = [{"group": level} for level in group.levels] if group else [{}]
    outcome.rows = [row(TERM, **each, time=None) for each in groups]
    ranges = find_ranges(ask, outcome)
    longest = min(float(ranges.marginals[time.variable].quantiles([0.995])[0]), time.variable.high)
    longest = (
        time.variable.high if ranges.rows > 1.05 and longest > time.variable.high / 4 else longest
    )
    count = np.clip(
        1.2 * math.sqrt(ranges.persons / len(groups) / ranges.noise), 6, MAX_CURVE_STEPS
    )
    step = _round_step(longest / count)
    ends = [float(f"{step * n:.12g}") for n in range(1, math.ceil(longest / step) + 1)]
    ends = sorted({min(end, time.variable.high) for end in ends})
    curves = asked(ask, analysis, RESULT, 0, curves_query(analysis, tuple(ends)))
    outcome.rows = []
    for named, steps in zip(groups, curves.values(), strict=True):
        outcome.rows += [
            row(TERM, with_interval(found), **named, time=at, at_risk=round(float(risk)))
            for at, found, risk in steps
        ] or [row(TERM, None, NOBODY, **named, time=None)]


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(max(least, 1e-100)))
    return next(power * each for each in (1, 2, 5, 10) if power * each >= least)

"""Kaplan-Meier curves, at the chosen times and at round ones that span the follow-up.

All curves come from one question, `queries.curves`, and `survival` reads each group's part of it.
"""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.queries.estimates import total, with_interval
from flwr_mvu.study.analyses import counts
from flwr_mvu.study.analyses.interface import (
    NOBODY,
    AnalysisResult,
    Ask,
    ResultRow,
    answer_in_stage,
    result_row,
)
from flwr_mvu.study.analyses.ranges import ONE_ROW_EACH, Marginal, Ranges, find_ranges
from flwr_mvu.study.analyses.survival import Survival, persons_in
from flwr_mvu.study.questions import MAX_CURVE_STEPS, curves_query
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.kinds import RESULT

SURVIVAL = "survival"
PERSONS = "n"
EVENTS = "events"
PERSON_TIME = "person_time"
MEDIAN = "median"
COUNT_TERMS = (PERSONS, EVENTS, PERSON_TIME)
"""These describe the study's own persons, and so have no error of sampling."""

_MIN_STEPS = 6
_PAST_THE_CURVE = "Too few are at risk then to stand out from the noise."


def estimate_curves(ask: Ask, result: AnalysisResult) -> None:
    """Fill in a row for each group and time, and then each group's counts and median."""
    analysis = result.analysis
    groups: list[dict[str, str]] = [{}]
    if analysis.formula.factors:
        groups = [{"group": level} for level in analysis.formula.factors[0].levels]
    result.rows = [result_row(SURVIVAL, **group, time=None) for group in groups]

    ranges = find_ranges(ask, result)
    query = curves_query(analysis, _times(analysis, ranges, len(groups)))
    follow_ups = answer_in_stage(ask, analysis, RESULT, 0, query).estimate()

    sizes = [persons_in(follow_up) for follow_up in follow_ups]
    [in_the_ranges] = counts.as_noisy([ranges.persons])
    everybody = counts.pooled([in_the_ranges, total(sizes)])
    if len(groups) == 1:
        sizes = [everybody]
    persons = counts.rounded(everybody)
    result.facts["persons"] = counts.holding(persons, everybody.as_count())
    shown_sizes = counts.apportioned(persons, sizes, counts.occupied([[size] for size in sizes]))

    result.rows = []
    summaries = []
    for group, follow_up, size, shown in zip(groups, follow_ups, sizes, shown_sizes, strict=True):
        survival = Survival(follow_up, shown)
        result.rows += [row | group for row in _curve_rows(survival, analysis.times)]
        summary = [result_row(PERSONS, counts.holding(shown, size.as_count())), *_summary(survival)]
        summaries += [row | group for row in summary]
    result.rows += summaries


def _curve_rows(survival: Survival, chosen_times: tuple[float, ...]) -> Iterator[ResultRow]:
    """Yield a row for each step, and one without an estimate for each chosen time past them."""
    times, *intervals = survival.curve
    if not (survival.persons and len(times)):
        yield result_row(SURVIVAL, note=NOBODY, time=None)
        return
    for time, at_risk, *interval in zip(times.tolist(), survival.at_risk, *intervals, strict=True):
        yield result_row(SURVIVAL, interval, time=time, at_risk=at_risk)
    for time in chosen_times:
        if time > times[-1]:
            yield result_row(SURVIVAL, note=_PAST_THE_CURVE, time=time)


def _summary(survival: Survival) -> list[ResultRow]:
    """Return the rows of a group's events, person-time and median."""
    if not survival.persons:
        return [result_row(term, note=NOBODY) for term in (EVENTS, PERSON_TIME, MEDIAN)]
    until = float(survival.follow_up.times[-1])
    return [
        result_row(EVENTS, survival.events, until=until),
        result_row(PERSON_TIME, with_interval(survival.person_time.as_count()), until=until),
        _median_row(survival),
    ]


def _median_row(survival: Survival) -> ResultRow:
    """Return the median. If its interval has no upper end, `above` has the lower one."""
    estimate, low, high = survival.median
    if high < math.inf:
        return result_row(MEDIAN, (estimate, low, high))
    if not low:
        return result_row(MEDIAN)
    if estimate < math.inf:
        found = f"About {float(f'{estimate:.3g}'):,.10g}"
    elif survival.is_cut_short:
        found = "Not measurable"
    else:
        found = f"Not reached by {survival.curve.times[-1]:,.10g}"
    note = f"{found} (above {low:,.10g}, with no upper limit)."
    return result_row(MEDIAN, note=note, above=low)


def _times(analysis: Analysis, ranges: Ranges, groups: int) -> tuple[float, ...]:
    """Return the chosen times among evenly spaced ones, of which there are more in less noise."""
    time = analysis.formula.outcome[0].variable
    follow_up = min(_longest_time(ranges.marginals[time], ranges.persons), time.high)
    # The histogram is over all of a person's rows, so it understates their last times.
    if ranges.rows_per_person > ONE_ROW_EACH and follow_up > time.high / 4:
        follow_up = time.high

    signal_to_noise = ranges.persons / groups / ranges.noise
    steps = np.clip(1.2 * math.sqrt(signal_to_noise), _MIN_STEPS, MAX_CURVE_STEPS)
    step = _round_step(follow_up / steps)
    multiples = range(1, math.ceil(follow_up / step) + 1)
    even = {min(float(f"{step * multiple:.12g}"), time.high) for multiple in multiples}
    return tuple(sorted(even | set(analysis.times)))


def _longest_time(times: Marginal, persons: float) -> float:
    """Return the end of the last occupied cell, unless that lies far past all but a few persons.

    Such a cell may be noise, and would leave few steps for the others.
    """
    in_cells = np.where(times.is_occupied, times.counts.clip(1e-9), 0)
    shares = np.append(0, in_cells.cumsum()) / in_cells.sum()
    all_but_a_few = np.clip(1 - 6 * times.noise / persons, 0.6, 0.995)
    most = times.edges[np.searchsorted(shares, all_but_a_few)]
    last = times.edges[np.flatnonzero(times.is_occupied)[-1] + 1]
    is_mostly_zero = most < 1e-6 * last
    return float(last if is_mostly_zero else min(last, 3 * most))


def _round_step(least: float) -> float:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(max(least, 1e-100)))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)

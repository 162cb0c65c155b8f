"""An analysis's rows, arranged as a paper prints them. The templates only lay them out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.study.analyses import curves
from flwr_mvu.study.analyses.interface import ResultRow
from flwr_mvu.study.analyses.quartiles import QUARTILES
from flwr_mvu.study.analyses.regression.wald import INTERCEPT
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.report.charts import PlotAxis, line_chart
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import Factor

MEASURES = {
    LOGISTIC: "Odds ratio",
    POISSON: "Rate ratio",
    HAZARD: "Hazard ratio",
    LINEAR: "Difference",
}
_RATIO_TICKS = (0.01, 0.1, 0.25, 0.5, 0.8, 1, 1.25, 2, 4, 10, 100)
_MIN_TICK_GAP = 0.14
_MAX_EXPONENT = 700
_TIMES_SHOWN = 6
_STRIDES = (1, 2, 5, 10, 20, 50, 100)
"""A table lists every so many of a curve's times, which keeps them round."""

Interval = tuple[float, ...]
"""An estimate, and its low and high end."""


def baseline_table(analysis: Analysis, rows: Sequence[ResultRow]) -> dict[str, Any]:
    """Return the headings of the groups, and each line's label, style and cells.

    A line has a cell for all persons, and one for each group. A cell is a list of intervals.
    """
    group = analysis.formula.group
    levels = group.levels if group else ()
    intervals = {(row["term"], row.get("group")): _interval(row) for row in rows}
    layout = [("Persons", "count", ["n"])]
    for factor in analysis.formula.factors:
        layout += _lines_of(factor)

    lines = []
    for label, style, terms in layout:
        cells = [[intervals.get((term, level)) for term in terms] for level in (None, *levels)]
        lines.append((label, style, cells))
    headings = [f"{group.name}: {level}" for level in levels] if group else []
    return {"groups": headings, "lines": lines}


def _lines_of(factor: Factor) -> list[tuple[str, str, list[str]]]:
    """Return the label, the style and the terms of each of a factor's lines."""
    name = factor.name
    lines: list[tuple[str, str, list[str]]] = [(name, "heading", [])]
    for level in factor.levels:
        lines.append((level, "share", [f"{name}[{level}]", f"percent({name}[{level}])"]))
    if not factor.levels:
        quartiles = [f"{quartile}({name})" for quartile in QUARTILES]
        lines.append(("Mean (SD)", "spread", [f"mean({name})", f"sd({name})"]))
        lines.append(("Median (quartiles)", "spread", quartiles))
    lines.append(("Missing", "count", [f"missing({name})"]))
    return lines


class Effect(NamedTuple):
    """One line of a forest plot."""

    label: str
    interval: Interval | None
    """As a ratio, where the model gives one."""
    p_value: str
    note: str
    positions: Interval | None
    """Of the interval on the plot, from 0 to 1."""

    @property
    def text(self) -> str:
        """The interval in words."""
        if not self.interval:
            return "not measurable"
        estimate, low, high = self.interval
        return f"{estimate:.2f} ({low:.2f} to {high:.2f})"


def forest(
    analysis: Analysis, rows: Sequence[ResultRow], units: Mapping[str, float]
) -> dict[str, Any]:
    """Return a regression's forest plot: its measure, its `Effect`s and its ticks.

    A number's effect is for one of its `units`. A spline has its own figure, so its coefficients
    are listed only if they have no estimate.
    """
    factors = analysis.formula.factors
    of_splines = {name for factor in factors if factor.is_spline for name in factor.coefficients}
    shown = [
        row
        for row in rows
        if row["term"] != INTERCEPT and (row["term"] not in of_splines or "note" in row)
    ]
    intervals = [_interval(row, times=units.get(row["term"], 1)) for row in shown]
    axis = _forest_axis([interval for interval in intervals if interval])
    labels = _labels(factors, units)
    is_ratio = analysis.kind != LINEAR

    effects = []
    for row, interval in zip(shown, intervals, strict=True):
        positions = None
        if interval:
            positions = tuple(min(max(axis.position(end), 0), 1) for end in interval)
        if interval and is_ratio:
            interval = tuple(math.exp(min(end, _MAX_EXPONENT)) for end in interval)
        label = labels.get(row["term"]) or row["term"]
        p_value = _p_value(row["p_value"])
        effects.append(Effect(label, interval, p_value, row.get("note", ""), positions))
    ticks = _forest_ticks(axis, is_ratio)
    return {"measure": MEASURES[analysis.kind], "effects": effects, "ticks": ticks}


def _labels(factors: Sequence[Factor], units: Mapping[str, float]) -> dict[str, str]:
    """Return the words for each main effect's coefficient."""
    labels = {name: f"{name}, per {unit:,g}" for name, unit in units.items()}
    for factor in factors:
        for level in factor.levels:
            reference = factor.levels[factor.variable.reference]
            labels[f"{factor.name}[{level}]"] = f"{factor.name}: {level} against {reference}"
    return labels


def _forest_axis(intervals: list[Interval]) -> PlotAxis:
    """Return an axis over zero and all intervals, but for those that would dwarf the others."""
    estimates, lows, highs = np.array(intervals or [(0, -1, 1)]).T
    limit = 4 * np.abs(estimates).max() + np.median(highs - lows)
    low = max(min(lows.min(), 0), -limit)
    high = min(max(highs.max(), 0), limit)
    padding = (high - low) / 12
    return PlotAxis(low - padding, high + padding)


def _forest_ticks(axis: PlotAxis, is_ratio: bool) -> list[tuple[float, float]]:
    """Return positions and labels: first that of no effect, and then others that have room."""
    if is_ratio:
        labels = {math.log(ratio): ratio for ratio in _RATIO_TICKS}
    else:
        labels = {value: value for value in axis.round_values(4)}
    ticks = [(axis.position(0), 1.0 if is_ratio else 0.0)]
    for value in sorted(labels, key=abs):
        position = axis.position(value)
        has_room = all(abs(position - other) > _MIN_TICK_GAP for other, _ in ticks)
        if axis.low < value < axis.high and has_room:
            ticks.append((position, labels[value]))
    return ticks


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    if value < 0.001:
        return "<0.001"
    return f"{value:.2f}" if value > 0.1 else f"{value:.3f}"


def survival(rows: Sequence[ResultRow], chosen_times: Sequence[float] = ()) -> dict[str, Any]:
    """Return the chart of the curves, the times to list, and each group's rows.

    `steps` has a group's rows by their time, and `summaries` has its other rows by their term.
    """
    steps: dict[str, dict[float, ResultRow]] = {}
    summaries: dict[str, dict[str, ResultRow]] = {}
    for row in rows:
        group = row.get("group", "All")
        by_time = steps.setdefault(group, {})
        if row["term"] != curves.SURVIVAL:
            summaries.setdefault(group, {})[row["term"]] = row
        elif row["estimate"] is not None:
            by_time[row["time"]] = row

    stairs = {group: _stairs(by_time) for group, by_time in steps.items() if by_time}
    times = sorted({time for by_time in steps.values() for time in by_time})
    stride = next(stride for stride in _STRIDES if len(times) // stride <= _TIMES_SHOWN)
    return {
        "chart": line_chart(stairs, in_percent=True) if stairs else None,
        "times": list(chosen_times) or times[stride - 1 :: stride],
        "steps": steps,
        "summaries": summaries,
        "until": next((row["until"] for row in rows if "until" in row), None),
    }


def _stairs(by_time: Mapping[float, ResultRow]) -> list[Interval]:
    """Return a curve's corners in percent, each as (time, value, low, high).

    The events may lie anywhere between two times. So the band there reaches from the later
    time's low end to the earlier one's high end.
    """
    corners: list[Interval] = []
    start = 0.0
    value = 100.0
    high = 100.0
    for end, row in by_time.items():
        low = 100 * row["low"]
        corners += [(start, value, low, high), (end, value, low, high)]
        start = end
        value = 100 * row["estimate"]
        high = 100 * row["high"]
    return [*corners, (start, value, low, high)]


def event_in_words(analysis: Analysis) -> str:
    """Return what a model's event is, and how other causes count, or "" if it has none."""
    event = analysis.formula.outcome[-1]
    if not event.variable.cause:
        return f"The event is {event.name} = {event.levels[-1]}." if event.levels else ""
    if analysis.kind == HAZARD:
        meaning = "the ratios are those of this cause's own hazard, and not of its risk"
    else:
        meaning = "one minus a curve overstates the risk of this cause where others compete with it"
    return (
        f"The event is {event.name}. Any other value of {event.variable.column} counts as "
        f"censoring at its time. So {meaning}."
    )


def _interval(row: ResultRow, times: float = 1) -> Interval | None:
    """Return a row's estimate and its ends, multiplied by a number, if it has them."""
    if row["estimate"] is None:
        return None
    return row["estimate"] * times, row["low"] * times, row["high"] * times

"""An analysis's rows, arranged as a paper prints them. The templates only lay them out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from flwr_mvu.study.analyses.regression import INTERCEPT
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.settings.analysis import Analysis

Row = Mapping[str, Any]
MEASURES = {
    LOGISTIC: "Odds ratio",
    POISSON: "Rate ratio",
    HAZARD: "Hazard ratio",
    LINEAR: "Difference",
}
_RATIO_TICKS = (0.01, 0.1, 0.25, 0.5, 0.8, 1, 1.25, 2, 4, 10, 100)


def ends_of(row: Row) -> tuple[float, float, float] | None:
    return None if row["estimate"] is None else (row["estimate"], row["low"], row["high"])


def baseline_table(analysis: Analysis, rows: Sequence[Row]) -> dict[str, Any]:
    """Return the groups, and for each line its label, its depth and the rows in each cell."""
    group = analysis.formula.group
    groups, found = (
        [None, *(group.levels if group else ())],
        {(r["term"], r.get("group")): r for r in rows},
    )
    lines: list[tuple[str, str, list[str]]] = [("Persons", "count", ["n"])]
    for factor in analysis.formula.factors:
        name = factor.name
        lines.append((name, "heading", []))
        for level in factor.levels:
            lines.append((level, "share", [f"{name}[{level}]", f"percent({name}[{level}])"]))
        if not factor.levels:
            lines.append(("Mean (SD)", "spread", [f"mean({name})", f"sd({name})"]))
            lines.append(
                ("Median (quartiles)", "spread", [f"{q}({name})" for q in ("median", "q1", "q3")])
            )
        lines.append(("Missing", "count", [f"missing({name})"]))
    unknown = {"estimate": None}
    cells = [
        (
            label,
            kind,
            [[ends_of(found.get((term, each), unknown)) for term in terms] for each in groups],
        )
        for label, kind, terms in lines
    ]
    return {
        "groups": [f"{group.name}: {level}" for level in group.levels] if group else [],
        "lines": cells,
    }


class Effect(NamedTuple):
    label: str
    ends: tuple[float, ...] | None
    """As a ratio, where the model gives one."""
    p_value: str
    note: str
    places: tuple[float, ...] | None
    """On the forest plot, from 0 to 1."""

    @property
    def text(self) -> str:
        return "{:.2f} ({:.2f} to {:.2f})".format(*self.ends) if self.ends else "not measurable"


def forest(analysis: Analysis, rows: Sequence[Row], steps: Mapping[str, float]) -> dict[str, Any]:
    """A number's effect is for one of its `steps`. A spline has its own figure."""
    factors, is_ratio = analysis.formula.factors, analysis.kind != LINEAR
    bent = {name for factor in factors if factor.is_spline for name in factor.coefficients}
    labels = {name: f"{name}, per {step:,g}" for name, step in steps.items()}
    for factor in (each for each in factors if each.levels):
        first, levels = factor.levels[factor.variable.reference], factor.levels
        labels |= {f"{factor.name}[{v}]": f"{factor.name}: {v} against {first}" for v in levels}
    shown = [r for r in rows if r["term"] != INTERCEPT and (r["term"] not in bent or "note" in r)]
    scaled = [
        e and np.multiply(e, steps.get(r["term"], 1)).tolist() for r in shown for e in [ends_of(r)]
    ]
    known = np.array([each for each in scaled if each] or [[0, -1, 1]])
    room = 4 * np.abs(known[:, 0]).max() + np.median(known[:, 2] - known[:, 1])
    low, high = max(min(known.min(), 0), -room), min(max(known.max(), 0), room)
    low, high = low - (high - low) / 12, high + (high - low) / 12

    def place(value: float) -> float:
        return min(max((value - low) / (high - low), 0), 1)

    effects = [
        Effect(
            labels.get(row["term"]) or row["term"],
            ends and tuple(math.exp(min(each, 700)) if is_ratio else each for each in ends),
            _p_value(row["p_value"]),
            row.get("note", ""),
            ends and tuple(map(place, ends)),
        )
        for row, ends in zip(shown, scaled, strict=True)
    ]
    marks = (
        {math.log(each): each for each in _RATIO_TICKS}
        if is_ratio
        else {t: t for t in _ticks(low, high, 4)}
    )
    ticks = [(place(0), float(is_ratio))]
    for at in sorted(marks, key=abs):
        if low < at < high and all(abs(place(at) - other) > 0.14 for other, _ in ticks):
            ticks.append((place(at), marks[at]))
    return {"measure": MEASURES[analysis.kind], "effects": effects, "ticks": ticks}


def _p_value(value: float | None) -> str:
    return (
        ""
        if value is None
        else "<0.001"
        if value < 0.001
        else f"{value:.{2 if value > 0.1 else 3}f}"
    )


def _ticks(low: float, high: float, count: int = 5) -> list[float]:
    found = MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(f"{each:.10g}") for each in found if low <= each <= high]


def chart(
    curves: Mapping[str, Sequence[Sequence[float]]], top: float | None = None
) -> dict[str, Any]:
    """Return lines and bands in the unit square, from points of (x, value, low, high)."""
    points = np.array([point for curve in curves.values() for point in curve])
    left, right, bottom = points[:, 0].min(), points[:, 0].max(), points[:, 2].min()
    top = points[:, 3].max() if top is None else top
    bottom -= (top - bottom) / 20 + 1e-9
    bottom = max(bottom, 0) if top == 100 else bottom

    def placed(curve: Sequence[Sequence[float]], part: int) -> list[tuple[float, float]]:
        return [
            ((p[0] - left) / (right - left or 1), (p[part] - bottom) / (top - bottom))
            for p in curve
        ]

    return {
        "lines": [
            (name, placed(c, 1), placed(c, 2) + placed(c[::-1], 3)) for name, c in curves.items()
        ],
        "across": [((each - left) / (right - left or 1), each) for each in _ticks(left, right)],
        "up": [((each - bottom) / (top - bottom), each) for each in _ticks(bottom, top)],
    }


def survival(rows: Sequence[Row]) -> dict[str, Any]:
    """Return the chart, and each group's row at up to six times."""
    groups: dict[str, dict[float, Row]] = {row.get("group", "All"): {} for row in rows}
    for row in (each for each in rows if each["estimate"] is not None):
        groups[row.get("group", "All")][row["time"]] = row
    times = sorted({time for own in groups.values() for time in own})
    curves = {
        name: [
            (0, 100, 100, 100),
            *((t, *np.multiply(ends_of(r) or 0, 100)) for t, r in own.items()),
        ]
        for name, own in groups.items()
        if own
    }
    every = -(-len(times) // 6) or 1
    return {
        "chart": curves and chart(curves, 100),
        "groups": groups,
        "times": times[every - 1 :: every],
    }

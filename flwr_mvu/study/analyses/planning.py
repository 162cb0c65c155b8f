"""The width to expect of each interval, by rehearsing a study's analyses on a made-up table."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flwr_mvu.study.analyses.interface import AnalysisResult
from flwr_mvu.study.analyses.rehearsal import Rehearsal, drawn, noise_of
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.queries.regression import POISSON
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.study import Study, study_settings

Key = tuple[str, str | None, float | None]
"""A row's term, group and time."""
_RUNS, _MOST_DRAWN = 11, 20_000
_NEXT_TO_NONE = 1e-3


@dataclass(frozen=True)
class Scenario:
    config: Mapping[str, Any]
    columns: Mapping[str, np.ndarray]
    owners: np.ndarray
    """Each row's person in the made-up table."""
    persons: float
    """In the study."""
    sites: int
    epsilon: float

    def widths(
        self, analysis: Analysis, private: bool = True, runs: int = _RUNS
    ) -> dict[Key, float]:
        """Return the median width of each interval. It is infinite if most runs give none."""
        config, random = {**self.config, "mvu-epsilon": self.epsilon}, np.random.default_rng(0)
        plan, found = (
            Study.from_config(config).plan(study_settings(config)),
            list[dict[Key, float]](),
        )
        noise = noise_of(plan, self.sites) if private else lambda _: _NEXT_TO_NONE
        for _ in range(runs):
            rows, owners = drawn(
                self.owners, count := min(round(self.persons), _MOST_DRAWN), random
            )
            columns = {name: values[rows] for name, values in self.columns.items()}
            ask = Rehearsal(noise, columns, owners, random, self.persons / count)
            run_analysis(ask, outcome := AnalysisResult(analysis))
            found.append(
                {(r["term"], r.get("group"), r.get("time")): _width(r) for r in outcome.rows}
            )
        keys = found[int(np.argmax([*map(len, found)]))]
        return {key: float(np.median([each.get(key, math.inf) for each in found])) for key in keys}

    def needed(self, analysis: Analysis, key: Key, width: float) -> dict[str, float | None]:
        """Return the epsilon, or else the persons, with which an interval has this width."""

        def least(low: float, high: float, changed: Callable[[float], "Scenario"]) -> float | None:
            def is_enough(value: float) -> bool:
                return changed(value).widths(analysis, runs=5).get(key, math.inf) <= width

            if not is_enough(high):
                return None
            while high > 1.1 * low:
                middle = math.sqrt(low * high)
                low, high = (low, middle) if is_enough(middle) else (middle, high)
            return float(f"{high:.2g}")

        return {
            "epsilon": least(0.05, 100, lambda each: replace(self, epsilon=each)),
            "persons": least(50, 1e7, lambda each: replace(self, persons=each)),
        }


def _width(row: Mapping[str, Any]) -> float:
    return math.inf if row["estimate"] is None else row["high"] - row["low"]


def made_up_columns(study: Study, expected: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Return columns that are unrelated. `expected` is by their names.

    It has the share of a column's last category, the mean of a count, or a number's deviation.
    Otherwise categories are equally common, a count's mean is 1, and bounds span six deviations.
    """
    random, size, columns = np.random.default_rng(0), _MOST_DRAWN, {}
    outcomes = {
        f.variable.column: (a.kind, f) for a in study.analyses for f in a.formula.outcome[-1:]
    }
    for column in study.columns:
        kind, factor = outcomes.get(column.name, ("", None))
        given, levels = expected.get(column.name), len(column.values)
        if levels or (factor and factor.is_binary):
            last = 1 / (levels := levels or 2) if given is None else min(given, 1)
            values = np.where(
                random.random(size) < last, levels - 1, random.integers(levels - 1, size=size)
            )
        elif kind == POISSON:
            values = random.poisson(given or 1, size)
        else:
            deviation = given or (column.high - column.low) / 6
            values = random.normal((column.low + column.high) / 2, deviation, size)
        columns[column.name] = values.astype(float)
    return columns


def pooled_fit(
    analysis: Analysis, columns: Mapping[str, np.ndarray], owners: np.ndarray
) -> AnalysisResult:
    """Return the analysis without privacy."""
    ask = Rehearsal(lambda _: _NEXT_TO_NONE, columns, owners, np.random.default_rng(0))
    run_analysis(ask, outcome := AnalysisResult(analysis))
    return outcome

"""What to expect of each interval and fit, by rehearsing a study's analyses on a made-up table."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.accounting.search import least_enough
from flwr_mvu.study.analyses.interface import AnalysisResult, ResultRow
from flwr_mvu.study.analyses.rehearsal import Rehearsal, bootstrap_persons, noise_of
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.queries.regression import POISSON
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.study import Study, study_settings

_RUNS = 11
_RUNS_IN_A_SEARCH = 5
_OFTEN = 0.25
_MAX_PERSONS_DRAWN = 20_000
"""In a larger study, each of this many stands for several."""
_NEGLIGIBLE_NOISE = 1e-3
_EPSILONS_SEARCHED = (0.05, 100)
_PERSONS_SEARCHED = (50, 1e7)


class RowKey(NamedTuple):
    """What tells a row of results from the others of its analysis."""

    term: str
    group: str | None
    time: float | None


class Verdict(NamedTuple):
    """What becomes of a regression in its rehearsals."""

    printed: float
    """The share of them in which the fit is printed."""
    withheld: str | None
    """What a typical one of the others says in its place."""
    needs: dict[str, float | None] | None
    """The "persons", or instead the "epsilon", that it names."""
    left_out: dict[str, str]
    """The terms that many of the printed fits are without, and their notes."""


@dataclass(frozen=True)
class Scenario:
    """A study as it is planned, and a made-up table that is like its data.

    Attributes
    ----------
    config
        The study's run config.
    columns, person_of_row
        The made-up table, and each row's person as a number from 0.
    persons, sites, epsilon
        Those of the study.
    """

    config: Mapping[str, Any]
    columns: Mapping[str, np.ndarray]
    person_of_row: np.ndarray
    persons: float
    sites: int
    epsilon: float
    _rehearsed: dict[Any, list[AnalysisResult]] = field(default_factory=dict, init=False)

    def widths(
        self, analysis: Analysis, *, private: bool = True, runs: int = _RUNS
    ) -> dict[RowKey, float]:
        """Return the median width of each interval. It is infinite if most runs give none."""
        by_run = [_widths(result) for result in self._results(analysis, private, runs)]
        return {
            key: float(np.median([widths.get(key, math.inf) for widths in by_run]))
            for key in max(by_run, key=len)  # Curves have other times in each run.
        }

    def verdict(self, analysis: Analysis) -> Verdict:
        """Return whether a regression will be printed, by the rule that the study itself uses."""
        results = self._results(analysis, private=True, runs=_RUNS)
        printed = [result for result in results if "withheld" not in result.facts]
        withheld = [result.facts for result in results if "withheld" in result.facts]
        withheld.sort(key=lambda facts: facts["needs"]["persons"] or math.inf)
        typical = withheld[len(withheld) // 2] if withheld else {}

        rows = [row for result in printed for row in result.rows if "note" in row]
        times = Counter(row["term"] for row in rows)
        often = _OFTEN * len(printed)
        left_out = {row["term"]: row["note"] for row in rows if times[row["term"]] >= often}
        share = len(printed) / len(results)
        return Verdict(share, typical.get("withheld"), typical.get("needs"), left_out)

    def needed(self, analysis: Analysis, key: RowKey, width: float) -> dict[str, float | None]:
        """Return the "epsilon", or instead the "persons", that give an interval this width.

        Either is None if no amount of it is enough.
        """

        def is_enough(**change: Any) -> bool:
            widths = replace(self, **change).widths(analysis, runs=_RUNS_IN_A_SEARCH)
            return widths.get(key, math.inf) <= width

        return {
            "epsilon": _least(lambda epsilon: is_enough(epsilon=epsilon), *_EPSILONS_SEARCHED),
            "persons": _least(lambda persons: is_enough(persons=persons), *_PERSONS_SEARCHED),
        }

    def _results(self, analysis: Analysis, private: bool, runs: int) -> list[AnalysisResult]:
        """Return the results of so many rehearsals, which are made once."""
        key = (analysis.name, private, runs)
        if key not in self._rehearsed:
            config = {**self.config, "mvu-epsilon": self.epsilon}
            settings = study_settings(config)
            plan = Study.from_config(config).plan(settings)
            noise = noise_of(plan, self.sites) if private else _without_privacy
            random = np.random.default_rng(0)
            results = [AnalysisResult(analysis) for _ in range(runs)]
            for result in results:
                run_analysis(self._rehearsal(noise, random), result, settings)
            self._rehearsed[key] = results
        return self._rehearsed[key]

    def _rehearsal(self, noise: Callable[[str], float], random: np.random.Generator) -> Rehearsal:
        count = min(round(self.persons), _MAX_PERSONS_DRAWN)
        rows, persons = bootstrap_persons(self.person_of_row, count, random)
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Rehearsal(noise, columns, persons, random, copies=self.persons / count)


def made_up_columns(study: Study, expected: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Return independent columns for a study, with a row for each person.

    `expected` has, by a column's name, the share of its event or last category, the mean of a
    count, or a number's standard deviation. Otherwise categories are equally common, a count's mean
    is 1, and the bounds span six standard deviations.
    """
    outcomes = {
        analysis.formula.outcome[-1].variable.column: analysis
        for analysis in study.analyses
        if analysis.formula.outcome
    }
    random = np.random.default_rng(0)
    size = _MAX_PERSONS_DRAWN
    columns = {}
    for column in study.columns:
        given = expected.get(column.name)
        analysis = outcomes.get(column.name)
        if column.values or (analysis and analysis.formula.outcome[-1].is_binary):
            cause = analysis.formula.outcome[-1].variable.cause if analysis else None
            *others, last = _categories(column, cause)
            share_of_the_last = 1 / (len(others) + 1) if given is None else min(given, 1)
            is_last = random.random(size) < share_of_the_last
            values = np.where(is_last, last, random.choice(others, size))
        elif analysis and analysis.kind == POISSON:
            values = random.poisson(given or 1, size)
        else:
            deviation = given or (column.high - column.low) / 6
            values = random.normal((column.low + column.high) / 2, deviation, size)
        columns[column.name] = values.astype(float)
    return columns


def pooled_fit(
    analysis: Analysis, columns: Mapping[str, np.ndarray], persons: np.ndarray
) -> AnalysisResult:
    """Return the analysis of a table without privacy. `persons` has a number for each row."""
    result = AnalysisResult(analysis)
    run_analysis(Rehearsal(_without_privacy, columns, persons, np.random.default_rng(0)), result)
    return result


def _categories(column: DeclaredColumn, cause: Condition | None) -> list[float]:
    """Return the values that a made-up column has. If it names a cause, the last is the event."""
    values = np.arange(float(len(column.values) or 2))
    if not cause:
        return list(values)
    if not column.values:
        named = [part.value for part in (cause, *cause.parts) if part.column]
        values = np.unique([column.low, column.high, *named])
    is_event = cause.indicator(values) == 1
    if is_event.all() or not is_event.any():
        return [values[0], values[-1]]
    return [*values[~is_event], values[is_event][-1]]


def _without_privacy(share: str) -> float:
    """Return a noise that changes no figure. The analyses divide by it, so it is not zero."""
    return _NEGLIGIBLE_NOISE


def _widths(result: AnalysisResult) -> dict[RowKey, float]:
    rows = result.rows
    return {RowKey(row["term"], row.get("group"), row.get("time")): _width(row) for row in rows}


def _width(row: ResultRow) -> float:
    return math.inf if row["estimate"] is None else row["high"] - row["low"]


def _least(is_enough: Callable[[float], bool], low: float, high: float) -> float | None:
    """Return the least value that is enough, to within 10% and in two digits."""
    least = least_enough(is_enough, low, high, within=1.1)
    return None if least is None else float(f"{least:.2g}")

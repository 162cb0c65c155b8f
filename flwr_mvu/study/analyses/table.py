"""The baseline table. Each person counts once, as their rows share a weight of one.

Counts, percentages and `quartiles` come from histograms by group, and means and deviations from
`moments`. The counts add up to their group's size, and the groups to all persons. A count's
interval covers the noise. Every other also covers the sampling of persons.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import (
    DEVIATIONS,
    Estimate,
    NoisySum,
    NoisyValue,
    total,
)
from flwr_mvu.study.analyses import counts
from flwr_mvu.study.analyses.interface import (
    NOBODY,
    AnalysisResult,
    Ask,
    ResultRow,
    answer_in_stage,
    result_row,
)
from flwr_mvu.study.analyses.moments import (
    Moments,
    Tail,
    mean_and_deviation,
    misses_many,
    tails_of,
    widened,
    working_range,
)
from flwr_mvu.study.analyses.quartiles import QUARTILES, quantile_edges, quartiles
from flwr_mvu.study.analyses.ranges import Marginal, find_ranges
from flwr_mvu.study.queries.histograms import INCLUDED, Axis, Histograms
from flwr_mvu.study.questions import MOMENTS_WEIGHT, table_query
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import Factor
from flwr_mvu.study.settings.kinds import RESULT
from flwr_mvu.wording import counted

_WEIGHT_OF_A_NUMBER = MOMENTS_WEIGHT + 1
_WIDEST_PROPORTION = 0.8
"""A percentage is withheld if its interval covers more of the scale than this."""


class _Block(NamedTuple):
    """One histogram of the question, and its part of the sum."""

    axis: Axis
    noisy: NoisySum

    def cells(self, groups: Iterable[int]) -> list[NoisyValue]:
        """Return the cells of the groups with these indices, added up."""
        _, size = self.axis.shape
        by_group = [self.noisy.part(index * size, size).cells() for index in groups]
        return [total(cell) for cell in zip(*by_group, strict=True)]


class _Column(NamedTuple):
    """The persons of one column of the printed table: a group, or all."""

    groups: list[int]
    """The indices of its groups. Those who have no group are the last one."""
    size: NoisyValue
    shown: int
    """The size as the table gives it."""


def make_table(ask: Ask, result: AnalysisResult) -> None:
    """Fill in the rows for all persons, which have no `group`, and then those of each group."""
    analysis = result.analysis
    factors = analysis.formula.factors
    group = analysis.formula.group
    terms = ["n", *(term for factor in factors for term in _terms(factor))]
    result.rows = [result_row(term) for term in terms]

    ranges = find_ranges(ask, result)
    weights = sum(1 if factor.levels else _WEIGHT_OF_A_NUMBER for factor in factors)
    noise = ranges.noise * math.sqrt(1 + weights)
    numbers = {factor: ranges.marginals[factor.variable] for factor in factors if not factor.levels}
    groups = len(group.levels) if group else 1
    ends = [working_range(marginal, ranges.persons, noise) for marginal in numbers.values()]
    edges = [
        quantile_edges(marginal, noise, groups, own_ends)
        for marginal, own_ends in zip(numbers.values(), ends, strict=True)
    ]
    query = table_query(analysis, ends, edges)
    answer = answer_in_stage(ask, analysis, RESULT, 0, query)
    sums = answer.estimate()
    assert isinstance(answer.query, Histograms)

    # The blocks come in the order of `table_query`.
    blocks = map(_Block, answer.query.axes, sums.axes)
    included = sums.persons.cell(INCLUDED)
    sizes = next(blocks).noisy.cells() if group else [included]
    parts: list[_Category | _Number] = []
    for factor in factors:
        if factor.levels:
            parts.append(_Category(factor, next(blocks)))
        else:
            moments = next(blocks)
            parts.append(_Number(factor, moments, next(blocks), numbers[factor]))

    by_group = _groups(sizes, included, parts)
    everybody = _everybody(by_group, included if group else None)
    result.facts["persons"] = counts.holding(everybody.shown, everybody.size.as_count())
    counts_by_part = [part.shown_counts(by_group) for part in parts]

    def rows_of(column: _Column) -> list[ResultRow]:
        rows = [result_row("n", counts.holding(column.shown, column.size.as_count()))]
        if not column.shown:
            return [rows[0] | {"note": NOBODY}, *(result_row(t, note=NOBODY) for t in terms[1:])]
        for part, shown in zip(parts, counts_by_part, strict=True):
            rows += part.rows(column, by_group, shown[column.groups].sum(axis=0))
        return rows

    result.rows = rows_of(everybody)
    if not group:
        return
    *with_a_group, ungrouped = by_group
    for level, column in zip(group.levels, with_a_group, strict=True):
        result.rows += [row | {"group": level} for row in rows_of(column)]
    if ungrouped.shown:
        persons = counted(ungrouped.shown, "person has", "persons have")
        result.cautions.append(f"About {persons} no {group.name}. They count only under All.")


def _groups(
    sizes: list[NoisyValue], included: NoisyValue, parts: "list[_Category | _Number]"
) -> list[_Column]:
    """Return each group with its size, which each category's histogram measures once more."""
    histograms = [part.histogram for part in parts if isinstance(part, _Category)]
    sizes = [
        counts.pooled([size, *(total(histogram.cells([index])) for histogram in histograms)])
        for index, size in enumerate(sizes)
    ]
    if len(sizes) == 1:
        return [_Column([0], sizes[0], counts.rounded(sizes[0]))]
    persons = counts.rounded(counts.pooled([included, total(sizes)]))
    is_occupied = counts.with_missing([[size] for size in sizes])
    shown = counts.apportioned(persons, sizes, is_occupied)
    return [_Column([index], size, shown[index]) for index, size in enumerate(sizes)]


def _everybody(by_group: list[_Column], included: NoisyValue | None) -> _Column:
    """Return the column of all persons. `included` is their count, if no group's size holds it."""
    size = total(column.size for column in by_group)
    if included is not None:
        size = counts.pooled([included, size])
    return _Column(list(range(len(by_group))), size, sum(column.shown for column in by_group))


def count_terms(analysis: Analysis) -> set[str]:
    """Return the terms of a table that are counts, and so have no error of sampling."""
    terms = {"n"}
    for factor in analysis.formula.factors:
        terms |= {f"{factor.name}[{level}]" for level in factor.levels}
        terms.add(f"missing({factor.name})")
    return terms


def _terms(factor: Factor) -> list[str]:
    """Return the names of a factor's rows, in their order."""
    if not factor.levels:
        return [f"{measure}({factor.name})" for measure in ("mean", "sd", *QUARTILES, "missing")]
    terms = []
    for level in factor.levels:
        terms += [f"{factor.name}[{level}]", f"percent({factor.name}[{level}])"]
    return [*terms, f"missing({factor.name})"]


def _proportion(part: NoisyValue, whole: NoisyValue) -> Estimate:
    """Return Fieller's interval for the noise, widened by Agresti and Coull's standard error."""
    proportion = part.over(whole)
    trials = max(whole.value, 0) + 4  # They add two successes and two failures.
    adjusted = (proportion * (trials - 4) + 2) / trials
    margin = DEVIATIONS * math.sqrt(adjusted * (1 - adjusted) / trials)
    return widened(proportion, margin).within(0, 1)


class _Category(NamedTuple):
    """A category's block of the sum."""

    factor: Factor
    histogram: _Block

    def shown_counts(self, by_group: list[_Column]) -> np.ndarray:
        """Return for each group the counts of the levels and the missing, which add up to it."""
        cells = [self.histogram.cells(column.groups) for column in by_group]
        of_shown_groups = [own for own, column in zip(cells, by_group, strict=True) if column.shown]
        is_occupied = counts.with_missing(list(zip(*(of_shown_groups or cells), strict=True)))
        return np.array(
            [
                counts.apportioned(column.shown, own, is_occupied)
                for own, column in zip(cells, by_group, strict=True)
            ]
        )

    def rows(self, column: _Column, by_group: list[_Column], shown: np.ndarray) -> list[ResultRow]:
        """Return each level's count and percentage, which is of those who have a value."""
        *levels, missing = self.histogram.cells(column.groups)
        *shown_levels, shown_missing = shown.tolist()
        present = total(levels)
        intervals: list[list[float] | None] = []
        for count, shown_count in zip(levels, shown_levels, strict=True):
            proportion = _proportion(count, present)
            percentage = None
            if sum(shown_levels) and proportion.high - proportion.low < _WIDEST_PROPORTION:
                in_percent = proportion.mapped(lambda value: 100 * value)
                percentage = counts.holding(100 * shown_count / sum(shown_levels), in_percent)
            intervals += [counts.holding(shown_count, count.as_count()), percentage]
        intervals.append(counts.holding(shown_missing, missing.as_count()))
        return [result_row(*row) for row in zip(_terms(self.factor), intervals, strict=True)]


class _Number(NamedTuple):
    """A number's two blocks of the sum, and its distribution as the ranges found it."""

    factor: Factor
    moments: _Block
    histogram: _Block
    marginal: Marginal

    def shown_counts(self, by_group: list[_Column]) -> np.ndarray:
        """Return for each group the count of the missing."""
        missing = [self._missing(column.groups) for column in by_group]
        pairs = list(zip(missing, by_group, strict=True))
        if not counts.stands_out(*(count for count, column in pairs if column.shown)):
            return np.zeros(len(by_group), int)
        return np.array([min(counts.rounded(count), column.shown) for count, column in pairs])

    def rows(self, column: _Column, by_group: list[_Column], shown: np.ndarray) -> list[ResultRow]:
        """Return the mean, the standard deviation, the quartiles and the missing of a column."""
        groups = column.groups
        if len(groups) > 1 and not by_group[-1].shown:  # All have a group, so the rest is noise.
            groups = groups[:-1]
        present = total(by_group[index].size for index in groups) - self._missing(groups)

        *terms, missing_term = _terms(self.factor)
        intervals: list[object] = [None] * len(terms)
        if present.value > max(2 * present.margin, 1.5):
            *cells, _ = self.histogram.cells(groups)
            intervals = [
                *self._mean_and_deviation(groups, present, by_group),
                *quartiles(np.array(self.histogram.axis.edges), cells, present.value),
            ]
        rows = [result_row(*row) for row in zip(terms, intervals, strict=True)]
        missing = counts.holding(int(shown), self._missing(column.groups).as_count())
        return [*rows, result_row(missing_term, missing)]

    def _mean_and_deviation(
        self, groups: list[int], present: NoisyValue, by_group: list[_Column]
    ) -> tuple[list[float] | None, list[float] | None]:
        """Return both, unless the working range has missed many of these persons, or of all."""
        tails = self._tails(groups)
        shown_groups = [index for index, column in enumerate(by_group) if column.shown]
        everybody = total(by_group[index].size for index in shown_groups)
        if misses_many(tails, present) or misses_many(self._tails(shown_groups), everybody):
            return None, None
        ends = self.moments.axis.edges
        sum_x, sum_complement, _ = self.moments.cells(groups)
        moments = Moments(present, sum_x, present - sum_complement, ends)
        return mean_and_deviation(moments, tails, self.marginal.sample)

    def _tails(self, groups: list[int]) -> tuple[Tail, Tail]:
        *cells, _ = self.histogram.cells(groups)
        ends = self.moments.axis.edges
        median = float(self.marginal.quantiles([0.5]).clip(ends[0], ends[-1])[0])
        return tails_of(ends, np.array(self.histogram.axis.edges), cells, median)

    def _missing(self, groups: list[int]) -> NoisyValue:
        """Return the count of the missing, which both blocks have in their last cell."""
        return counts.pooled([block.cells(groups)[-1] for block in (self.moments, self.histogram)])

"""The baseline table. Each person counts once, as their rows share a weight of one.

Counts, percentages and quartiles come from histograms by group. Means and standard deviations come
from values that are winsorised to a working range, with an allowance for what that cuts off. A
count's interval covers the noise. Every other also covers the sampling of persons.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import (
    DEVIATIONS,
    Estimate,
    NoisySum,
    NoisyValue,
    total,
    with_interval,
)
from flwr_mvu.study.analyses.interface import (
    NOBODY,
    AnalysisResult,
    Ask,
    ResultRow,
    ask_in_stage,
    result_row,
)
from flwr_mvu.study.analyses.ranges import HALF_A_PERSON, Marginal, find_ranges
from flwr_mvu.study.analyses.tails import LogNormalTail
from flwr_mvu.study.queries.histograms import INCLUDED, Axis
from flwr_mvu.study.questions import MAX_QUANTILES, MOMENTS_WEIGHT, table_query
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import Factor
from flwr_mvu.study.settings.kinds import RESULT

QUARTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}
_WEIGHT_OF_A_NUMBER = MOMENTS_WEIGHT + 1
_MIN_CELLS = 8
_WIDEST_PROPORTION = 0.8
"""A percentage is withheld if its interval covers more of the scale than this."""
_AT_THE_ENDS = 0.5
"""A mean square above this, on the working range's scale of -1 to 1, shows values at its ends."""
_BIAS_IN_ERRORS = 1.5
"""The cautious estimate of what winsorising cuts off is taken to be this many standard errors."""
_MAX_KURTOSIS = 100


class _Block(NamedTuple):
    """One histogram of the question, and its part of the sum."""

    axis: Axis
    noisy: NoisySum

    def cells(self, group: int | None) -> list[NoisyValue]:
        """Return the cells of the group with this index, or for None those of all added up."""
        groups, size = self.axis.shape
        chosen = range(groups) if group is None else [group]
        by_group = [self.noisy.part(index * size, size).cells() for index in chosen]
        return [total(cell) for cell in zip(*by_group, strict=True)]


class _WorkingRange(NamedTuple):
    """The range to which a number is winsorised, and what that may cut off."""

    ends: tuple[float, float]
    lost_sum: float
    lost_squares: float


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
    working = {factor: _working_range(marginal, noise) for factor, marginal in numbers.items()}
    groups = len(group.levels) if group else 1
    edges = [_quantile_edges(marginal, noise, groups) for marginal in numbers.values()]
    query = table_query(analysis, [each.ends for each in working.values()], edges)
    sums = ask_in_stage(ask, analysis, RESULT, 0, query)

    # The blocks come in the order of `table_query`.
    blocks = map(_Block, query.axes, sums.axes)
    group_sizes = next(blocks).noisy.cells() if group else []
    moments = {}
    histograms = {}
    for factor in factors:
        if not factor.levels:
            moments[factor] = next(blocks)
        histograms[factor] = next(blocks)

    def rows_of(index: int | None, size: NoisyValue) -> list[ResultRow]:
        count = result_row("n", with_interval(size.as_count()))
        if size.value <= max(size.margin, HALF_A_PERSON):
            return [count | {"note": NOBODY}, *(result_row(t, note=NOBODY) for t in terms[1:])]
        rows = [count]
        for factor in factors:
            if factor.levels:
                rows += _category_rows(factor, histograms[factor].cells(index))
            else:
                number = _Number(factor, moments[factor], histograms[factor], working[factor])
                rows += number.rows(index, size, ranges.persons)
        return rows

    result.rows = rows_of(None, sums.persons.cell(INCLUDED))
    if not group:
        return
    for index, level in enumerate(group.levels):
        result.rows += [row | {"group": level} for row in rows_of(index, group_sizes[index])]
    ungrouped = group_sizes[-1]
    if ungrouped.value > 2 * ungrouped.margin + HALF_A_PERSON:
        result.cautions.append(
            f"About {ungrouped.value:,.0f} persons have no {group.name}. They count only under All."
        )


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


def _working_range(marginal: Marginal, noise: float) -> _WorkingRange:
    """Choose each end from the tail on its side of the median, to balance bias against noise."""
    median = float(marginal.quantiles([0.5])[0])
    edges = marginal.edges
    typical_distance = max(np.abs(marginal.sample - median).mean(), 1e-9 * np.ptp(edges))
    distances = typical_distance * 2.0 ** np.arange(-3, 12)
    cumulative = np.append(0, marginal.counts.cumsum())

    ends = []
    lost_sum = 0.0
    lost_squares = 0.0
    for side, bound, below_the_bound in ((-1, edges[0], 0), (1, edges[-1], cumulative[-1])):
        below = np.interp(median + side * distances, edges, cumulative)
        counts = side * np.diff(below, append=below_the_bound)
        tail = LogNormalTail(distances, counts, deviation=1.5 * marginal.noise)
        to_the_bound = abs(bound - median)
        to_the_end = min(max(tail.best_bound(noise / 4), 4 * typical_distance), to_the_bound)
        ends.append(float(median + side * to_the_end if to_the_end < to_the_bound else bound))
        lost_sum += tail.cautious_excess(to_the_end) - tail.cautious_excess(to_the_bound)
        lost_squares += tail.sum_of_squares(to_the_bound) - tail.sum_of_squares(to_the_end)
    return _WorkingRange((ends[0], ends[1]), lost_sum, lost_squares)


def _quantile_edges(marginal: Marginal, noise: float, groups: int) -> tuple[float, ...]:
    """Return edges with equally many persons between them, and more cells as the noise falls."""
    signal_to_noise = marginal.counts.sum().clip(1) / groups / noise
    count = int(np.clip(2 * signal_to_noise**0.55, _MIN_CELLS, MAX_QUANTILES))
    inner = marginal.quantiles((np.arange(count) + 0.5) / count)
    return tuple(np.unique([marginal.edges[0], *inner, marginal.edges[-1]]).tolist())


def _widened(estimate: Estimate, standard_error: float) -> Estimate:
    """Add an independent error, such as that of sampling, to an interval for the noise."""
    below = math.hypot(estimate.low - estimate, DEVIATIONS * standard_error)
    above = math.hypot(estimate.high - estimate, DEVIATIONS * standard_error)
    return Estimate(estimate, estimate - below, estimate + above)


def _proportion(part: NoisyValue, whole: NoisyValue) -> Estimate:
    """Return Fieller's interval for the noise, widened by Agresti and Coull's standard error."""
    proportion = part.over(whole)
    trials = max(whole.value, 0) + 4  # They add two successes and two failures.
    adjusted = (proportion * (trials - 4) + 2) / trials
    return _widened(proportion, math.sqrt(adjusted * (1 - adjusted) / trials)).within(0, 1)


def _category_rows(factor: Factor, cells: list[NoisyValue]) -> list[ResultRow]:
    """Return each level's count and percentage, which is of those who have a value."""
    *levels, missing = cells
    present = total(levels)
    intervals: list[list[float] | None] = []
    for count in levels:
        proportion = _proportion(count, present)
        percentage = with_interval(proportion.mapped(lambda value: 100 * value))
        is_informative = proportion.high - proportion.low < _WIDEST_PROPORTION
        intervals += [with_interval(count.as_count()), percentage if is_informative else None]
    intervals.append(with_interval(missing.as_count()))
    return [result_row(*row) for row in zip(_terms(factor), intervals, strict=True)]


class _Number(NamedTuple):
    """A number's two blocks of the sum, and the range of its moments."""

    factor: Factor
    moments: _Block
    histogram: _Block
    working_range: _WorkingRange

    def rows(self, group: int | None, size: NoisyValue, all_persons: float) -> list[ResultRow]:
        """Return the mean, the standard deviation, the quartiles and the missing of a group."""
        sum_x, sum_complement, missing_in_moments = self.moments.cells(group)
        *cells, missing_in_histogram = self.histogram.cells(group)
        # Both blocks count the missing, so they are averaged by their weights.
        weighted = missing_in_moments * MOMENTS_WEIGHT + missing_in_histogram
        missing = weighted * (1 / _WEIGHT_OF_A_NUMBER)
        present = size - missing

        *terms, missing_term = _terms(self.factor)
        intervals: list[object] = [None] * len(terms)
        if present.value > max(2 * present.margin, 1.5):
            sum_squares = present - sum_complement
            intervals = [
                *self._mean_and_deviation(sum_x, sum_squares, present, all_persons),
                *_quartiles(np.array(self.histogram.axis.edges), cells, present.value),
            ]
        rows = [result_row(*row) for row in zip(terms, intervals, strict=True)]
        return [*rows, result_row(missing_term, with_interval(missing.as_count()))]

    def _mean_and_deviation(
        self, sum_x: NoisyValue, sum_squares: NoisyValue, count: NoisyValue, all_persons: float
    ) -> tuple[list[float] | None, list[float] | None]:
        """Return both from the sums of x and x^2, where x is -1 to 1 over the working range."""
        low, high = self.moments.axis.edges
        half_range = (high - low) / 2
        mean_x = sum_x.over(count, -1, 1)
        centred_squares = sum_squares - sum_x * (2 * mean_x) + count * mean_x**2
        variance = centred_squares.over(count).mapped(lambda value: value * half_range**2)

        # A small group may lie where few others do: at an end of the range, and beyond it.
        declared = self.histogram.axis.edges
        is_winsorised = high != declared[-1] if mean_x > 0 else low != declared[0]
        if is_winsorised and mean_x**2 + variance.low / half_range**2 > _AT_THE_ENDS:
            return None, None

        mean = mean_x.mapped(lambda value: low + half_range * (value + 1))
        sampling = math.sqrt(max(variance, (variance.low + variance.high) / 2) / count.value)
        bias = self.working_range.lost_sum / all_persons
        mean = _widened(mean, math.hypot(sampling, bias / _BIAS_IN_ERRORS))

        # The fourth moment is not asked for. This guess grows with the room that the range leaves.
        farthest = half_range * (1 + abs(mean_x))
        kurtosis = min(farthest**2 / max(variance, 1e-300) / 4 + 2, _MAX_KURTOSIS)
        sampling = variance * math.sqrt(kurtosis / count.value)
        bias = self.working_range.lost_squares / all_persons
        variance = _widened(variance, math.hypot(sampling, bias / _BIAS_IN_ERRORS))
        deviation = with_interval(variance.mapped(math.sqrt)) if variance.low > 0 else None
        return with_interval(mean), deviation


def _quartiles(
    edges: np.ndarray, cells: list[NoisyValue], count: float
) -> Iterator[tuple[float, float, float] | None]:
    """Yield each quartile, by inverting a confidence band for the distribution function.

    An interval ends at edges, so it holds however the values lie within a cell.
    """
    persons = max(total(cells).value, 1)
    distribution = np.cumsum([cell.value for cell in cells]) / persons
    cells_below = np.arange(1, len(cells) + 1)
    cells_above = len(cells) - cells_below
    cell_margin = cells[0].margin / persons
    for p in QUARTILES.values():
        noise = cell_margin * np.sqrt(cells_below * (1 - p) ** 2 + cells_above * p**2)
        margins = np.hypot(noise, DEVIATIONS * math.sqrt(p * (1 - p) / count))
        low = edges[1:][distribution + margins < p].max(initial=edges[0])
        high = edges[1:][distribution - margins > p].min(initial=edges[-1])
        value = float(np.interp(p, np.sort([0, *distribution]), edges))
        is_informative = low < high and (low, high) != (edges[0], edges[-1])
        yield (np.clip(value, low, high), low, high) if is_informative else None

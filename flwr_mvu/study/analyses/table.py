"""The baseline table. Each person counts once: their rows share a weight of one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS, Estimate, Noisy, NoisySum, total, with_interval
from flwr_mvu.study.analyses.interface import NOBODY, AnalysisResult, Ask, asked, row
from flwr_mvu.study.analyses.marginals import Marginal, find_ranges
from flwr_mvu.study.analyses.tails import Tail
from flwr_mvu.study.queries.histograms import Axis
from flwr_mvu.study.queries.questions import MAX_QUANTILES, table_query
from flwr_mvu.study.settings.analysis import RESULT
from flwr_mvu.study.settings.formulas import Factor

QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}
_AT_THE_ENDS = 0.5
_Rows = Iterator[dict[str, Any]]


def describe(ask: Ask, outcome: AnalysisResult) -> None:
    """A row without a group is for all persons."""
    analysis, group = outcome.analysis, outcome.analysis.formula.group
    factors = analysis.formula.factors
    outcome.rows = [row("n"), *(row(term) for factor in factors for term in _terms(factor))]
    ranges = find_ranges(ask, outcome)
    noise = ranges.noise * math.sqrt(1 + sum(1 if factor.levels else 2.5 for factor in factors))
    numbers = {factor: ranges.marginals[factor.variable] for factor in factors if not factor.levels}
    working_ranges, cuts = [], {}
    for factor, found in numbers.items():
        ends, cuts[factor] = _working_range(found, noise)
        working_ranges.append(ends)
    edges = [_cells(found, noise, len(group.levels) if group else 1) for found in numbers.values()]
    query = table_query(analysis, working_ranges, edges)
    counts = asked(ask, analysis, RESULT, 0, query)
    parts = iter(zip(query.axes, counts.axes, strict=True))
    sizes = next(parts)[1].cells() if group else []
    blocks = {factor: [next(parts) for _ in range(1 if factor.levels else 2)] for factor in factors}
    groups = [(None, counts.persons.cell(2)), *zip(range(len(sizes) - 1), sizes, strict=False)]
    outcome.rows = []
    for place, size in groups:
        rows = [row("n", with_interval(size.as_count()))]
        for factor, own in blocks.items():
            lines = [_line(*each, place) for each in own]
            if factor.levels:
                rows += _of_a_category(factor, lines[0])
            else:
                rows += _of_a_number(
                    factor, [axis for axis, _ in own], lines, size, cuts[factor] / ranges.persons
                )
        if size.value <= max(size.margin, 0.5):
            rows = [
                rows[0] | {"note": NOBODY},
                *(row(each["term"], None, NOBODY) for each in rows[1:]),
            ]
        outcome.rows += [
            each | ({} if place is None or not group else {"group": group.levels[place]})
            for each in rows
        ]
    if group and sizes[-1].value > 2 * sizes[-1].margin + 0.5:
        outcome.cautions.append(
            f"About {sizes[-1].value:,.0f} persons have no {group.name}. They count only under All."
        )


def _terms(factor: Factor) -> list[str]:
    if factor.levels:
        names = [f"{factor.name}[{level}]" for level in factor.levels]
        return [
            *(t for name in names for t in (name, f"percent({name})")),
            f"missing({factor.name})",
        ]
    return [f"{each}({factor.name})" for each in ("mean", "sd", *QUANTILES, "missing")]


def _working_range(found: Marginal, noise: float) -> tuple[tuple[float, float], np.ndarray]:
    """Return the range that values are held to, and what it may cut off sums and squares."""
    middle, ends, cut = float(found.quantiles([0.5])[0]), [], np.zeros(2)
    below = np.append(0, found.raw.cumsum())
    usual = max(np.abs(found.evenly - middle).mean(), 1e-9 * np.ptp(found.edges))
    distances = usual * 2.0 ** np.arange(-3, 12)
    for side, bound in ((-1, found.edges[0]), (1, found.edges[-1])):
        counts = side * np.diff(
            np.interp(middle + side * distances, found.edges, below), append=below[-1] * (side > 0)
        )
        tail, room = Tail(distances, counts, 1.5 * found.noise), abs(bound - middle)
        reach = min(max(tail.best_bound(noise / 4), 4 * usual), room)
        ends.append(middle + side * reach if reach < room else bound)
        cut += (
            tail.most_excess(reach) - tail.most_excess(room),
            tail.squares(room) - tail.squares(reach),
        )
    return (float(ends[0]), float(ends[1])), cut


def _cells(found: Marginal, noise: float, groups: int) -> tuple[float, ...]:
    """Return edges with equally many persons between them, and more cells as the noise falls."""
    count = int(np.clip(2 * (found.raw.sum().clip(1) / groups / noise) ** 0.55, 8, MAX_QUANTILES))
    inner = found.quantiles((np.arange(count) + 0.5) / count)
    return tuple(np.unique([found.edges[0], *inner, found.edges[-1]]).tolist())


def _line(axis: Axis, noisy: NoisySum, group: int | None) -> list[Noisy]:
    """Return the cells of one group, or those of all added up."""
    groups, size = axis.shape
    lines = [noisy.part(n * size, size).cells() for n in range(groups) if group in (None, n)]
    return [*map(total, zip(*lines, strict=True))]


def _widened(
    found: Estimate, error: float, low: float = -math.inf, high: float = math.inf
) -> Estimate:
    """Add an independent error, such as that of sampling, to an interval for the noise."""
    below, above = (math.hypot(end - found, DEVIATIONS * error) for end in (found.low, found.high))
    return Estimate(found, found - below, found + above).within(low, high)


def _share(part: Noisy, whole: Noisy) -> Estimate:
    found, count = part.over(whole), max(whole.value, 0) + 4
    smoothed = (found * (count - 4) + 2) / count  # Agresti and Coull's.
    return _widened(found, math.sqrt(smoothed * (1 - smoothed) / count), 0, 1)


def _of_a_category(factor: Factor, line: list[Noisy]) -> _Rows:
    """A percentage is of those who have a value."""
    (*cells, missing), terms = line, iter(_terms(factor))
    for cell in cells:
        share = _share(cell, total(cells))
        yield row(next(terms), with_interval(cell.as_count()))
        yield row(
            next(terms),
            with_interval(share.mapped(lambda x: 100 * x))
            if share.high - share.low < 0.8
            else None,
        )
    yield row(next(terms), with_interval(missing.as_count()))


def _of_a_number(
    factor: Factor, axes: list[Axis], lines: list[list[Noisy]], size: Noisy, cut: np.ndarray
) -> _Rows:
    (first, complement, lacking), (*cells, also_lacking), terms = *lines, iter(_terms(factor))
    missing = (lacking * 1.5 + also_lacking) * 0.4
    present, (low, high) = size - missing, axes[0].edges
    if present.value <= max(2 * present.margin, 1.5):
        yield from (row(term) for term in _terms(factor)[:-1])
        yield row(_terms(factor)[-1], with_interval(missing.as_count()))
        return
    half, x = (high - low) / 2, first.over(present, -1, 1)
    squares = (
        (present - complement - first * (2 * x) + present * x**2)
        .over(present)
        .mapped(lambda v: v * half**2)
    )
    by_chance = math.sqrt(max(squares, (squares.low + squares.high) / 2) / present.value)
    mean = _widened(x.mapped(lambda v: low + half * (v + 1)), math.hypot(by_chance, cut[0] / 1.5))
    # A small group may lie where few others do, at an end of the range and beyond it.
    end, bound = (high, axes[1].edges[-1]) if x > 0 else (low, axes[1].edges[0])
    is_cut_off = end != bound and x**2 + squares.low / half**2 > _AT_THE_ENDS
    yield row(next(terms), None if is_cut_off else with_interval(mean))
    # The fourth moment is not asked for. This guess grows with the range that it has room in.
    kurtosis = min((half * (1 + abs(x))) ** 2 / max(squares, 1e-300) / 4 + 2, 100)
    variance = _widened(
        squares, math.hypot(squares * math.sqrt(kurtosis / present.value), cut[1] / 1.5), 0
    )
    yield row(
        next(terms),
        with_interval(variance.mapped(math.sqrt)) if variance.low > 0 and not is_cut_off else None,
    )
    edges, everybody = np.array(axes[1].edges), total(cells)
    sums = np.cumsum([cell.value for cell in cells]) / max(everybody.value, 1)
    places, deviation = np.arange(1, len(cells) + 1), cells[0].margin / max(everybody.value, 1)
    for share in QUANTILES.values():
        noise = deviation * np.sqrt(places * (1 - share) ** 2 + (len(cells) - places) * share**2)
        margins = np.hypot(noise, DEVIATIONS * math.sqrt(share * (1 - share) / present.value))
        # The interval ends at edges, so it holds however the values lie within a cell.
        least = edges[1:][sums + margins < share].max(initial=edges[0])
        most = edges[1:][sums - margins > share].min(initial=edges[-1])
        value = float(np.interp(share, np.sort([0, *sums]), edges))
        is_known = (least, most) != (edges[0], edges[-1]) and least < most
        yield row(next(terms), (np.clip(value, least, most), least, most) if is_known else None)
    yield row(next(terms), with_interval(missing.as_count()))

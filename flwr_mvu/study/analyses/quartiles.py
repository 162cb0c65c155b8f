"""A number's quartiles in a table: the edges of their histogram, and the estimates from it."""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS, NoisyValue, total
from flwr_mvu.study.analyses.ranges import Marginal
from flwr_mvu.study.questions import MAX_QUANTILES

QUARTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}
_MIN_CELLS = 8
_LEAST_HEAP = 0.02
"""A heap is a value that at least this share of the persons have."""
_CLIFF = 10
"""A heap's cell is this many times as dense as the one beside it."""


def quantile_edges(
    marginal: Marginal, noise: float, groups: int, ends: tuple[float, float]
) -> tuple[float, ...]:
    """Return edges with equally many persons between them, and more cells as the noise falls.

    A heap also keeps the edges around it, or it would share a cell with the gap beside it. The
    `ends` of the moments' range are edges too, so that those beyond them are counted.
    """
    signal_to_noise = marginal.counts.sum().clip(1) / groups / noise
    count = int(np.clip(2 * signal_to_noise**0.55, _MIN_CELLS, MAX_QUANTILES))

    shares = marginal.proportions
    densities = np.pad(shares / np.diff(marginal.edges).clip(1e-200), 1)
    is_large = shares > max(_LEAST_HEAP, 0.5 / count)
    rises = is_large & (densities[1:-1] > _CLIFF * densities[:-2])
    falls = is_large & (densities[1:-1] > _CLIFF * densities[2:])
    kept = [*ends, *marginal.edges[:-1][rises], *marginal.edges[1:][falls]]

    count = min(count, MAX_QUANTILES - len(kept))
    inner = marginal.quantiles((np.arange(count) + 0.5) / count)
    return tuple(np.unique([marginal.edges[0], *inner, *kept, marginal.edges[-1]]).tolist())


def quartiles(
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
        value = _quantile(p, np.sort([0, *distribution]), edges)
        is_informative = low < high and (low, high) != (edges[0], edges[-1])
        yield (np.clip(value, low, high), low, high) if is_informative else None


def _quantile(p: float, distribution: np.ndarray, edges: np.ndarray) -> float:
    """Interpolate within a cell, unless it has over twice its share, which shows a heap."""
    cells = len(edges) - 1
    cell = int(np.clip(np.searchsorted(distribution, p) - 1, 0, cells - 1))
    if distribution[cell + 1] - distribution[cell] > 2 / cells:
        return _roundest(float(edges[cell]), float(edges[cell + 1]), is_last=cell == cells - 1)
    return float(np.interp(p, distribution, edges))


def _roundest(low: float, high: float, is_last: bool) -> float:
    """Return the number with the fewest digits in a cell. Only the last cell holds its high end."""
    middle = (low + high) / 2
    coarsest = -math.floor(math.log10(max(abs(low), abs(high)))) - 1
    for decimals in range(coarsest, coarsest + 17):
        for value in (round(middle, decimals), round(low, decimals)):
            if low <= value < high or (is_last and value == high):
                return value + 0.0  # It is never minus zero.
    return middle

"""Bounds over all real inputs of a channel that interpolates the rows of a table, by dithering.

This is "The cell bound for any table" in docs/proofs.md. Inputs are scaled to [-1, 1], and knots
cut that range into equal intervals. A cell is a rectangle of pairs of inputs between knots.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, REPLACE, ZERO_OUT
from flwr_mvu.accounting.bounds.divergence import grouped_divergences, used_letters
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.accounting.bounds.knapsack import relaxed_value

_MIN_INTERVALS = {ZERO_OUT: 2048, REPLACE: 256, ADD_REMOVE: 256}
"""Under zero-out one input is always 0, so finer knots take no more time."""
_GROUP_WIDTH = 0.01
"""Corners whose costs differ by less than this fraction are bounded together."""
_TINY_COST = 1e-300
"""Gives a cost of 0 a logarithm."""
_ROW_ERROR = 2.0**-49
"""Covers the relative rounding of two rows, which their difference magnifies."""
_LOG_ERROR = 1e-12
_ROUND_UP = 1 + 1e-9


class _Corners(NamedTuple):
    """Pairs of knots, sorted by the least cost of any cell that they touch, and grouped.

    Attributes
    ----------
    pairs, starts : ndarray
        The groups, as `grouped_divergences` takes them.
    costs : ndarray
        For each group, the least cost c in its cells.
    extents : ndarray
        For each group, how many knots from the centre its cells reach.
    """

    pairs: np.ndarray
    starts: np.ndarray
    costs: np.ndarray
    extents: np.ndarray


def interpolated_rdp(
    rows: np.ndarray, orders: np.ndarray, *, adjacency: str, coordinates: int, radius: float
) -> np.ndarray:
    """Return an upper bound on the Renyi divergence of a vector of letters, at each order.

    It holds in both directions for all adjacent vectors of real numbers, on the grid or off it.

    Parameters
    ----------
    rows : ndarray
        The letters' probabilities at evenly spaced inputs from -1 to 1.
    orders : ndarray
        Renyi orders above 1.
    adjacency : str
        Which pairs of vectors are compared.
    coordinates : int
        The number of letters.
    radius : float
        A bound on the L2 norm of each vector or, for "add-remove", of the difference of the two.
    """
    rows = used_letters(rows)
    table_intervals = len(rows) - 1
    parts = math.ceil(_MIN_INTERVALS[adjacency] / table_intervals)
    intervals = table_intervals * parts
    rows = _subdivided(rows, parts)
    corners = _corners(intervals, adjacency)
    cost_factors = _cost_factors(rows, _knots(intervals), adjacency)[corners.extents]  # K

    allowance = 2 * radius**2 if adjacency == REPLACE else radius**2  # B
    is_reachable = corners.costs <= allowance

    def bound(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        divergences = grouped_divergences(left, right, orders, corners.pairs, corners.starts)  # G
        costs = np.maximum(corners.costs, divergences / (orders[:, None] * cost_factors))  # w
        return relaxed_value(
            divergences[:, is_reachable], costs[:, is_reachable], allowance, coordinates
        )

    if adjacency == ZERO_OUT:
        row_at_zero = rows[None, len(rows) // 2]
        return np.maximum(bound(rows, row_at_zero), bound(row_at_zero, rows)) * _ROUND_UP
    return bound(rows, rows) * _ROUND_UP


def interpolated_letters(rows: np.ndarray, *, adjacency: str, radius: float) -> LetterWidths:
    """Return the tight accountant's bound on a vector of letters, of any length.

    V is (k' * Delta)^2 / 4, where k' is the steepest growth of a log-ratio's width anywhere in the
    range, and Delta the distance between adjacent vectors. M is also at most the square of the
    largest log-ratio between two rows. The arguments are those of `interpolated_rdp`.
    """
    rows = used_letters(rows)
    knots = np.linspace(-1, 1, len(rows))
    cost_factor = _cost_factors(rows, knots, ADD_REMOVE)[0]  # k'^2 / 8
    distance = radius * DISTANCES[adjacency]
    total = float(2 * cost_factor * distance**2) * _ROUND_UP
    largest_log_ratio = float(np.ptp(np.log(rows), axis=0).max()) + _LOG_ERROR
    return LetterWidths(total, largest=min(total, largest_log_ratio**2))


def _subdivided(rows: np.ndarray, parts: int) -> np.ndarray:
    """Return the rows at the knots: `parts` for each interval of the table, and one at 0."""
    steps = np.arange(parts)[:, None]
    mixtures = (rows[:-1, None] * (parts - steps) + rows[1:, None] * steps) / parts
    fine_rows = np.vstack([mixtures.reshape(-1, rows.shape[1]), rows[-1]])
    if len(fine_rows) % 2 == 1:
        return fine_rows
    half = len(fine_rows) // 2
    row_at_zero = (fine_rows[half - 1] + fine_rows[half]) / 2
    return np.insert(fine_rows, half, row_at_zero, axis=0)


def _knots(intervals: int) -> np.ndarray:
    """Return the ends of equal intervals from -1 to 1, and 0 if it is not among them."""
    return np.union1d(np.arange(-intervals, intervals + 1, 2), [0]) / intervals


def _cost_factors(rows: np.ndarray, knots: np.ndarray, adjacency: str) -> np.ndarray:
    """Return K[n] such that D <= order * K[n] * cost for inputs within n knots of the centre.

    This is fact 2 of the proof. `rows` holds the probabilities at the `knots`.
    """
    change = np.diff(rows, axis=0)
    error = _ROW_ERROR * (rows[1:] + rows[:-1])
    largest_rise = ((change + error) / rows[:-1]).max(axis=1)
    least_rise = ((change - error) / rows[1:]).min(axis=1)
    width_growth = largest_rise - least_rise  # Of the log-ratio's width W, over each interval.
    half = len(width_growth) // 2

    if adjacency == ADD_REMOVE:
        steepest = (width_growth / np.diff(knots)).max()  # k'
        return np.full(half + 1, steepest**2 / 8)

    widths_to_the_right = np.cumsum(width_growth[half:])
    widths_to_the_left = np.cumsum(width_growth[:half][::-1])
    widths = np.maximum(widths_to_the_right, widths_to_the_left)  # W(x, 0) at each knot.
    slopes = np.maximum.accumulate(widths / knots[half + 1 :])  # k
    slopes = np.r_[slopes[0], slopes]
    return slopes**2 / 4 if adjacency == REPLACE else slopes**2 / 8


@lru_cache(maxsize=4)
def _corners(intervals: int, adjacency: str) -> _Corners:
    costs, extents = _corner_costs_and_extents(intervals, adjacency)
    pairs = np.argsort(costs, kind="stable")
    groups = np.floor(np.log(costs[pairs] + _TINY_COST) / _GROUP_WIDTH)
    _, starts = np.unique(groups, return_index=True)
    return _Corners(
        pairs=pairs,
        starts=starts,
        costs=costs[pairs[starts]],
        extents=np.maximum.reduceat(extents[pairs], starts),
    )


def _corner_costs_and_extents(intervals: int, adjacency: str) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each pair of knots, the least cost and the furthest knot of its cells."""
    knots = _knots(intervals)
    centre = len(knots) // 2
    steps_from_centre = np.abs(np.arange(len(knots)) - centre)
    # The intervals beside a knot reach one knot further in, and one further out.
    least_magnitudes = knots[centre + np.maximum(steps_from_centre - 1, 0)]
    extents = np.minimum(steps_from_centre + 1, centre)
    if adjacency == ZERO_OUT:
        return least_magnitudes**2, extents

    if adjacency == REPLACE:
        costs = np.add.outer(least_magnitudes**2, least_magnitudes**2)
    else:
        two_intervals = 4 / intervals
        least_distances = np.maximum(np.abs(knots[:, None] - knots) - two_intervals, 0)
        costs = least_distances**2
    return costs.ravel(), np.maximum.outer(extents, extents).ravel()

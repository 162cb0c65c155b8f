"""The privacy of the one-bit channel, which answers 1 with probability (1 + tilt * x) / 2.

See "The closed form for one bit" in docs/proofs.md, where the tilt is tau. Inputs x are scaled to
[-1, 1], and `adjacency`, `coordinates` and `radius` are as in `interpolated_rdp`.
"""

import math

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, ZERO_OUT
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.accounting.bounds.interpolated import interpolated_rdp
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import Budget, affords

MAX_TILT = 1 - 2.0**-20
# With both of these, the cell bound gains about 1% at most, and is not worth its time.
_SMALL_TILT = 0.1
_MANY_COORDINATES = 1024

_SEARCH_ORDERS = ORDERS[1::2]
"""Half of the orders take half of the time, and can only overstate epsilon."""
_SEARCH_TOLERANCE = 0.002
_STEP_GROWTH = 8
_ROUND_UP = 1 + 1e-9


def one_bit_letters(tilt: float, *, adjacency: str, radius: float) -> LetterWidths:
    """Return the closed-form bound on a vector of one response for each coordinate.

    With theta(x) = atanh(tilt * x), V bounds the squared distance between theta of two adjacent
    vectors, of any length. The Renyi divergence is then at most alpha * V / 2 at every order.
    `tilt` must be below 1.
    """
    largest_theta = math.atanh(tilt)
    steepest_slope = tilt / (1 - tilt**2)
    # Two sums may lie anywhere in the range. In the ball, convexity bounds theta by its chord.
    slope = steepest_slope if adjacency == ADD_REMOVE else largest_theta
    total = (slope * radius * DISTANCES[adjacency]) ** 2
    largest_difference = largest_theta if adjacency == ZERO_OUT else 2 * largest_theta
    return LetterWidths(total, largest=min(total, largest_difference**2))


def one_bit_rdp(
    tilt: float, orders: np.ndarray, *, adjacency: str, coordinates: int, radius: float
) -> np.ndarray:
    """Return a Renyi bound on a vector of responses: the closed form, or the cell bound if less."""
    closed_form = orders * one_bit_letters(tilt, adjacency=adjacency, radius=radius).total / 2
    if tilt <= _SMALL_TILT and coordinates >= _MANY_COORDINATES:
        return closed_form
    rows = np.array([[1 + tilt, 1 - tilt], [1 - tilt, 1 + tilt]]) / 2
    cell_bound = interpolated_rdp(
        rows, orders, adjacency=adjacency, coordinates=coordinates, radius=radius
    )
    return np.minimum(closed_form, cell_bound)


def tilt_for_rho(rho: float, *, adjacency: str, radius: float) -> float:
    """Return the tilt at which the closed form is `rho * order`, and at most `MAX_TILT`."""
    slope = math.sqrt(2 * rho) / (radius * DISTANCES[adjacency])
    if adjacency == ADD_REMOVE:  # The root of tilt / (1 - tilt^2) = slope.
        return min(MAX_TILT, 2 * slope / (1 + math.hypot(1, 2 * slope)))
    return min(MAX_TILT, math.tanh(slope))


def largest_tilt(
    start: float, budget: Budget, uses: int, *, adjacency: str, coordinates: int, radius: float
) -> float:
    """Return nearly the largest tilt at which `uses` vectors of responses fit the budget.

    `start` is a tilt that is known to fit. The result is `start`, or a larger tilt for which
    `one_bit_rdp` was seen to fit.
    """

    def fits(tilt: float) -> bool:
        rdp = one_bit_rdp(
            tilt, _SEARCH_ORDERS, adjacency=adjacency, coordinates=coordinates, radius=radius
        )
        return affords(budget, rdp * (uses * _ROUND_UP), _SEARCH_ORDERS)

    # Search the logarithm of atanh(tilt), on which epsilon depends smoothly at both ends.
    def tilt_at(log_theta: float) -> float:
        return math.tanh(math.exp(log_theta))

    best = start
    low = math.log(math.atanh(start))
    high = math.log(math.atanh(MAX_TILT))

    # The answer is usually close to `start`, so bracket it with growing steps, and then bisect.
    step = _SEARCH_TOLERANCE
    while low + step < high and fits(tilt_at(low + step)):
        low += step
        best = tilt_at(low)
        step *= _STEP_GROWTH
    high = min(high, low + step)
    while high - low > _SEARCH_TOLERANCE:
        middle = (low + high) / 2
        if fits(tilt_at(middle)):
            low = middle
            best = tilt_at(middle)
        else:
            high = middle
    return best

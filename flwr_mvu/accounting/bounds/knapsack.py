"""The fractional knapsack that turns bounds on one coordinate into a bound on a vector.

An adversary picks an item, a pair of inputs, for each coordinate. Its value is its divergence, and
its cost is its part of the vector's norm. See the end of "The cell bound for any table" in
docs/proofs.md, where `coordinates` is n, `allowance` is B and the price is lambda.
"""

import numpy as np

_BISECTIONS = 50


def greedy_value(values: np.ndarray, costs: np.ndarray, allowance: float) -> np.ndarray:
    """Return the paper's greedy bound: all of the allowance, at the best value for a cost."""
    return (values / costs).max(axis=1) * allowance


def relaxed_value(
    values: np.ndarray, costs: np.ndarray, allowance: float, coordinates: int
) -> np.ndarray:
    """Return an upper bound on the total value, if each coordinate picks at most one item.

    It is the optimum of the linear relaxation, and at most `greedy_value`.

    Parameters
    ----------
    values : ndarray
        One problem a row, and one item a column.
    costs : ndarray
        The items' costs, all positive: for each problem, or one row for all.
    allowance : float
        The most that all picks may cost together.
    coordinates : int
        The most items that may be picked.
    """
    costs = np.broadcast_to(costs, values.shape)
    bounds = greedy_value(values, costs, allowance)
    # Greedy is optimal unless it needs more coordinates than there are.
    greedy_items = (values / costs).argmax(axis=1)
    greedy_costs = costs[np.arange(len(costs)), greedy_items]
    is_loose = greedy_costs * coordinates < allowance
    if is_loose.any():
        duals = _least_dual(values[is_loose], costs[is_loose], allowance, coordinates)
        bounds[is_loose] = np.minimum(bounds[is_loose], duals)
    return bounds


def _least_dual(
    values: np.ndarray, costs: np.ndarray, allowance: float, coordinates: int
) -> np.ndarray:
    """Return the least of `coordinates * max(0, value - price * cost) + price * allowance` found.

    Coordinates are interchangeable, so the price is the dual's only variable. Every price gives an
    upper bound, so ending the search early cannot make the result too small.
    """
    problems = np.arange(len(values))
    low_price = np.zeros(len(values))
    # Above this price the dual exceeds its value at price 0.
    high_price = values.max(axis=1) * coordinates / allowance
    least = high_price * allowance
    for _ in range(_BISECTIONS):
        price = (low_price + high_price) / 2
        profits = values - price[:, None] * costs
        item = profits.argmax(axis=1)
        profit = np.maximum(profits[problems, item], 0)
        least = np.minimum(least, coordinates * profit + price * allowance)
        overspends = (profit > 0) & (costs[problems, item] * coordinates > allowance)
        low_price = np.where(overspends, price, low_price)
        high_price = np.where(overspends, high_price, price)
    return least

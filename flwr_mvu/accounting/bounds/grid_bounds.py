"""The paper's Renyi bound, for inputs that are already on a table's grid.

`BallMechanism` uses it in the L2 ball. See "Pure epsilon of tables" in docs/proofs.md.
"""

import numpy as np

from flwr_mvu.accounting.bounds.divergence import grouped_divergences, used_letters
from flwr_mvu.accounting.bounds.knapsack import relaxed_value
from flwr_mvu.tables.table import Table


def lp_rdp(
    table: Table, orders: np.ndarray, *, sensitivity: float, power: int, dimension: int
) -> np.ndarray:
    """Return the LP relaxation of the largest divergence between two vectors of grid points.

    The bound holds for any two vectors of `dimension` grid points in [0, 1] whose L-`power`
    distance is at most `sensitivity`. It does not hold off the grid. An infinite order gives a pure
    epsilon. The time taken does not depend on `dimension`.
    """
    divergences, costs = divergences_by_distance(table, orders, power)
    return relaxed_value(divergences, costs, allowance=sensitivity**power, coordinates=dimension)


def divergences_by_distance(
    table: Table, orders: np.ndarray, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest divergence at each distance between rows, and `distance ** power`."""
    rows = used_letters(table.probabilities)
    indices = np.arange(len(rows))
    steps_apart = np.abs(indices[:, None] - indices).ravel()
    pairs = np.argsort(steps_apart, kind="stable")[len(rows) :]  # Without the diagonal.
    starts = np.searchsorted(steps_apart[pairs], indices[1:])
    distances = indices[1:] / indices[-1]
    return grouped_divergences(rows, rows, orders, pairs, starts), distances**power

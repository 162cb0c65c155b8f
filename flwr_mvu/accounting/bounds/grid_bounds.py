"""The paper's Renyi bound. It holds for inputs that are already on the table's grid.

It covers any two vectors in [0, 1]^d whose L-`power` distance is at most `sensitivity`.
"""

import numpy as np

from flwr_mvu.accounting.bounds.divergence import grouped_divergences, used_letters
from flwr_mvu.accounting.bounds.knapsack import relaxed_value
from flwr_mvu.tables.table import Table


def lp_rdp(
    table: Table, orders: np.ndarray, *, sensitivity: float, power: int, dimension: int
) -> np.ndarray:
    """Return the LP relaxation. Its cost does not depend on `dimension`."""
    return relaxed_value(*_items(table, orders, power), sensitivity**power, dimension)


def _items(table: Table, orders: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest divergence at each distance between rows, and that distance's cost."""
    rows = used_letters(table.probabilities)
    indices = np.arange(len(rows))
    distances = np.abs(indices[:, None] - indices).ravel()
    pairs = np.argsort(distances, kind="stable")[len(rows) :]  # Without the diagonal.
    starts = np.searchsorted(distances[pairs], indices[1:])
    costs = (indices[1:] / indices[-1]) ** power
    return grouped_divergences(rows, rows, orders, pairs, starts), costs

"""Renyi divergences between the rows of a table, for the bounds that search over pairs of rows.

See "The cell bound for any table" and "Rounding" in docs/proofs.md.
"""

import numpy as np

_MAX_EXPONENT = 700
"""Above this, exp() may overflow."""
_ROUNDING_ERROR = 1e-12
"""A computed divergence is raised by this times alpha / (alpha - 1)."""


def used_letters(rows: np.ndarray) -> np.ndarray:
    """Return `rows` without the letters that none sends. The rest of a valid table is positive."""
    return rows[:, rows.any(axis=0)]


def grouped_divergences(
    left: np.ndarray, right: np.ndarray, orders: np.ndarray, pairs: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Return an upper bound on the largest D(left[i] || right[j]) in each group of pairs (i, j).

    Where a power would overflow, the divergence of infinite order stands in, which is no less.

    Parameters
    ----------
    left, right : ndarray
        One distribution a row. All probabilities must be positive.
    orders : ndarray
        Renyi orders above 1. They may be infinite.
    pairs : ndarray
        The pairs as flat indices `i * len(right) + j`, group after group.
    starts : ndarray
        Where each group begins in `pairs`.

    Returns
    -------
    ndarray
        One row for each order, and one column for each group.
    """

    def largest_in_each_group(matrix: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(matrix.ravel().take(pairs), starts)

    # Measured against a middle row, the powers stay in range up to high orders.
    middle = left.mean(axis=0)
    left_logs = np.log(left / middle)
    right_logs = np.log(right / middle)
    log_range = np.abs(left_logs).max() + np.abs(right_logs).max()
    max_divergences = largest_in_each_group(_largest_log_ratios(left_logs, right_logs))

    divergences = []
    for order in orders:
        if order == np.inf or order * log_range > _MAX_EXPONENT:
            divergences.append(max_divergences)
        else:
            moments = (middle * np.exp(order * left_logs)) @ np.exp((1 - order) * right_logs).T
            divergences.append(np.log(largest_in_each_group(moments)) / (order - 1))

    rounding = _ROUNDING_ERROR / (1 - 1 / orders)
    return np.maximum(divergences, 0) + rounding[:, None]


def _largest_log_ratios(left_logs: np.ndarray, right_logs: np.ndarray) -> np.ndarray:
    """Return the divergence of infinite order for each pair of rows, one letter at a time."""
    largest = np.zeros((len(left_logs), len(right_logs)))
    for left_column, right_column in zip(left_logs.T, right_logs.T, strict=True):
        np.maximum(largest, left_column[:, None] - right_column, out=largest)
    return largest

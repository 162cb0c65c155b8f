"""Pure epsilons of a table for real inputs, from the probabilities that are really sampled.

See "Pure epsilon of tables" in docs/proofs.md.
"""

import math

import numpy as np

from flwr_mvu.accounting.bounds.divergence import used_letters
from flwr_mvu.tables.table import Table

METRIC_EPSILON_RANGE = (0.011, 30)
"""For these, the result of `grid_epsilon_for` is one at which a table can be designed."""
_ROUND_UP = 1 + 2.0**-48


def local_epsilon(table: Table) -> float:
    """Return the epsilon for which one letter is epsilon-LDP, between any two real inputs.

    It is the largest log-ratio within a column, as dithering only mixes rows.
    """
    rows = used_letters(table.probabilities)
    ratios_less_one = np.ptp(rows, axis=0) / rows.min(axis=0)
    return math.log1p(ratios_less_one.max()) * _ROUND_UP


def metric_epsilon(table: Table) -> float:
    """Return an epsilon for which a letter's log-ratio is at most epsilon * |x - y|.

    That holds for all real x and y in [0, 1]. It is a little above an L1 table's own epsilon,
    which holds only on the grid.
    """
    rows = used_letters(table.probabilities)
    intervals = len(rows) - 1
    relative_changes = np.abs(np.diff(rows, axis=0)) / np.minimum(rows[1:], rows[:-1])
    return float(relative_changes.max()) * intervals * _ROUND_UP


def grid_epsilon_for(wanted: float, input_bits: int) -> float:
    """Return the epsilon of an L1 table whose `metric_epsilon` is at most `wanted`."""
    intervals = 2**input_bits - 1
    return math.log1p(wanted / intervals) * intervals

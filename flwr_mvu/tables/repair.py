"""The last step of every design: turning a table that is valid up to rounding into a valid one."""

import contextlib

import numpy as np

from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import TableError

_MIXING_WEIGHTS = (0.0, *(2.0**power for power in range(-52, -3, 2)))


def repaired(probabilities: np.ndarray, alphabet: np.ndarray, epsilon: float, metric: str) -> Table:
    """Return the table with the least share of the uniform distribution that makes it verify.

    Mixing slackens every privacy ratio and lifts columns off zero. Stretching the alphabet keeps
    the table unbiased. Letters that no row uses stay unused.

    Raises
    ------
    TableError
        If a share of 1/16 is not enough.
    """
    is_used = probabilities.any(axis=0)
    uniform = is_used / is_used.sum()
    for weight in _MIXING_WEIGHTS:
        mixed = (1 - weight) * probabilities + weight * uniform
        stretched = (alphabet - weight * (uniform @ alphabet)) / (1 - weight)
        with contextlib.suppress(TableError):
            return Table(mixed, stretched, epsilon, metric)
    raise TableError("The table is too far from private and unbiased to be repaired.")

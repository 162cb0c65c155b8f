"""Turns a nearly valid table into a valid one."""

import contextlib

import numpy as np

from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import TableError

_MIXING_WEIGHTS = (0.0, *(2.0**power for power in range(-52, -3, 2)))


def repaired(probabilities: np.ndarray, alphabet: np.ndarray, epsilon: float, metric: str) -> Table:
    """Mix in the least weight of the uniform distribution that makes the table verify.

    Mixing slackens every privacy ratio and lifts columns off zero. Stretching the alphabet keeps
    the table unbiased. Letters that no row uses stay unused.
    """
    used = probabilities.any(axis=0)
    uniform = used / used.sum()
    for weight in _MIXING_WEIGHTS:
        mixed = (1 - weight) * probabilities + weight * uniform
        stretched = (alphabet - weight * (uniform @ alphabet)) / (1 - weight)
        with contextlib.suppress(TableError):
            return Table(mixed, stretched, epsilon, metric)
    raise TableError("The table is too far from private and unbiased to be repaired.")

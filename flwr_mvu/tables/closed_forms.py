"""Tables that need no solver: the best one-bit table, and randomized response."""

import math

import numpy as np

from flwr_mvu import checks
from flwr_mvu.tables.repair import repaired
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import MAX_OUTPUT_BITS, log_ratio_limit

EPSILON_RANGE = (0.01, 30.0)
RESPONSE_KINDS = ("generalized", "bitwise")


def one_bit_table(epsilon: float, rows: int, metric: str) -> Table:
    """Return the one-bit MVU table, which is optimal.

    Unbiasedness fixes it up to its alphabet, (-overhang, 1 + overhang). The least overhang that
    privacy allows gives the least variance.
    """
    compared_distance = 1.0 if metric == "strict" else 1 / (rows - 1)
    overhang = compared_distance / math.expm1(log_ratio_limit(epsilon, metric, rows))
    probabilities_of_one = (np.linspace(0, 1, rows) + overhang) / (1 + 2 * overhang)
    probabilities = np.column_stack([probabilities_of_one[::-1], probabilities_of_one])
    alphabet = np.array([-overhang, 1 + overhang])
    return repaired(probabilities, alphabet, epsilon, metric)


def randomized_response_table(epsilon: float, *, bits: int, kind: str = "generalized") -> Table:
    """Return unbiased randomized response, the paper's rival to MVU, as a strict table.

    Parameters
    ----------
    epsilon : float
        The pure epsilon between any two inputs, from 0.01 to 30.
    bits : int
        The bits of an input and of a letter, 1 to 5.
    kind : {"generalized", "bitwise"}
        "generalized" keeps the input, or else draws a letter uniformly. "bitwise" flips each bit on
        its own, at `epsilon / bits`.

    Examples
    --------
    >>> from flwr_mvu import randomized_response_table
    >>> table = randomized_response_table(1.0, bits=2, kind="generalized")
    >>> table.probabilities[0].round(3)
    array([0.475, 0.175, 0.175, 0.175])
    """
    epsilon = checks.number("epsilon", epsilon, *EPSILON_RANGE)
    size = 2 ** checks.integer("bits", bits, 1, MAX_OUTPUT_BITS)
    checks.choice("kind", kind, RESPONSE_KINDS)
    letters = np.arange(size)

    # Both kinds pull the mean letter towards the centre, by the factor `shrinkage`.
    if kind == "generalized":
        weights = 1 + math.expm1(epsilon) * np.eye(size)
        shrinkage = math.expm1(epsilon) / (size + math.expm1(epsilon))
    else:
        flips = np.bitwise_count(letters[:, None] ^ letters).astype(np.float64)
        weights = np.exp(-epsilon / bits * flips)
        shrinkage = math.tanh(epsilon / bits / 2)

    probabilities = weights / weights.sum(axis=1, keepdims=True)
    alphabet = 0.5 + (letters / (size - 1) - 0.5) / shrinkage
    return repaired(probabilities, alphabet, epsilon, metric="strict")

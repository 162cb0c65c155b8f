"""Tables that need no solver: the best one-bit table, and randomized response."""

import math

import numpy as np

from flwr_mvu import checks
from flwr_mvu.tables.repair import repaired
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import MAX_OUTPUT_BITS, log_ratio_limit

EPSILON_RANGE = (0.01, 30.0)


def one_bit_table(epsilon: float, rows: int, metric: str) -> Table:
    """Return the one-bit MVU table. Unbiasedness fixes it up to its alphabet (-w, 1 + w)."""
    step = 1.0 if metric == "strict" else 1 / (rows - 1)
    overhang = step / math.expm1(log_ratio_limit(epsilon, metric, rows))
    ones = (np.linspace(0, 1, rows) + overhang) / (1 + 2 * overhang)
    probabilities = np.column_stack([ones[::-1], ones])
    return repaired(probabilities, np.array([-overhang, 1 + overhang]), epsilon, metric)


def randomized_response_table(epsilon: float, *, bits: int, kind: str = "generalized") -> Table:
    """Return unbiased randomized response on `bits` bits, as a strict table.

    "generalized" keeps the input or draws a letter uniformly. "bitwise" flips each bit on its
    own, at `epsilon / bits`.
    """
    epsilon = checks.number("epsilon", epsilon, *EPSILON_RANGE)
    size = 2 ** checks.integer("bits", bits, 1, MAX_OUTPUT_BITS)
    letters = np.arange(size)
    if checks.choice("kind", kind, ("generalized", "bitwise")) == "generalized":
        weights = 1 + math.expm1(epsilon) * np.eye(size)
        signal = math.expm1(epsilon) / (size + math.expm1(epsilon))
    else:
        flips = np.bitwise_count(letters[:, None] ^ letters).astype(np.float64)
        weights = np.exp(-epsilon / bits * flips)
        signal = math.tanh(epsilon / bits / 2)
    # Both kinds pull the mean letter towards the centre by the factor `signal`.
    alphabet = 0.5 + (letters / (size - 1) - 0.5) / signal
    return repaired(weights / weights.sum(axis=1, keepdims=True), alphabet, epsilon, "strict")

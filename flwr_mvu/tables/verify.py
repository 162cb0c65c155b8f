"""Checks a table's guarantee from its numbers alone, whatever produced them."""

import math

import numpy as np

METRICS = ("l1", "l2", "strict")
MAX_INPUT_BITS = 10
MAX_OUTPUT_BITS = 5
MAX_BIAS = 1e-9
PROBABILITY_BITS = 53
"""Probabilities are multiples of 2^-53: exact both as floats and as the sampler's integers."""
ONE = 2**PROBABILITY_BITS


class TableError(ValueError):
    """A table is malformed or breaks its stated guarantee."""


def log_ratio_limit(epsilon: float, metric: str, rows: int) -> float:
    """Return the largest log-ratio allowed between neighbouring rows (any rows, if strict)."""
    return epsilon / (rows - 1) ** {"strict": 0, "l1": 1, "l2": 2}[metric]


def to_counts(probabilities: np.ndarray) -> np.ndarray:
    """Round rows that sum to about 1 to integers that sum to exactly `ONE`."""
    counts = np.rint(probabilities * ONE).astype(np.int64)
    counts[np.arange(len(counts)), counts.argmax(axis=1)] += ONE - counts.sum(axis=1)
    return counts


def check_form(probabilities: np.ndarray, alphabet: np.ndarray) -> None:
    """Raise unless the arrays have a table's shape and each row is a distribution."""
    sizes = [[2**bits for bits in range(1, top + 1)] for top in (MAX_INPUT_BITS, MAX_OUTPUT_BITS)]
    shape = probabilities.shape
    if len(shape) != 2 or shape[0] not in sizes[0] or shape[1] not in sizes[1]:
        raise TableError(
            f"The probabilities have shape {shape}. A table has 2^1 to 2^{MAX_INPUT_BITS} rows "
            f"and 2^1 to 2^{MAX_OUTPUT_BITS} columns, each a power of two."
        )
    if alphabet.shape != shape[1:] or not (np.abs(alphabet) <= 1e9).all():
        raise TableError(f"The alphabet must hold {shape[1]} numbers between -1e9 and 1e9.")
    if not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise TableError("Every probability must be a number from 0 to 1.")
    sums = probabilities.sum(axis=1)
    row = int(np.abs(sums - 1).argmax())
    if abs(sums[row] - 1) > 1e-12:
        raise TableError(f"Row {row} sums to {float(sums[row])!r}, not 1.")


def check_guarantee(counts: np.ndarray, alphabet: np.ndarray, epsilon: float, metric: str) -> None:
    """Raise unless the sampler's integer `counts` are private, with no tolerance, and unbiased."""
    if metric == "strict":
        low, high = counts.min(axis=0, keepdims=True), counts.max(axis=0, keepdims=True)
    else:  # Neighbouring rows suffice, because |i - j|^p >= |i - j|.
        low, high = np.minimum(counts[1:], counts[:-1]), np.maximum(counts[1:], counts[:-1])
    # The left side is exact. The factor outweighs the rounding of the right side.
    growth = math.expm1(log_ratio_limit(epsilon, metric, len(counts))) * (1 - 2.0**-44)
    broken = high - low > low * growth
    if broken.any():
        raise TableError(
            f"Column {np.argwhere(broken)[0, 1]} changes more between rows than {metric} "
            f"privacy at epsilon {epsilon:g} allows."
        )
    bias = np.abs((counts / ONE) @ alphabet - np.linspace(0, 1, len(counts)))
    if bias.max() > MAX_BIAS:
        raise TableError(f"Row {bias.argmax()} is biased by {bias.max():.3g}, over {MAX_BIAS:g}.")

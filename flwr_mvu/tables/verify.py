"""Checking a table's guarantee from its numbers alone, whatever produced them.

Every `Table` passes through here. The check is of the integers that the sampler uses: see
"Rounding" in docs/proofs.md.
"""

import math

import numpy as np

METRICS = ("l1", "l2", "strict")
MAX_INPUT_BITS = 10
MAX_OUTPUT_BITS = 5
MAX_BIAS = 1e-9
PROBABILITY_BITS = 53
"""Probabilities are multiples of 2^-53: exact both as floats and as the sampler's integers."""
TOTAL_COUNT = 2**PROBABILITY_BITS
"""A probability of 1, as such an integer."""

_POWERS_OF_DISTANCE = {"strict": 0, "l1": 1, "l2": 2}
_ROW_COUNTS = [2**bits for bits in range(1, MAX_INPUT_BITS + 1)]
_LETTER_COUNTS = [2**bits for bits in range(1, MAX_OUTPUT_BITS + 1)]
_LARGEST_LETTER = 1e9
_SUM_TOLERANCE = 1e-12
_ROUND_DOWN = 1 - 2.0**-44


class TableError(ValueError):
    """A table is malformed or breaks its stated guarantee."""


def log_ratio_limit(epsilon: float, metric: str, rows: int) -> float:
    """Return the largest log-ratio allowed between neighbouring rows, or any two if strict."""
    return epsilon / (rows - 1) ** _POWERS_OF_DISTANCE[metric]


def to_counts(probabilities: np.ndarray) -> np.ndarray:
    """Round rows that sum to about 1 to integers that sum to exactly `TOTAL_COUNT`."""
    counts = np.rint(probabilities * TOTAL_COUNT).astype(np.int64)
    shortfalls = TOTAL_COUNT - counts.sum(axis=1)
    likeliest_letters = counts.argmax(axis=1)
    counts[np.arange(len(counts)), likeliest_letters] += shortfalls
    return counts


def check_form(probabilities: np.ndarray, alphabet: np.ndarray) -> None:
    """Raise `TableError` unless the arrays have a table's shape and each row is a distribution."""
    shape = probabilities.shape
    if len(shape) != 2 or shape[0] not in _ROW_COUNTS or shape[1] not in _LETTER_COUNTS:
        raise TableError(
            f"The probabilities have shape {shape}. A table has 2^1 to 2^{MAX_INPUT_BITS} rows "
            f"and 2^1 to 2^{MAX_OUTPUT_BITS} columns, each a power of two."
        )
    letters = shape[1]
    # Both comparisons are written so that NaN fails them.
    if alphabet.shape != (letters,) or not (np.abs(alphabet) <= _LARGEST_LETTER).all():
        raise TableError(f"The alphabet must hold {letters} numbers between -1e9 and 1e9.")
    if not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise TableError("Every probability must be a number from 0 to 1.")
    sums = probabilities.sum(axis=1)
    worst_row = int(np.abs(sums - 1).argmax())
    if abs(sums[worst_row] - 1) > _SUM_TOLERANCE:
        raise TableError(f"Row {worst_row} sums to {float(sums[worst_row])!r}, not 1.")


def check_guarantee(counts: np.ndarray, alphabet: np.ndarray, epsilon: float, metric: str) -> None:
    """Raise `TableError` unless the sampler's integer `counts` are private and unbiased.

    The privacy ratios of `Table` must hold with no tolerance, and the bias be at most `MAX_BIAS`.
    """
    if metric == "strict":
        smaller = counts.min(axis=0, keepdims=True)
        larger = counts.max(axis=0, keepdims=True)
    else:  # Neighbouring rows suffice, because |i - j|^p >= |i - j|.
        smaller = np.minimum(counts[1:], counts[:-1])
        larger = np.maximum(counts[1:], counts[:-1])
    # The difference is exact, and `_ROUND_DOWN` outweighs the rounding of the product.
    allowed_growth = math.expm1(log_ratio_limit(epsilon, metric, len(counts))) * _ROUND_DOWN
    grows_too_much = larger - smaller > smaller * allowed_growth
    if grows_too_much.any():
        _, column = np.argwhere(grows_too_much)[0]
        raise TableError(
            f"Column {column} changes more between rows than {metric} privacy at epsilon "
            f"{epsilon:g} allows."
        )

    means = (counts / TOTAL_COUNT) @ alphabet
    bias = np.abs(means - np.linspace(0, 1, len(counts)))
    if bias.max() > MAX_BIAS:
        raise TableError(f"Row {bias.argmax()} is biased by {bias.max():.3g}, over {MAX_BIAS:g}.")

"""Telling what no honest node could have sent, from the tails of its noise.

Only the server calls this. "Faulty nodes" in docs/proofs.md has the bounds.
"""

import math
from collections.abc import Iterable

import numpy as np

from flwr_mvu.mechanisms.steps.payload import PayloadError

RARITY = 30.0
"""Honest noise fails each test with a chance of at most exp(-30), and one of three below 1e-12."""
SLACK = 1.001
"""This factor on a bound outweighs all rounding."""
USUAL_EXCESS = 8
"""A silo's sum seldom takes more than this many times the examples that the run expects."""
_ROOM_FOR_A_LARGE_SILO = 2**14
"""In clip norms. It lets a silo of a hundred times the size count in full, in a small run."""


class ImplausibleError(PayloadError):
    """A payload is undamaged, and no honest node could have made it."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"No honest node could send this payload. {evidence}")


def longest_sum(expected_examples: float) -> float:
    """Return the length, in clip norms, to which a silo shortens a sum of gradients.

    A silo's size is secret, so without such a limit no sum would be too long for an honest one.
    """
    return float(USUAL_EXCESS * expected_examples + _ROOM_FOR_A_LARGE_SILO)


def shortest_input(parts: Iterable[np.ndarray], deviation: float) -> float:
    """Return the least length of a vector that noise could have turned into these values.

    Parameters
    ----------
    parts : iterable of ndarray
        The values, a segment at a time.
    deviation : float
        The noise is independent between values, and has no heavier tails than normal noise of this
        deviation.

    Raises
    ------
    PayloadError
        If a value is not finite.
    """
    count = 0
    total = 0.0
    squares = 0.0
    peak = 0.0
    for part in parts:
        largest = float(np.abs([part.min(), part.max()], dtype=np.float64).max())
        if not math.isfinite(largest):
            raise PayloadError("The payload holds NaN or infinity.")
        values = part.astype(np.float64, copy=False)
        count += len(values)
        total += float(values.sum())
        squares += float(values @ values)
        peak = max(peak, largest)
    return beyond_noise(deviation, count=count, total=total, squares=squares, peak=peak)


def beyond_noise(
    deviation: float, *, count: int, squares: float, peak: float, total: float = 0.0
) -> float:
    """Return `shortest_input` of values with this sum of squares, largest size and sum.

    It tests their length, their largest one, and their mean. The last finds a node that is stuck on
    one letter, although its payload has the usual length.
    """
    deviation *= SLACK
    longest_noise = deviation * math.sqrt(count + 2 * math.sqrt(count * RARITY) + 2 * RARITY)
    largest_noise = deviation * math.sqrt(2 * (RARITY + math.log(2 * count)))
    return max(
        math.sqrt(squares) - longest_noise,
        peak - largest_noise,
        abs(total) / math.sqrt(count) - largest_noise,
        0.0,
    )

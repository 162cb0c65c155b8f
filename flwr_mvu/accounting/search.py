"""Bisection, with which mechanisms are calibrated and bounds are inverted."""

import math
from bisect import bisect_left
from collections.abc import Callable

_COUNTS = range(1, 2**31)


def last_true(holds: Callable[[float], bool], good: float, bad: float, steps: int = 60) -> float:
    """Return a point near where a condition stops holding, on the way from `good` to `bad`.

    The result is `good` itself or a point at which `holds` returned True. So the search never errs
    on the unsafe side, even if the condition is not monotone.

    Parameters
    ----------
    holds : callable
        The condition.
    good, bad : float
        A point at which it is known to hold, and one at which it is taken to fail. Either may be
        the larger.
    steps : int
        How often the interval is halved.
    """
    for _ in range(steps):
        middle = (good + bad) / 2
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good


def least_enough(
    is_enough: Callable[[float], bool], low: float, high: float, *, within: float
) -> float | None:
    """Return a value that is enough, and at most the factor `within` above the least such one.

    It bisects on the log scale from `low` to `high`, and returns None if `high` is not enough.
    """
    if not is_enough(high):
        return None
    while high > within * low:
        middle = math.sqrt(low * high)
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high


def last_count(holds: Callable[[int], bool]) -> int:
    """Return the largest count below 2^31 for which a monotone condition holds, or else 0."""
    return bisect_left(_COUNTS, True, key=lambda count: not holds(count))

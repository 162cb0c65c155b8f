"""Bisection, for calibrating to a budget."""

from bisect import bisect_left
from collections.abc import Callable


def last_true(holds: Callable[[float], bool], good: float, bad: float, steps: int = 60) -> float:
    """Return a point near where `holds` ends. It is `good`, or a point at which `holds` is true."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def last_count(holds: Callable[[int], bool]) -> int:
    """Return the largest count below 2^31 for which `holds` is true, or 0."""
    return bisect_left(range(1, 2**31), True, key=lambda count: not holds(count))

"""Bisection, for calibrating to a budget."""

from collections.abc import Callable


def last_true(holds: Callable[[float], bool], good: float, bad: float, steps: int = 60) -> float:
    """Return a point near where `holds` ends. It is `good`, or a point at which `holds` is true."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good

"""The weight that an app gives an example: the part of its clipped gradient that is added."""

from collections.abc import Callable
from typing import Any

from flwr_mvu.per_example import UnsupportedAppError

Weight = Callable[[Any], Any]
"""From a row, as the data set gives it, to a number from 0 to 1."""
WEIGHTS_GUIDE = "See 'Rare classes' in docs/guide.md."


def check_weight(weight: object) -> None:
    """Refuse a list of weights, which is usually made from the counts of all rows."""
    if weight is not None and not callable(weight):
        raise UnsupportedAppError(
            f"weight must be a function from a row to a number. {WEIGHTS_GUIDE}"
        )


def weight_of(row: Any, weight: Weight | None) -> float:
    """Return a row's weight. One that is NaN or out of range raises, and so costs that row."""
    if weight is None:
        return 1.0
    value = float(weight(row))
    if not 0 <= value <= 1:
        raise ValueError(f"Its weight is {value}. Divide the weights so that all lie in 0 to 1.")
    return value

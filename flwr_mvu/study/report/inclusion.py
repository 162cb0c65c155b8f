"""Who is in each analysis and who is left out, in words that do not take noise for persons."""

import math
from collections.abc import Sequence

_NOTABLE_SHARE = 0.1


def about(count: Sequence[float]) -> str:
    """Return a noisy count, without the digits that its interval does not support.

    Examples
    --------
    >>> about([6085.2, 5875, 6295]), about([6085.2, 6083, 6087])
    ('about 6,100', 'about 6,085')
    """
    value, low, high = count
    digits = math.floor(math.log10(max((high - low) / 2, 1)))
    return f"about {round(value, -digits):,.0f}"


def caution_on_losses(missing: Sequence[float], everyone: float) -> list[str]:
    """Return a caution if many of an analysis's persons are left out, as they lack a value."""
    lost, at_least, _ = missing
    if at_least <= _NOTABLE_SHARE * max(everyone, lost):
        return []
    return [
        f"It leaves out {about(missing)} persons ({lost / max(everyone, lost):.0%}), who lack a "
        "value that it needs. They may differ from the others, or be a site that lacks a column."
    ]

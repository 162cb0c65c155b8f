"""Who is in each analysis and who is left out, in words that do not take noise for persons."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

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


def caution_on_losses(facts: Mapping[str, Any]) -> list[str]:
    """Return a caution if an analysis with these facts has lost many persons to missing values."""
    if "missing" not in facts:
        return []
    lost, at_least, _ = facts["missing"]
    everyone = lost + facts["persons"][0]
    if at_least <= _NOTABLE_SHARE * everyone:
        return []
    return [
        f"It leaves out {about(facts['missing'])} persons ({lost / everyone:.0%}), who lack a "
        "value that it needs. They may differ from the others, or be a site that lacks a column."
    ]

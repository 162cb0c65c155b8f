"""Filling in the Jinja2 templates of pages. All text in them is escaped."""

import math
from collections.abc import Sequence

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from flwr_mvu.reports import guarantee
from flwr_mvu.wording import counted

_FINEST_RELATIVE_STEP = 1e-6
_FINEST_STEP = 1e-12
_FINEST_STEP_OF_A_RATIO = 1e-6
_MINUS_SIGN = "\u2212"


def render(package: str, template: str, /, **values: object) -> bytes:
    """Return a page from a package's `templates` folder. It may use those of this package."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("flwr_mvu.reports")])
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["rounded"] = _rounded
    pages.filters["plain"] = "{:,.10g}".format
    text = pages.get_template(template).render(
        values, guarantee=guarantee, counted=counted, zip=zip
    )
    return text.encode(errors="replace")


def _rounded(estimate: Sequence[float], least_step: float, is_ratio: bool = False) -> list[str]:
    """Return a value and the ends of its interval, with the digits that the width supports."""
    value, low, high = estimate
    step = max((high - low) / 10, least_step, abs(value) * _FINEST_RELATIVE_STEP, _FINEST_STEP)
    if is_ratio:  # Its lower end must not show as zero.
        step = min(step, max(low / 10, _FINEST_STEP_OF_A_RATIO))
    decimals = max(-math.floor(math.log10(step)), 0)
    return [f"{number:z,.{decimals}f}".replace("-", _MINUS_SIGN) for number in estimate]

"""Filling in the templates. All text in them is escaped."""

import math
from collections.abc import Sequence

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from flwr_mvu.reports import guarantee


def render(package: str, template: str, /, **values: object) -> bytes:
    """Return a page from a package's `templates` folder. It may use those of this package."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("flwr_mvu.reports")])
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters |= {"rounded": _rounded, "plain": "{:,.10g}".format}
    text = pages.get_template(template).render(values, guarantee=guarantee, zip=zip)
    return text.encode(errors="replace")


def _rounded(ends: Sequence[float], least_step: float, is_ratio: bool = False) -> list[str]:
    """Return a number and its interval, with as many digits as the interval's width supports."""
    value, low, high = ends
    step = max((high - low) / 10, least_step, abs(value) * 1e-6, 1e-12)
    step = min(step, max(low / 10, 1e-6)) if is_ratio else step
    digits = max(-math.floor(math.log10(step)), 0)
    return [f"{each:z,.{digits}f}".replace("-", "\u2212") for each in ends]

"""Filling in the Jinja2 templates of pages. All text in them is escaped."""

import math
from collections.abc import Sequence
from decimal import Decimal

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from flwr_mvu.reports import guarantee
from flwr_mvu.wording import counted

_FINEST_RELATIVE_STEP = 1e-4
_FINEST_STEP = 1e-12
_FINEST_STEP_OF_A_RATIO = 1e-6
_MINUS_SIGN = "\u2212"
_FIRST_GROUPED = 10_000
"""A measurement below this gets no comma, as it may be a year. A count does."""
_PLAIN_DIGITS = 10


def render(package: str, template: str, /, **values: object) -> bytes:
    """Return a page from a package's `templates` folder. It may use those of this package."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("flwr_mvu.reports")])
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["rounded"] = rounded
    pages.filters["plain"] = plain
    text = pages.get_template(template).render(
        values, guarantee=guarantee, counted=counted, zip=zip
    )
    return text.encode(errors="replace")


def plain(number: float) -> str:
    """Return an exact number, such as a bound or a tick, without an exponent.

    Examples
    --------
    >>> plain(1990), plain(2e6), plain(1e-5)
    ('1990', '2,000,000', '0.00001')
    """
    comma = "," if abs(number) >= _FIRST_GROUPED else ""
    return f"{Decimal(f'{number:.{_PLAIN_DIGITS}g}'):z{comma}f}".replace("-", _MINUS_SIGN)


def rounded(estimate: Sequence[float], least_step: float = 0, is_ratio: bool = False) -> list[str]:
    """Return a value and the ends of its interval, with the digits that the width supports.

    A `least_step` of 1 makes it a count.

    Examples
    --------
    >>> rounded([1992.84, 1992.51, 1993.17]), rounded([1992.84, 1900, 2100], least_step=1)
    (['1992.8', '1992.5', '1993.2'], ['1,993', '1,900', '2,100'])
    >>> rounded([3788515, 3648019, 3929011])
    ['3,789,000', '3,648,000', '3,929,000']
    """
    value, low, high = estimate
    step = max((high - low) / 10, least_step, abs(value) * _FINEST_RELATIVE_STEP, _FINEST_STEP)
    if is_ratio:  # Its lower end must not show as zero.
        step = min(step, max(low / 10, _FINEST_STEP_OF_A_RATIO))
    decimals = -math.floor(math.log10(step))
    if decimals < -1 and least_step != 1:  # Counts keep their digits, so that they add up.
        estimate = [round(number, decimals + 1) for number in estimate]
    decimals = max(decimals, 0)
    comma = "," if least_step == 1 or max(map(abs, estimate)) >= _FIRST_GROUPED else ""
    return [f"{number:z{comma}.{decimals}f}".replace("-", _MINUS_SIGN) for number in estimate]

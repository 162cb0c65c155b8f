"""The day that a cell names."""

import datetime
import math
import re

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell, Cell, is_missing, text_of

DAYS_IN = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
DAY_FIRST, MONTH_FIRST = "day first", "month first"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_DATES = [
    re.compile(
        date + r"(?:[t :,]+(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
        r" ?(?:z|utc|(?P<zone>[+-]\d\d):?(?P<zone_min>\d\d)?)?)?"
    )
    for date in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d\d?)(?P<gap>[-/]|\. ?)(?P<m>\d\d?)(?P=gap)(?P<y>\d{4})",
        r"(?P<d>\d\d?)[-. ]{0,2}(?P<m>[a-z]{3})[a-z]{0,6}[-., ]{0,2}(?P<y>\d{4})",
        r"(?P<m>[a-z]{3})[a-z]{0,6}\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
_TWO_DAYS = f'could be two days. Set dates to "{DAY_FIRST}" or "{MONTH_FIRST}"'
_NO_DATE = "is no date. Write it as 2024-01-31, with all four digits of the year"


def day(cell: Cell, order: str = "") -> float:
    """Return the days since the year 1, or NaN. `order` is how to read 01/02/2024."""
    if is_missing(cell):
        return math.nan
    text = text_of(cell).lower()
    if not (found := next(filter(None, (each.fullmatch(text) for each in _DATES)), None)):
        raise BadCell(_NO_DATE)
    try:
        month = int(found["m"]) if found["m"].isdigit() else _MONTHS.index(found["m"]) + 1
        date, gap = int(found["d"]), found.groupdict().get("gap")
        if gap in ("-", "/") and not order and date != month and max(date, month) <= 12:
            raise AmbiguousCell(_TWO_DAYS, "dates")
        if gap and (order == MONTH_FIRST or (not order and month > 12)):
            date, month = month, date
        return datetime.date(int(found["y"]), month, date).toordinal() + _hours(found) / 24
    except AmbiguousCell:
        raise
    except ValueError:
        raise BadCell(_NO_DATE) from None


def _hours(found: re.Match[str]) -> float:
    hours, minutes, seconds = (float(found[part] or 0) for part in ("h", "min", "s"))
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "pm")
    zone = float(found["zone"] or 0)
    zone += math.copysign(float(found["zone_min"] or 0) / 60, zone)
    return hours + minutes / 60 + seconds / 3600 - zone

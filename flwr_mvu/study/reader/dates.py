"""The day that a cell names, for durations and for the order of a person's rows."""

import datetime
import math
import re

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell, Cell, is_missing, text_of

DAYS_IN = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
MONTHS_IN_A_YEAR = 12

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month>[a-z]{3})[a-z]{0,6}"
_DAY = r"(?P<day>\d\d?)"
_DATES = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",  # 2024-01-31
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",  # 20240131
    rf"{_DAY}(?P<gap>[-/]|\. ?){_MONTH}(?P=gap){_YEAR}",  # 31.01.2024, or 1/31/2024
    rf"{_DAY}[-. ]{{0,2}}{_MONTH_NAME}[-., ]{{0,2}}{_YEAR}",  # 31jan2024
    rf"{_MONTH_NAME}\.? {_DAY},? {_YEAR}",  # january 31, 2024
)
_TIME = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_ZONE = r"z|utc|(?P<zone_hours>[+-]\d\d):?(?P<zone_minutes>\d\d)?"
_PATTERNS = [re.compile(rf"{date}(?:[t :,]+{_TIME} ?(?:{_ZONE})?)?") for date in _DATES]
_TWO_DAYS = f'could be two days. Set dates to "{DAY_FIRST}" or "{MONTH_FIRST}"'
_NO_DATE = "is no date. Write it as 2024-01-31, with all four digits of the year"


def day(cell: Cell, order: str = "") -> float:
    """Return the days since the year 1, or NaN for a missing cell.

    `order` says how to read 01/02/2024: `DAY_FIRST`, `MONTH_FIRST`, or empty if that is open.

    Raises
    ------
    BadCell
        If the cell is no date.
    AmbiguousCell
        If it may be two days.
    """
    if is_missing(cell):
        return math.nan
    parts = _parts_of(text_of(cell).lower())
    month, day_of_month = _month_and_day(parts, order)
    try:
        date = datetime.date(int(parts["year"]), month, day_of_month)
    except ValueError:
        raise BadCell(_NO_DATE) from None
    return date.toordinal() + _hours_in_utc(parts) / 24


def _parts_of(text: str) -> re.Match[str]:
    for pattern in _PATTERNS:
        parts = pattern.fullmatch(text)
        if parts:
            return parts
    raise BadCell(_NO_DATE)


def _month_and_day(parts: re.Match[str], order: str) -> tuple[int, int]:
    day_of_month = int(parts["day"])
    if parts["month"] in _MONTHS:
        return _MONTHS.index(parts["month"]) + 1, day_of_month
    if not parts["month"].isdigit():
        raise BadCell(_NO_DATE)
    month = int(parts["month"])
    gap = parts.groupdict().get("gap")
    if not gap:  # The year comes first, and then the month.
        return month, day_of_month

    fits_both_orders = day_of_month != month and max(day_of_month, month) <= MONTHS_IN_A_YEAR
    if not order and fits_both_orders and gap in ("-", "/"):
        raise AmbiguousCell(_TWO_DAYS, setting="dates")
    is_month_first = order == MONTH_FIRST or (not order and month > MONTHS_IN_A_YEAR)
    return (day_of_month, month) if is_month_first else (month, day_of_month)


def _hours_in_utc(parts: re.Match[str]) -> float:
    hours = float(parts["hour"] or 0)
    minutes = float(parts["minute"] or 0)
    seconds = float(parts["second"] or 0)
    if parts["half"]:
        hours %= 12
    if parts["half"] == "pm":
        hours += 12
    zone = float(parts["zone_hours"] or 0)
    zone += math.copysign(float(parts["zone_minutes"] or 0) / 60, zone)
    return hours + minutes / 60 + seconds / 3600 - zone

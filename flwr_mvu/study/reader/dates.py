"""The day or the length of time that a cell names, for durations and the order of rows."""

import datetime
import math
import re

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell, Cell, is_missing, text_of

_DAY_SECONDS = 24 * 3600
SECONDS_IN = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY_SECONDS,
    "weeks": 7 * _DAY_SECONDS,
    "months": 365.25 * _DAY_SECONDS / 12,
    "years": 365.25 * _DAY_SECONDS,
}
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
LENGTH_OF_TIME = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
"""Hours and minutes, and perhaps seconds."""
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


def time_between(start: float, end: float, unit: str) -> float:
    """Return the time between two results of `day`, to a millisecond, so that 8 hours are 8."""
    return round((end - start) * _DAY_SECONDS, 3) / SECONDS_IN[unit]


def length_of_time(cell: Cell, unit: str) -> float:
    """Return a length of time such as 36:00:00 in a `unit`, or NaN for a missing cell.

    Raises
    ------
    BadCell
        If the cell is none.
    """
    if is_missing(cell):
        return math.nan
    parts = LENGTH_OF_TIME.fullmatch(text_of(cell))
    if not parts:
        raise BadCell("is no length of time. Write it as 36:00:00, with hours first")
    sign, hours, minutes, seconds = parts.groups()
    length = (3600 * float(hours) + 60 * float(minutes) + float(seconds or 0)) / SECONDS_IN[unit]
    return -length if sign else length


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

"""The display formats by which SPSS, Stata and SAS show a number as a date or a length of time.

Those become text here, cell by cell, as pyreadstat would fail on a file for one impossible date.
"""

import datetime
import math
import re
from collections.abc import Callable
from functools import partial

from flwr_mvu.study.reader.dates import MONTHS_IN_A_YEAR
from flwr_mvu.study.reader.stand_ins import IMPOSSIBLE_TIME, OWN_CALENDAR
from flwr_mvu.study.reader.typed_cells import as_length_of_time

_Display = Callable[[float], str]

_1582 = datetime.datetime(1582, 10, 14)
_1960 = datetime.datetime(1960, 1, 1)
_DAY = 24 * 3600
_STATAS_WEEKS_IN_A_YEAR = 52


def _moment(epoch: datetime.datetime, seconds_in_a_step: float, steps: float) -> str:
    return str(epoch + datetime.timedelta(seconds=steps * seconds_in_a_step))


def _first_day_of_months(months_in_a_step: int, steps: float) -> str:
    years, months = divmod(math.floor(steps) * months_in_a_step, MONTHS_IN_A_YEAR)
    return str(datetime.date(_1960.year + years, months + 1, 1))


def _first_day_of_week(steps: float) -> str:
    years, weeks = divmod(math.floor(steps), _STATAS_WEEKS_IN_A_YEAR)
    return str(datetime.date(_1960.year + years, 1, 1) + datetime.timedelta(weeks=weeks))


def _names(*patterns: str) -> str:
    """Return the pattern of these names with any width. A user's format DATEGRP is none of them."""
    return rf"(?i)({'|'.join(patterns)})\d*(\.\d*)?"


_SAS_MOMENTS = _names(
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|EURDFDT|NLDATM[A-Z]*",
    "([BE]|IS)8601(D[NTXZ]|LX)",
)
_SAS_DAYS = _names(
    "DATE|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|([BE]|IS)8601DA|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|MINGUO|NENGO",
    "(YY)?WEEK[UVW]|YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|WEEKDAY|DOWNAME",
)
_SAS_TIMES = _names("TIME|TIMEAMPM|HHMM|HOUR|MMSS|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ)")
_DISPLAYS: dict[str, dict[str, _Display]] = {
    "spss": {
        _names("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"): partial(_moment, _1582, 1),
        _names("[DM]?TIME"): as_length_of_time,
    },
    "stata": {
        "%-?t[cC].*": partial(_moment, _1960, 1e-3),
        "%-?t?d.*": partial(_moment, _1960, _DAY),
        "%-?tw.*": _first_day_of_week,
        "%-?tm.*": partial(_first_day_of_months, 1),
        "%-?tq.*": partial(_first_day_of_months, 3),
        "%-?th.*": partial(_first_day_of_months, 6),
        "%-?tb.*": lambda _: OWN_CALENDAR,
    },
    "sas": {
        _SAS_MOMENTS: partial(_moment, _1960, 1),
        _SAS_DAYS: partial(_moment, _1960, _DAY),
        _SAS_TIMES: as_length_of_time,
        _names("TOD"): lambda seconds: as_length_of_time(seconds % _DAY),
    },
}


def time_display(file_format: str, display_format: str) -> _Display | None:
    """Return what turns a number with this display format into text, or None if it is no time.

    A period, such as a month, becomes its first day.
    """
    for pattern, display in _DISPLAYS[file_format].items():
        if re.fullmatch(pattern, display_format):
            return partial(_if_possible, display)
    return None


def _if_possible(display: _Display, number: float) -> str:
    try:
        return display(number)
    except (OverflowError, ValueError):
        return IMPOSSIBLE_TIME

"""Reads dates that start with the year, as in ISO 8601. Others may have the day or the month first, and are refused."""

import datetime
import math
import re

from .numbers import is_missing
from .text import shown

_DATE = re.compile(
    r"""(?P<year>\d{4}) [-/.] (?P<month>\d\d?) [-/.] (?P<day>\d\d?)
    (?: (?:[T/_]|\s+) (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>[0-5]\d(?:[.,]\d+)?) )?
        \s* (?: Z | UTC | GMT | (?P<sign>[-+]) (?P<zone_hours>[01]\d) (?: :? (?P<zone_minutes>[0-5]\d) )? )?
    )?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_LIKE_A_DATE = re.compile(r"\d{1,4}(?:([-/])\w{1,3}\1|\.\d\d?\.)\d{1,4}(?!\d)|\d\d?:\d\d", re.ASCII)
_EPOCH = datetime.datetime(1970, 1, 1)


def looks_like_date(cell: str) -> bool:
    """Says whether a cell starts with a date or a time of day, in any order of its parts."""
    return bool(_LIKE_A_DATE.match(cell))


def is_time_of_day(cell: str) -> bool:
    return bool(_DATE.fullmatch(f"1970-01-01T{cell}"))


def seconds_since_midnight(cell: str) -> float:
    """Returns the seconds of a time of day such as 23:59:59.5, or NaN for a missing one."""
    text = cell.strip()
    if is_missing(text):
        return math.nan
    if not is_time_of_day(text):
        raise ValueError(f"{shown(text)} is not a time of day, such as 23:59:59.5")
    return seconds_since_1970(f"1970-01-01T{text}")


def seconds_since_1970(cell: str) -> float:
    """Returns the time of a date, or NaN for a missing one. A date without a time zone is taken for UTC."""
    text = cell.strip()
    if not (match := _DATE.fullmatch(text)):
        if is_missing(text) or text == "NaT":
            return math.nan
        raise ValueError(f"the time {shown(text)} is not a date with the year first, such as 2020-01-31T23:59:59.5")
    year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = match.groups("0")
    try:
        moment = datetime.datetime(int(year), int(month), int(day), int(hour), int(minute))
    except ValueError as error:
        raise ValueError(f"the time {shown(text)} is not a date ({error})") from None
    zone = 3600 * int(zone_hours) + 60 * int(zone_minutes)
    return (moment - _EPOCH).total_seconds() + (zone if sign == "-" else -zone) + float(second.replace(",", "."))

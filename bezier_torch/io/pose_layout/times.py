"""Turns the values in a table's time columns into seconds, and warns where a guess about them is doubtful."""

import datetime
import re

import numpy as np

from ..._support.reporting import warn_of_no_effect
from ..dates import looks_like_date, seconds_since_1970, seconds_since_midnight
from ..numbers import is_number
from ..table import Converters, Table
from ..text import shown
from .layout import PoseLayout, TimeColumns, TimeSource
from .names import ASK_FOR_ORDER, bracketed

_ROUNDED = re.compile(r"\d([.,]\d{1,8})?E\+\d+", re.IGNORECASE)
# No date of our era is this large in the next coarser unit.
_UNITS_BY_SIZE = ((1e17, 1e9, "nanoseconds"), (1e14, 1e6, "microseconds"), (1e11, 1e3, "milliseconds"))
_PLAUSIBLE_YEARS = range(2000, 2100)
_SECONDS_PER_YEAR = datetime.timedelta(days=365.2425).total_seconds()
_IMPLAUSIBLE_INTERVAL = 1000  # Poses are seldom this many seconds apart.
_SENSOR_RATES = np.array([10, 20, 25, 30, 50, 60, 100, 120, 200, 250, 400, 500, 1000])  # in Hz
_EARLIEST_DATE = 1e8  # No clock that counts from a device's start reaches this many seconds.
# Spreadsheets count days from 1900. As seconds, the fractions of a day would mean thousands of poses a second.
_SPREADSHEET_DAYS = range(36_526, 73_051)
_SPREADSHEET_INTERVAL = 9e-4
_ASK_FOR_UNIT = "say which unit they have with time_unit='s', 'ms', 'us' or 'ns'"


def converters_of(table: Table, time: TimeColumns) -> Converters:
    """Returns the functions that read a clock's columns if those hold dates, and none if they hold numbers."""
    if not time.columns:
        return {}
    cells = table.sample_of(time.columns[0])
    if sum(map(looks_like_date, cells)) <= sum(map(is_number, cells)):
        return {}
    return dict(zip(time.columns, (seconds_since_1970, seconds_since_midnight)))


def _check_not_rounded(table: Table, column: int, times: np.ndarray) -> None:
    """Raises if a spreadsheet has cut large times down to a few digits, as in 1.31187E+09."""
    tens = abs(times) / 10
    for index in np.flatnonzero((tens > 1e7) & (tens == np.floor(tens)))[:1000]:
        line = table.lines[index]
        if _ROUNDED.fullmatch(cell := table.cells(line)[column]):
            raise table.source.error(line, f"the time {shown(cell)} has been rounded, as by a spreadsheet")


def _year(seconds: float) -> int:
    """Returns the calendar year of a time in seconds since 1970, which is approximate beyond the year 8000."""
    if seconds < 2e11:
        return (datetime.date(1970, 1, 1) + datetime.timedelta(seconds=seconds)).year
    return 1970 + int(seconds / _SECONDS_PER_YEAR)


def _is_sensor_period(interval: float) -> bool:
    """Says whether an interval, taken for micro- or nanoseconds, is within 1% of the period of a common sensor."""
    return any((abs(interval * _SENSOR_RATES / per_second - 1) < 0.01).any() for per_second in (1e6, 1e9))


def _guess_unit(table: Table, known: np.ndarray) -> float:
    """Returns how many of the times' unit make a second, judging by their size."""
    if not len(known):
        return 1
    size = float(np.median(abs(known[:: len(known) // 1000 + 1])))
    per_second, unit = next((each[1:] for each in _UNITS_BY_SIZE if size > each[0]), (1, "seconds"))
    year = _year(size / per_second)
    first = known[:1000]
    interval = float(np.median(np.diff(first))) / per_second if len(first) > 1 else 0
    # Dates may lie hours apart. But microseconds since a device's start pass through the range of dates in seconds.
    is_date = year in _PLAUSIBLE_YEARS and not (per_second == 1 and _is_sensor_period(interval))
    if per_second > 1 and year not in _PLAUSIBLE_YEARS:
        table.source.warn(
            f"times near {size:.3g} were read as {unit} since 1970, which puts them in the year {year:.6g}; "
            + _ASK_FOR_UNIT
        )
    elif interval >= _IMPLAUSIBLE_INTERVAL and not is_date and not (first % 1).any():
        table.source.warn(f"the times were read as {unit}, which puts the poses {interval:g} s apart; {_ASK_FOR_UNIT}")
    elif int(size) in _SPREADSHEET_DAYS and 0 < interval < _SPREADSHEET_INTERVAL:
        table.source.warn(
            f"times near {size:.0f} were read as seconds, but may be a spreadsheet's days; save those as ISO dates, or "
            "confirm the seconds with time_unit='s'"
        )
    return per_second


def _unit(table: Table, time: TimeColumns, times: np.ndarray) -> float:
    """Returns how many of a column's unit make a second, by its header or else by its values."""
    if time.per_second is not None:
        return time.per_second
    name = table.header[time.columns[0]] if table.header else ""
    if time.source is not TimeSource.GUESSED and any(text.strip() for text in bracketed(name)):
        cause = f"the unit of {shown(name)} is none of s, ms, us and ns; if it is one of them, pass time_unit="
        raise table.source.error(table.header_line, cause)
    known = times[np.isfinite(times)]
    # Scripts that imitate rostopic's header may write seconds below it.
    if time.is_from_rostopic and not (known % 1).any() and (known >= 1e6).any():
        return 1e9
    return _guess_unit(table, known)


def _sum_of_pair(time: TimeColumns, values: np.ndarray, per_second: float | None) -> np.ndarray:
    """Returns the seconds of a clock with a column of whole seconds and one of their fractions."""
    if time.per_second is not None and time.per_second > 1:
        per_second = time.per_second
    elif per_second is None or per_second == 1:
        per_second = 1e9
    seconds, fractions = values[:, 0], values[:, 1] / per_second
    # A header such as time_s, time_ms gives the whole time twice.
    is_repeated = time.source is not TimeSource.CHOSEN and ((fractions >= 1).any() or (seconds % 1 > 0).any())
    return seconds if is_repeated else seconds + fractions


def _warn_of_standstill(table: Table, time: TimeColumns, seconds: np.ndarray) -> None:
    """Warns if the supposed time is constant or, where it is a guess, mostly so, as a label would be."""
    known = seconds[np.isfinite(seconds)]
    changes = np.count_nonzero(known[1:] != known[:-1])
    if time.source is TimeSource.CHOSEN or len(known) < 2:
        return
    if changes == 0 or (time.source is TimeSource.GUESSED and 2 * changes < len(known) - 1):
        table.source.warn(
            f"{table.title(time.columns[0])} was read as the time, but it {'hardly' if changes else 'never'} changes; "
            "name the time's column with columns=, or count the rows with columns={'t': None}"
        )


def _warn_of_unset_stamps(table: Table, time: TimeColumns, seconds: np.ndarray) -> None:
    """Warns of times that are 0 among dates, or among the running stamps of ROS messages, since they were never set."""
    is_zero = seconds == 0
    if not is_zero.any():
        return
    earliest = np.min(seconds, where=seconds > 0, initial=np.inf)
    if not _EARLIEST_DATE < earliest < np.inf:
        if time.fallback is None:
            return
        is_zero &= np.logical_or.accumulate(seconds > 0)  # A simulation's clock does start at 0.
    advice = "leave those rows out, or name another clock with columns="
    if time.fallback is not None:
        advice += f"{{'t': {table.header[time.fallback.columns[0]]!r}}}"
    lines = [table.lines[index] for index in np.flatnonzero(is_zero)]
    table.source.warn_of_lines(f"{table.title(time.columns[0])} was not always set; {advice}. The time is 0", lines)


def _warn_of_wrong_header(table: Table, time: TimeColumns, seconds: np.ndarray) -> None:
    """Warns if the unit in the header makes the times larger than any date."""
    if time.per_second is not None and (seconds > 1e11).any():
        table.source.warn(
            f"in the header's unit, {table.title(time.columns[0])} reaches {np.nanmax(seconds):.3g} s, which is "
            "thousands of years; if the header is wrong, pass time_unit= or columns="
        )


def read_seconds(
    table: Table, layout: PoseLayout, values: np.ndarray, is_valid: np.ndarray, per_second: float | None
) -> np.ndarray:
    """Returns each row's time in seconds.

    Args:
        table: The table, which starts at its first row of data.
        layout: The columns that hold its times and poses.
        values: What the columns of `layout.time` hold, `(rows, 0 to 2)`.
        is_valid: Whether each row is free of faults. A row whose fallback time is faulty is cleared in it.
        per_second: The unit that the caller has given, which overrides the header's.
    """
    time = layout.time
    if time.fallback is not None and not (abs(values) > 0).any():
        time = time.fallback
        values, is_readable = table.numbers(time.columns, converters_of(table, time))
        is_valid &= is_readable

    is_dated = bool(converters_of(table, time))
    if per_second not in (None, 1) and (is_dated or not time.columns):
        warn_of_no_effect("time_unit", "the times are dates" if is_dated else "the file has no times")
    if not time.columns:
        return np.arange(len(values), dtype=float)
    if is_dated:
        seconds = values.sum(1)
    elif len(time.columns) == 2:
        seconds = _sum_of_pair(time, values, per_second)
    else:
        _check_not_rounded(table, time.columns[0], values[:, 0])
        unit = per_second or _unit(table, time, values[:, 0])
        seconds = values[:, 0] / unit
        if layout.is_order_assumed and unit == 1e9 and table.separator is not None:
            table.source.warn(
                "the quaternions were read as xyzw, as in TUM's files, but nanoseconds and separators suggest EuRoC's, "
                f"which have wxyz; {ASK_FOR_ORDER}"
            )
    if per_second is None:
        _warn_of_wrong_header(table, time, seconds)
    _warn_of_standstill(table, time, seconds)
    _warn_of_unset_stamps(table, time, seconds)
    return seconds

"""Finds the time among the names of a header, which may have several clocks."""

import contextlib
import os
import re
from typing import NamedTuple

import numpy as np

from ..dates import is_time_of_day, looks_like_date, seconds_since_1970
from ..table import Table
from ..text import shown
from .layout import TimeColumns, TimeSource
from .names import bracketed, plain_words

_EXACT_TIME = re.compile("|t|ts|time|timestamp|stamp")  # The empty stem is that of a bare unit, such as `sec`.
_LOOSE_TIME = re.compile(".*(time(?!step)|stamp|zeit|elapsed).*")
_DURATION = re.compile("exposure|shutter|integration|duration|delta|latency|delay")
_FRAME = re.compile(r"frame(no|nr|number|index|idx)?|index|idx|(time)?step")
_DATE = re.compile("date|datum|utc")
_TIME_OF_RECEIPT = re.compile("time|(ros)?bagtime(stamp)?")
_UNITS_PER_SECOND = {
    1 / 3600: "h|hours?",
    1 / 60: "min|minutes?",
    1: "s|secs?|seconds?",
    1e3: "ms|msecs?|milli(s|secs?|seconds?)",
    1e6: "[uµμ]s|usecs?|micro(s|secs?|seconds?)",
    1e9: "ns|nsecs?|nano(s|secs?|seconds?)",
}
_ROWS_COMPARED = 400


class _Name(NamedTuple):
    """Holds a column's name as its words without the unit, joined, and how many of that unit make a second."""

    stem: str
    per_second: float | None


def _parsed(name: str) -> _Name:
    *words, last = plain_words(name) + bracketed(name) or [""]
    for per_second, pattern in _UNITS_PER_SECOND.items():
        if match := re.fullmatch(f"(|time|timestamp)(?:{pattern})", last):
            return _Name("".join([*words, match[1]]), per_second)
    return _Name("".join([*words, last]), None)


def _is_from_rostopic(table: Table, column: int) -> bool:
    """Says whether the header is that of `rostopic echo -p`, in which this column would hold nanoseconds."""
    if any(name.startswith("field.") for name in table.header):
        return True
    starts_as_rostopic = table.text(table.header_line).startswith("%time")
    return column == 0 and starts_as_rostopic and any("header.stamp" in name for name in table.header)


def chosen_time(table: Table, names: list[str], columns: list[int]) -> TimeColumns:
    """Returns the clock in the columns that the caller has chosen, with the unit that their names give."""
    if not columns or not names:
        return TimeColumns(tuple(columns), TimeSource.CHOSEN)
    per_second = _parsed(names[columns[-1]]).per_second
    return TimeColumns(tuple(columns), TimeSource.CHOSEN, per_second, _is_from_rostopic(table, columns[0]))


def _clock_at(table: Table, unused: dict[int, _Name], column: int) -> TimeColumns:
    """Returns a column's clock, which includes a second column if that holds its fractions or its dates."""
    stem, per_second = unused[column]
    by_unit = {name.per_second: other for other, name in unused.items() if name.stem == stem and name.per_second}
    if 1 in by_unit and max(by_unit) > 1:
        return TimeColumns((by_unit[1], by_unit[max(by_unit)]), TimeSource.NAMED, max(by_unit))
    dates = [other for other, name in unused.items() if _DATE.fullmatch(name.stem)]
    if dates and any(map(is_time_of_day, table.sample_of(column))):
        return TimeColumns((dates[0], column), TimeSource.NAMED)
    return TimeColumns((column,), TimeSource.NAMED, per_second, _is_from_rostopic(table, column))


def _ros_stamp(table: Table, unused: dict[int, _Name], position: int) -> int | None:
    """Returns a column of the stamp in a ROS message's header. Of several, it is that of the position's message."""

    def shared_prefix(column: int) -> int:
        return len(os.path.commonprefix([table.header[column], table.header[position]]))

    stamps = []
    for column, (stem, per_second) in unused.items():
        name = table.header[column]
        if stem.endswith("headerstamp"):
            # PlotJuggler puts several topics into one table, and starts each name with its topic.
            if not name.startswith("/") or shared_prefix(column) >= name.find("header"):
                stamps.append(column)
        elif stem in ("", "stamp") and per_second == 1e9 and _Name(stem, 1) in unused.values():
            stamps.append(column)
    return max(stamps, key=shared_prefix, default=None)


def _first_values(table: Table, column: int) -> np.ndarray:
    """Returns the numbers or dates in a column's first rows, without those that cannot be read."""
    values = []
    for line in table.lines[:_ROWS_COMPARED]:
        with contextlib.suppress(ValueError):  # Faults are reported when the rows are read.
            cell = table.row(line)[column]
            values.append(seconds_since_1970(cell) if looks_like_date(cell) else table.notation.value(cell))
    return np.array(values)


def _is_no_clock(table: Table, column: int, others: list[int]) -> bool:
    """Says whether a column stands still or wavers, while one of the others keeps rising."""
    steps = np.diff(_first_values(table, column))
    if not len(steps) or (steps > 0).sum() > 1.5 * (steps < 0).sum():
        return False
    others_steps = [np.diff(_first_values(table, other)) for other in others]
    return not steps.any() or any(each.any() and (each >= 0).all() for each in others_steps)


def _check_choice(table: Table, unused: dict[int, _Name], candidates: list[int]) -> None:
    """Warns if the first candidate is not the only one, and raises if it is then plainly the wrong one."""
    first, stem = candidates[0], unused[candidates[0]].stem
    others = [column for column in candidates if unused[column].stem not in (stem, "")]
    others = [column for column in others if not _DURATION.search(unused[column].stem)]
    is_duration = bool(_DURATION.search(stem))
    if not others and not is_duration:
        return
    names = " and ".join(shown(table.header[column]) for column in [first, *others])
    advice = f"say which column is the time, as in columns={{'t': {table.header[(others or [first])[0]]!r}}}"
    if not others:
        table.source.warn(f"{names} was read as the time, but seems to be a duration; name the time with columns=")
    elif is_duration or (not _EXACT_TIME.fullmatch(stem) and _is_no_clock(table, first, others)):
        raise ValueError(f"{names} may each be the time; {advice}")
    else:
        table.source.warn(f"{names} may each be the time, and the first was read; {advice}")


def _unnamed_time(table: Table, unused: dict[int, _Name], pose: list[int]) -> TimeColumns:
    """Returns what stands in for a time: frame numbers, dates, a lone further column in the first place, or nothing."""
    for column, name in unused.items():
        if _FRAME.fullmatch(name.stem):
            return TimeColumns((column,))
    if len(unused) > 1:
        for column, name in unused.items():
            if _DATE.fullmatch(name.stem) and any(map(looks_like_date, table.sample_of(column))):
                return TimeColumns((column,))
        raise ValueError(
            "the header lacks a time, such as t or timestamp; name its column as in columns={'t': 0}, or count the "
            "rows with columns={'t': None}"
        )
    if 0 in pose or (unused and 0 not in unused):
        return TimeColumns()
    per_second = unused[0].per_second if unused else None
    return TimeColumns((0,), per_second=per_second if per_second and per_second > 1 else None)


def named_time(table: Table, names: list[str], pose: list[int]) -> TimeColumns:
    """Returns the clock that a header names, among the columns that do not hold the pose."""
    unused = {column: _parsed(name) for column, name in enumerate(names) if name and column not in pose}
    exact = [column for column, name in unused.items() if _EXACT_TIME.fullmatch(name.stem)]
    loose = [column for column, name in unused.items() if _LOOSE_TIME.fullmatch(name.stem)]
    if (stamp := _ros_stamp(table, unused, pose[0])) is not None:
        others = [column for column in exact + loose if unused[column].stem != unused[stamp].stem]
        others.sort(key=lambda column: not _TIME_OF_RECEIPT.fullmatch(unused[column].stem))
        return _clock_at(table, unused, stamp)._replace(
            fallback=_clock_at(table, unused, others[0]) if others else None
        )
    if not exact and not loose:
        return _unnamed_time(table, unused, pose)
    _check_choice(table, unused, exact or loose)
    return _clock_at(table, unused, (exact or loose)[0])

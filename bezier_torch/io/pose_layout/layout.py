"""Defines the records that say where a table's times and poses are. Columns are numbered from 0."""

import enum
from typing import NamedTuple


class TimeSource(enum.Enum):
    """Says why some columns are taken for the time."""

    CHOSEN = enum.auto()  # The caller passed them in `columns`.
    NAMED = enum.auto()  # The header calls them a time.
    GUESSED = enum.auto()  # They come first, or count frames.


class TimeColumns(NamedTuple):
    """Describes the columns that hold one clock.

    Attributes:
        columns: No column, one column, a pair of seconds and their fraction, or a pair of a date and a time of day.
        source: Why these columns were taken.
        per_second: How many of the last column's unit make a second, if the header says so.
        is_from_rostopic: Whether the table is from `rostopic echo -p`, which writes nanoseconds without saying so.
        fallback: The clock to use if this one was never set.
    """

    columns: tuple[int, ...] = ()
    source: TimeSource = TimeSource.GUESSED
    per_second: float | None = None
    is_from_rostopic: bool = False
    fallback: "TimeColumns | None" = None


class PoseLayout(NamedTuple):
    """Describes the columns of a table of poses.

    Attributes:
        pose: The columns of the position and xyzw, of the position and three Euler angles, or of a matrix's 12 entries.
        time: The columns of the time.
        euler_order: The axes of the Euler angles as SciPy names them, or None if there are no such angles.
        is_order_assumed: Whether nothing but TUM's convention says that w comes last.
    """

    pose: list[int]
    time: TimeColumns
    euler_order: str | None = None
    is_order_assumed: bool = False

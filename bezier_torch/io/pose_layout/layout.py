"""The records that say where a table's poses are. Columns are numbered from 0."""

import enum
from typing import NamedTuple


class Basis(enum.Enum):
    """Why some columns are taken for the time."""

    CHOSEN = enum.auto()  # The caller passed them in `columns`.
    NAMED = enum.auto()  # The header calls them a time.
    GUESSED = enum.auto()  # They come first, or count frames.


class TimeColumns(NamedTuple):
    """The columns of one clock."""

    columns: tuple[int, ...] = ()  # none, one, seconds and their fraction, or a date and a time of day
    basis: Basis = Basis.GUESSED
    per_second: float | None = None  # the unit that the header gives for the last of the columns
    is_from_rostopic: bool = False  # `rostopic echo -p` writes nanoseconds without saying so
    fallback: "TimeColumns | None" = None  # the clock to use if this one was never set


class PoseLayout(NamedTuple):
    """The columns of a table of poses."""

    pose: list[int]  # the position and xyzw, the position and three Euler angles, or the 12 entries of a matrix
    time: TimeColumns
    euler_order: str | None = None  # the axes of the Euler angles, as SciPy names them
    is_order_assumed: bool = False  # whether nothing but TUM's convention says that w comes last

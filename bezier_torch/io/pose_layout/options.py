"""Checks the options of `read_poses`, and looks up the columns that they name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..text import listed, shown
from .names import plain_words

ColumnChoice = Mapping[str, int | str | Sequence[int | str] | None]

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_CONTENTS = {
    "t": ((0, 1, 2), "one column, a pair of seconds and nanoseconds, or None"),
    "position": ((3,), "the 3 columns of x, y and z"),
    "quaternion": ((4,), "the 4 columns of x, y, z and w"),
}


def _checked_entries(key: str, given: Any) -> list[int | str]:
    """Returns one value of `columns` as a list of names and numbers."""
    if key not in _CONTENTS:
        raise ValueError(f"columns has the key {key!r}, but knows only 't', 'position' and 'quaternion'.")
    if given is None:
        entries = []
    elif isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
        entries = list(given)
    else:
        entries = [given]
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | int | np.integer):
            raise TypeError(f"columns[{key!r}] must give columns by name or by number, not as {entry!r}.")
        if not isinstance(entry, str) and entry < 0:
            raise ValueError(f"columns[{key!r}] has the number {entry}, but columns count from 0.")
    counts, description = _CONTENTS[key]
    if len(entries) not in counts:
        raise ValueError(f"columns[{key!r}] must be {description}, not {given!r}.")
    return [str(entry) if isinstance(entry, str) else int(entry) for entry in entries]


def columns_named(name: str, header: list[str]) -> list[int]:
    """Returns the columns of that name or, if there are none, those that differ only in case, punctuation or unit."""
    exact = [column for column, other in enumerate(header) if other == name]
    words = plain_words(name)
    return exact or [column for column, other in enumerate(header) if words and plain_words(other) == words]


def _column_number(entry: int | str, header: list[str], width: int) -> int:
    if isinstance(entry, int):
        if entry >= width:
            raise ValueError(f"columns= asks for column {entry}, but the table's are numbered from 0 to {width - 1}")
        return entry
    if not header:
        raise ValueError(f"columns= asks for {shown(entry)}, but the table has no header; give numbers from 0")
    found = columns_named(entry, header)
    if not found:
        raise ValueError(f"columns= asks for {shown(entry)}, but the header has only {listed(filter(None, header))}")
    if len(found) > 1:
        raise ValueError(f"the columns {found} are all named {shown(entry)}; give columns= a number instead")
    return found[0]


class PoseOptions:
    """Holds what the caller of `read_poses` has said about the file, after checking it."""

    def __init__(
        self, scalar_first: bool | None, columns: ColumnChoice | None, time_unit: str | None, body: str | None
    ) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise TypeError(f"columns must be a dict with 't', 'position' or 'quaternion', not {columns!r}.")
        if time_unit not in (None, *_PER_SECOND):
            raise ValueError(f"time_unit must be 's', 'ms', 'us' or 'ns', not {time_unit!r}.")
        if body is not None and not isinstance(body, str):
            raise TypeError(f"body must be a name, not {body!r}.")
        self.scalar_first = scalar_first
        self.columns = {key: _checked_entries(key, given) for key, given in (columns or {}).items()}
        self.per_second = None if time_unit is None else _PER_SECOND[time_unit]
        self.body = body

    @property
    def column_names(self) -> list[str]:
        """The columns that are given by name."""
        return [entry for entries in self.columns.values() for entry in entries if isinstance(entry, str)]

    @property
    def locates_pose(self) -> bool:
        """Whether both the position and the quaternion are given."""
        return "position" in self.columns and "quaternion" in self.columns

    def chosen_columns(self, header: list[str], width: int) -> dict[str, list[int]]:
        """Returns `columns` with numbers in place of names. Raises a `ValueError` if it does not fit the table."""
        chosen = {
            key: [_column_number(entry, header, width) for entry in entries] for key, entries in self.columns.items()
        }
        if self.scalar_first and "quaternion" in chosen and chosen["quaternion"][3] != min(chosen["quaternion"]):
            raise ValueError("columns= lists the quaternion as x, y, z, w, which contradicts scalar_first=True")
        return chosen

"""Reads configurations of landmarks from tables and from TPS files."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.files import PathLike
from .._support.pickling import Versioned
from .columns import Columns, other_columns
from .table import LONGEST_PREAMBLE, Table
from .text import Source, counted
from .tps import RECORD_START, read_tps

# The axis comes before or after the landmark's number, as in x1 or LM1.X, and a unit may follow.
_COORDINATE = re.compile(
    r"(?:([xyz])[._ ]?(\d{1,9})|(?:lm|p)?[._ ]?(\d{1,9})[._ ]?([xyz]))(?: ?[\[(]\w*[\])])?", re.ASCII
)


@dataclass(frozen=True, eq=False, repr=False)
class Landmarks(Versioned):
    """Holds the specimens that `read_landmarks` returns.

    Attributes:
        landmarks: The coordinates, `(N, k, 2 or 3)` in float64. Those of a missing landmark are NaN.
        table: The other columns, as `read_table` gives them. For a TPS file, these are whichever of `id`, `name`,
            `image`, `comment` and `scale` it has.
    """

    landmarks: Tensor
    table: Columns

    def __len__(self) -> int:
        return len(self.landmarks)

    def __repr__(self) -> str:
        return f"Landmarks(shape={tuple(self.landmarks.shape)}, table={list(self.table)})"


class _Coordinate(NamedTuple):
    landmark: int
    axis: str
    column: int


def _coordinates(names: list[str]) -> list[_Coordinate]:
    """Returns the coordinates that a header names, sorted by landmark and axis."""
    found = []
    for column, name in enumerate(names):
        if match := _COORDINATE.fullmatch(name.lower()):
            found.append(_Coordinate(int(match[2] or match[3]), match[1] or match[4], column))
    return sorted(found)


def _check_complete(table: Table, coordinates: list[_Coordinate], axes: str) -> None:
    """Raises unless the header names each axis of each landmark once. Landmarks may count from 0 or from 1."""
    first = min(coordinates[0].landmark, 1)
    count = math.ceil(len(coordinates) / len(axes))
    expected = [(landmark, axis) for landmark in range(first, first + count) for axis in axes]
    for index, (landmark, axis) in enumerate(expected):
        own = coordinates[index] if index < len(coordinates) else None
        if own is None or (own.landmark, own.axis) > (landmark, axis):
            raise table.source.error(table.header_line, f"the column {axis}{landmark} is missing")
        if (own.landmark, own.axis) < (landmark, axis):
            raise table.source.error(table.header_line, f"the column {own.axis}{own.landmark} is repeated")


def _read_table(source: Source) -> tuple[np.ndarray, Columns, list[int]]:
    """Returns a table's landmarks, its other columns, and each specimen's line."""
    table = Table(source)
    top = sorted(table.lines[:LONGEST_PREAMBLE] + table.comments[:LONGEST_PREAMBLE])
    headers = [line for line in top if len(_coordinates(table.names(line))) > 1]
    if not headers:
        raise source.error(top[0] if top else 1, "no header with x1, y1, x2, ... follows, and no record with LM=")
    line = next((line for line in headers if line not in table.comments), headers[0])
    table.start_below(line, table.names(line))
    coordinates = _coordinates(table.header)
    axes = "xyz" if any(each.axis == "z" for each in coordinates) else "xy"
    _check_complete(table, coordinates, axes)

    columns = [each.column for each in coordinates]
    values, is_valid = table.numbers(columns)
    others = other_columns(table, columns, is_valid)
    landmarks = values[is_valid].reshape(-1, len(columns) // len(axes), len(axes))
    return landmarks, others, np.array(table.lines)[is_valid].tolist()


def read_landmarks(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Landmarks:
    """Reads a table with the columns x1, y1[, z1], x2, ..., or one of tpsDig's TPS files.

    A landmark is missing, with a warning, if one of its cells is empty or `NA` or, in TPS, if all are -1. Each TPS
    record is multiplied by its own `SCALE=`, and its curves are skipped.

    Args:
        path: The file.
        errors: `"raise"` stops at the first faulty row or record, and `"skip"` leaves those out, with one warning.
        encoding: The file's encoding, which is needed only for a legacy code page other than cp1252.

    Returns:
        The landmarks of all specimens, and the file's other columns.

    Raises:
        ValueError: If the header, a row or a record is faulty, or there are no landmarks. The message names the line.
        OSError: If the file cannot be read.
    """
    source = Source(path, errors, encoding)
    read = read_tps if any(map(RECORD_START.match, source.lines)) else _read_table
    with np.errstate(over="ignore"):
        landmarks, table, lines = read(source)
    source.finish(len(landmarks), "landmarks")
    is_missing = ~np.isfinite(landmarks).all(2)
    landmarks[is_missing] = np.nan
    incomplete = [line for line, flags in zip(lines, is_missing) if flags.any()]
    source.warn_of_lines(f"NaN stands for {counted(int(is_missing.sum()), 'missing landmark')}", incomplete)
    return Landmarks(torch.from_numpy(landmarks), table)

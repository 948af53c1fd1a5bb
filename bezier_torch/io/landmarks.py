"""Configurations of landmarks, from tables and from TPS files."""

import re
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.files import PathLike
from .columns import Columns, other_columns
from .table import LONGEST_PREAMBLE, Table
from .text import Source, counted
from .tps import START, read_tps

_COORDINATE = re.compile(
    r"(?:([xyz])[._ ]?(\d{1,9})|(?:lm|p)?[._ ]?(\d{1,9})[._ ]?([xyz]))(?: ?[\[(]\w*[\])])?", re.ASCII
)


@dataclass(frozen=True, eq=False, repr=False)
class Landmarks:
    """What `read_landmarks` returns.

    Attributes:
        landmarks: `(N, k, 2 or 3)` in float64. NaN where one is missing.
        table: The other columns, as `read_table` gives them. Of a TPS file, those of `id`, `image`, `comment` and
            `scale` that it has.
    """

    landmarks: Tensor
    table: Columns

    def __len__(self) -> int:
        return len(self.landmarks)

    def __repr__(self) -> str:
        return f"Landmarks(shape={tuple(self.landmarks.shape)}, table={list(self.table)})"


def _coordinates(names: list[str]) -> list[tuple[int, str, int]]:
    """The landmark, the axis and the column of each."""
    matches = ((column, _COORDINATE.fullmatch(name.lower())) for column, name in enumerate(names))
    return sorted((int(each[2] or each[3]), each[1] or each[4], column) for column, each in matches if each)


def _read_table(source: Source) -> tuple[np.ndarray, Columns, list[int]]:
    table = Table(source)
    above = sorted(table.lines[:LONGEST_PREAMBLE] + table.comments[:LONGEST_PREAMBLE])
    headers = [line for line in above if len(_coordinates(table.names(line))) > 1]
    if not headers:
        raise source.error(above[0] if above else 1, "no header with x1, y1, x2, ... follows, and no record with LM=")
    line = next((line for line in headers if line not in table.comments), headers[0])
    table.start_below(line, table.names(line))
    found = _coordinates(table.header)
    axes, first = "xyz" if any(axis == "z" for _, axis, _ in found) else "xy", min(found[0][0], 1)
    for place in range(-(-len(found) // len(axes)) * len(axes)):
        wanted, own = (
            (first + place // len(axes), axes[place % len(axes)]),
            found[place][:2] if place < len(found) else None,
        )
        if own != wanted:
            (number, axis), fault = (own, "repeated") if own is not None and own < wanted else (wanted, "missing")
            raise source.error(table.header_line, f"the column {axis}{number} is {fault}")
    columns = [column for _, _, column in found]
    values, is_sound = table.numbers(columns)
    others = other_columns(table, columns, is_sound)
    return (
        values[is_sound].reshape(-1, len(found) // len(axes), len(axes)),
        others,
        np.array(table.lines)[is_sound].tolist(),
    )


def read_landmarks(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Landmarks:
    """Reads a table with the columns x1, y1[, z1], x2, ..., or one of tpsDig's TPS files.

    A landmark is missing, with a warning, if one of its cells is empty or `NA` or, in TPS, if all are -1. There, each
    record is multiplied by its own `SCALE=`, and curves are skipped.

    Args:
        path: The file.
        errors: `"skip"` leaves out faulty rows or records, with one warning.
        encoding: Needed only for a legacy code page other than Windows' western one.
    """
    source = Source(path, errors, encoding)
    with np.errstate(over="ignore"):
        landmarks, table, lines = (read_tps if any(map(START.match, source.lines)) else _read_table)(source)
    source.finish(len(landmarks), "landmarks")
    is_missing = ~np.isfinite(landmarks).all(2)
    landmarks[is_missing] = np.nan
    incomplete = [line for line, flags in zip(lines, is_missing) if flags.any()]
    source.warn_of_lines(f"NaN stands for {counted(int(is_missing.sum()), 'missing landmark')}", incomplete)
    return Landmarks(torch.from_numpy(landmarks), table)

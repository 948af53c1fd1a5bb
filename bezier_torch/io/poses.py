"""Trajectories of poses: TUM, EuRoC, TUM-VI, KITTI, and tables that name their columns."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.files import PathLike, replacing
from .._support.tensors import ArrayLike, as_real, first_true
from ..manifolds.adapter import checks_of
from ..manifolds.checks import TOLERANCE
from ..manifolds.poses import Poses
from ..manifolds.rotations import homogeneous, nearest_quaternion, to_matrix
from ..manifolds.se3 import SE3
from ..splines.clock import read_times
from .cells import SEPARATORS, split, trimmed
from .numbers import is_missing, is_number
from .pose_columns import IF_FIRST, PoseColumns, named_columns, names_a_pose
from .table import COMMENT_SIGN, Table
from .text import Source, shown

_COMMENT = re.compile(rf"{COMMENT_SIGN}|\s*(%|//)")
_REMARK = re.compile(r'^(\s*"?)[#%/\s]*([\w ]+:\s+)?')  # before the names, as in "# columns: "
_BRACKETS = re.compile(r"\s?[\[(][^\[\]()]*[\])]")  # a unit, which belongs to the name before it
_ROUNDED = re.compile(r"\d([.,]\d{1,8})?E\+\d+", re.IGNORECASE)
_BLOCK = 1 << 14


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What `read_poses` returns, in float64 and in the order of the file.

    Attributes:
        t: Seconds, `(N,)`. Where the file has no times, the frames' numbers from 0.
        poses: Positions and unit quaternions as xyzw, `(N, 7)`, for `Poses`. NaN where a row has none.
        weights: 1, or 0 for those rows.
    """

    t: Tensor
    poses: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"Trajectory(poses={len(self)}, missing={int((self.weights == 0).sum())})"

    @functools.cached_property
    def matrices(self) -> Tensor:
        """The same poses as `(N, 4, 4)`, for `SE3`."""
        return homogeneous(to_matrix(self.poses[:, 3:].roll(1, 1)), self.poses[:, :3], True)


def _is_data(cells: list[str]) -> bool:
    """Even a row that is damaged or cut short is no title."""
    flags = [is_number(cell) or is_missing(cell) for cell in cells if cell]
    return 2 * sum(flags) > max(len(flags), 5) or (flags[:1] == [True] and (all(flags) or sum(flags) > 2))


def _names(line: str, table: Table) -> list[str]:
    """A comment need not have the separator of the rows."""
    text = _REMARK.sub(r"\1", line) if _COMMENT.match(line) else line
    for separator in dict.fromkeys((table.separator, *SEPARATORS, None)):
        names = trimmed(
            split(text if separator else _BRACKETS.sub(lambda unit: "".join(unit[0].split()), text), separator)
        )
        if len(names) >= 6:
            return names
    return []


def _is_matrix(table: Table, names: list[str]) -> bool:
    return table.usual_width - table.margin == 12 and not re.search(r"q|w\b", " ".join(names).lower())


def _named(table: Table, line: int, names: list[str], scalar_first: bool | None) -> PoseColumns:
    if _COMMENT.match(table.source.lines[line - 1]):  # It may name only the first columns, or go on with a remark.
        names = [*names, *[""] * table.usual_width][: table.usual_width]
    table.start(line + 1, names, line)
    units = [f" [{unit}]" if unit else "" for unit in table.units] or [""] * len(names)
    return named_columns([name + unit for name, unit in zip(names, units)], scalar_first)


def _columns(table: Table, scalar_first: bool | None) -> PoseColumns:
    """Starts the table, too."""
    source = table.source
    line = first = next((line for line in table.lines if _is_data(table.cells(line))), 0)
    if not first:
        raise source.error(table.lines[-1] if table.lines else 1, "there are no rows of numbers")
    try:
        for line in range(first - 1, max(first - 1000, 0), -1):
            names = _names(source.lines[line - 1], table)
            if names_a_pose(names) and not _is_matrix(table, names):
                return _named(table, line, names, scalar_first)
            is_header = table.separator is not None and len(names) == table.usual_width
            if is_header and scalar_first is None and not _is_matrix(table, names):
                raise ValueError(f"the header names no pose; {IF_FIRST}")
        table.start(line := first)
        return PoseColumns.unnamed(table.margin, table.usual_width - table.margin, scalar_first)
    except ValueError as error:
        raise source.error(line, str(error)) from None


def _of_matrices(rows: Tensor) -> Tensor:
    """(N, 3, 4) to (N, 7)."""
    quaternions = nearest_quaternion(rows[:, :, :3].nan_to_num(0).contiguous())
    return torch.cat([rows[:, :, 3], quaternions.roll(-1, 1) * torch.where(quaternions[:, :1] < 0, -1, 1)], 1)


def _poses(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """(N, 7), how far each row is from being a pose, and what is wrong then."""
    if values.shape[1] == 7:
        norms = np.sqrt(np.einsum("ij,ij->i", values[:, 3:], values[:, 3:]))
        values[:, 3:] /= norms[:, None]
        return values, abs(norms - 1), "the quaternion is not of unit length"
    poses, defects = [], []
    for rows in torch.from_numpy(values).view(-1, 3, 4).split(_BLOCK):
        poses.append(_of_matrices(rows))
        defects.append((to_matrix(poses[-1][:, 3:].roll(1, 1)) - rows[:, :, :3]).abs().amax((1, 2)))
    return torch.cat(poses).numpy(), torch.cat(defects).numpy(), "the 12 numbers are not the rows of a matrix [R | t]"


def _seconds(table: Table, columns: PoseColumns, values: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    if len(columns.time) != 1:
        return values[:, 0] + values[:, 1] / 1e9 if columns.time else np.arange(len(values), dtype=float)
    times, sizes = values[:, 0], abs(values[:, 0])
    for place in np.flatnonzero(is_sound & (sizes > 1e8) & (sizes % 10 == 0))[:1000]:
        if _ROUNDED.fullmatch(cell := table.cells(table.lines[place])[columns.time[0]]):
            raise table.source.error(
                table.lines[place], f"the time {shown(cell)} has been rounded, as by a spreadsheet"
            )
    # In seconds, no date of our era is that large.
    usual = np.median(known[:: len(known) // 1000 + 1]) if len(known := sizes[np.isfinite(sizes)]) else 0
    return times / (
        columns.per_second or (1e9 if usual > 1e17 else 1e6 if usual > 1e14 else 1e3 if usual > 1e11 else 1)
    )


@np.errstate(all="ignore")
def read_poses(
    path: PathLike, *, scalar_first: bool | None = None, errors: str = "raise", encoding: str | None = None
) -> Trajectory:
    """Reads TUM, EuRoC, TUM-VI and KITTI files, and any table whose header names a position and a quaternion.

    A header decides the order of the columns and the unit of time. Without one, 8 columns are TUM's time, position and
    xyzw, and 12 are KITTI's matrix. Times without a unit are seconds, unless they are as large as today's date is in
    milliseconds, microseconds or nanoseconds.

    Args:
        path: The file.
        scalar_first: Whether the quaternions are wxyz, where no header says so.
        errors: `"skip"` leaves out faulty rows, with one warning.
        encoding: Needed only for a legacy code page in which even digits differ.
    """
    table = Table(source := Source(path, errors, encoding), _COMMENT.match)
    columns = _columns(table, scalar_first)
    values, is_sound = table.numbers([*columns.time, *columns.pose])
    is_known, t = ~np.isnan(values).any(1), _seconds(table, columns, values, is_sound)
    poses, defects, cause = _poses(np.ascontiguousarray(values[:, len(columns.time) :]))
    for place in np.flatnonzero(is_known & ~(defects <= TOLERANCE)):
        source.fault(table.lines[place], cause)
        is_sound[place] = False
    poses[~is_known] = np.nan
    source.finish(int(is_sound.sum()), "poses")
    kept = slice(None) if is_sound.all() else is_sound
    return Trajectory(*(torch.from_numpy(each[kept]) for each in (t, poses, is_known.astype(float))))


def write_poses(path: PathLike, t: Any, poses: ArrayLike) -> None:
    """Writes a TUM file, with all digits. A pose that holds NaN becomes a row of `nan`.

    Args:
        path: The file. It is replaced only once the new one is complete.
        t: Seconds or `datetime64`, `(N,)`.
        poses: Positions and quaternions as xyzw, `(N, 7)`, or matrices `(N, 4, 4)`.
    """
    (times, is_dated), given = read_times(t, "t", torch.device("cpu")), as_real(poses, "poses").detach().cpu().double()
    if times.ndim != 1 or given.shape not in ((len(times), 7), (len(times), 4, 4)):
        shapes = f"{tuple(times.shape)} and {tuple(given.shape)}"
        raise ValueError(f"t must be (N,), and poses (N, 7) or (N, 4, 4), not {shapes}.")
    is_known = ~given.flatten(1).isnan().any(1)
    if (bad := first_true(is_known & ~times.isfinite())) is not None:
        raise ValueError(f"t[{bad}] is {times[bad].item()}.")
    places = is_known.nonzero().squeeze(1)
    checks_of(Poses() if given.ndim == 2 else SE3()).values(given[is_known], lambda place: f"poses[{places[place]}]")
    rows = (given if given.ndim == 2 else _of_matrices(given[:, :3])).masked_fill(~is_known[:, None], torch.nan)
    with replacing(path) as file:
        file.write(b"# timestamp tx ty tz qx qy qz qw\n")
        for own, block in zip(times.split(_BLOCK), rows.split(_BLOCK)):
            stamps = [_of_nanoseconds(each) if is_dated else repr(each) for each in own.tolist()]
            file.write(
                "".join(f"{stamp} {' '.join(map(repr, row))}\n" for stamp, row in zip(stamps, block.tolist())).encode()
            )


def _of_nanoseconds(count: int) -> str:
    seconds, rest = divmod(abs(count), 10**9)
    return f"{'-' * (count < 0)}{seconds}.{rest:09}"

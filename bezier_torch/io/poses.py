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
from .pose_columns import PoseColumns
from .pose_header import COMMENT, start_poses
from .table import Table
from .text import Source, shown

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
    if not columns.time:
        return np.arange(len(values), dtype=float)
    if len(columns.time) == 2:  # The second is a fraction, unless it is the whole time again.
        seconds, fractions = values[:, 0], values[:, 1] / (columns.per_second or 1)
        return seconds if (fractions >= 1).any() or (seconds % 1 > 0).any() else seconds + fractions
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
    table = Table(source := Source(path, errors, encoding), COMMENT.match)
    columns = start_poses(table, scalar_first)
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

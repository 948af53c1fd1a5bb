"""Reads and writes trajectories of poses."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from .._support.arguments import ArrayLike, as_real, first_true
from .._support.files import PathLike, replacing
from .._support.pickling import Versioned
from ..manifolds.adapters.adapter import checks_of
from ..manifolds.core.checks import TOLERANCE
from ..manifolds.spaces.poses import Poses
from ..manifolds.spaces.rotations import homogeneous, nearest_quaternion, to_matrix
from ..manifolds.spaces.se3 import SE3
from ..splines.clock import read_times
from .pose_layout import COMMENT, ColumnChoice, PoseLayout, PoseOptions, converters_of, find_layout, read_seconds
from .table import Table
from .text import Source

_BLOCK = 1 << 14  # This many rows are converted or written at a time.


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Versioned):
    """Holds the poses that `read_poses` returns, in float64 and in the order of the file.

    Attributes:
        t: The times in seconds, `(N,)`. Where the file has no times, these are the frames' numbers from 0.
        poses: The positions and the unit quaternions as xyzw, `(N, 7)`, for `Poses`. A row without a pose has NaN.
        weights: 0 for each row without a pose, and 1 for the others, `(N,)`.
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
        """The same poses as homogeneous matrices `(N, 4, 4)`, for `SE3`."""
        return homogeneous(to_matrix(self.poses[:, 3:].roll(1, 1)), self.poses[:, :3], True)


def _poses_of_matrices(matrices: Tensor) -> Tensor:
    """Converts matrices [R | t], `(N, 3, 4)`, to the nearest poses `(N, 7)` with w >= 0."""
    quaternions = nearest_quaternion(matrices[:, :, :3].nan_to_num(0).contiguous())
    signs = torch.where(quaternions[:, :1] < 0, -1, 1)
    return torch.cat([matrices[:, :, 3], quaternions.roll(-1, 1) * signs], 1)


def _poses(values: np.ndarray, layout: PoseLayout) -> tuple[np.ndarray, np.ndarray, str]:
    """Returns the poses `(N, 7)`, how far each row is from being one, and what to say of a row that is too far."""
    if layout.euler_order is not None:
        rotations = Rotation.from_euler(layout.euler_order, np.nan_to_num(values[:, 3:]) % 720, degrees=True)
        values = np.hstack([values[:, :3], rotations.as_quat()])
    if values.shape[1] == 7:
        norms = np.sqrt(np.einsum("ij,ij->i", values[:, 3:], values[:, 3:]))
        values[:, 3:] /= norms[:, None]
        return values, abs(norms - 1), "the quaternion is not of unit length"
    poses, defects = [], []
    for matrices in torch.from_numpy(values).view(-1, 3, 4).split(_BLOCK):
        poses.append(_poses_of_matrices(matrices))
        defects.append((to_matrix(poses[-1][:, 3:].roll(1, 1)) - matrices[:, :, :3]).abs().amax((1, 2)))
    return torch.cat(poses).numpy(), torch.cat(defects).numpy(), "the 12 numbers are not the rows of a matrix [R | t]"


@np.errstate(all="ignore")
def read_poses(
    path: PathLike,
    *,
    scalar_first: bool | None = None,
    errors: str = "raise",
    encoding: str | None = None,
    columns: ColumnChoice | None = None,
    time_unit: str | None = None,
    body: str | None = None,
) -> Trajectory:
    """Reads poses from files of TUM, EuRoC, TUM-VI, KITTI, ROS and Motive, and from any other table.

    A header decides the order of the columns and the unit of time. Without one, 8 columns are TUM's time, position and
    xyzw, and 12 are KITTI's matrix. Times without a unit are seconds, unless they are as large as today's date is in
    milliseconds, microseconds or nanoseconds. ISO dates become seconds since 1970 UTC. Where a file is unclear, a
    warning or an error names the option that settles it.

    Args:
        path: The file.
        scalar_first: Whether the quaternions are wxyz, where neither a header nor `columns` says so.
        errors: `"raise"` stops at the first faulty row, and `"skip"` leaves such rows out, with one warning.
        encoding: The file's encoding, which is needed only for a legacy code page other than cp1252.
        columns: Where things are, by name or by number from 0, as in `{"t": 0, "position": [3, 4, 5], "quaternion":
            [6, 7, 8, 9]}`. The quaternion is listed as x, y, z, w, whatever its order in the file. `"t"` may also be a
            pair of seconds and nanoseconds, a pair of a date and a time of day, or None to count the rows. What is left
            out is found as usual.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`: the unit of the time's column, whatever the header says.
        body: The name of the rigid body or bone to read, if the file has several.

    Returns:
        The times, the poses, and weights that are 0 for rows with a missing value.

    Raises:
        ValueError: If the file is faulty or unclear, or an option does not fit it. The message names the line.
        TypeError: If `columns` or `body` has the wrong type.
        OSError: If the file cannot be read.
    """
    options = PoseOptions(scalar_first, columns, time_unit, body)
    source = Source(path, errors, encoding)
    table = Table(source, COMMENT.match)
    layout = find_layout(table, options)
    if not table.lines:
        source.finish(0, "poses")
    time_count = len(layout.time.columns)
    values, is_valid = table.numbers([*layout.time.columns, *layout.pose], converters_of(table, layout.time))
    t = read_seconds(table, layout, values[:, :time_count], is_valid, options.per_second)
    is_known = ~(np.isnan(t) | np.isnan(values[:, time_count:]).any(1))

    poses, defects, cause = _poses(np.ascontiguousarray(values[:, time_count:]), layout)
    is_improper = is_known & ~(defects <= TOLERANCE)
    if is_improper.sum() == is_known.sum():
        cause += "; if the pose is in other columns, name them with columns="
    for index in np.flatnonzero(is_improper):
        source.fault(table.lines[index], cause)
    is_valid &= ~is_improper
    poses[~is_known] = np.nan
    source.finish(int(is_valid.sum()), "poses")
    if not is_known.any():
        source.warn("every row lacks a value, so all poses are NaN; if they are in other columns, pass columns=")
    kept = slice(None) if is_valid.all() else is_valid
    return Trajectory(
        t=torch.from_numpy(t[kept]),
        poses=torch.from_numpy(poses[kept]),
        weights=torch.from_numpy(is_known[kept].astype(float)),
    )


def _seconds_text(nanoseconds: int) -> str:
    seconds, rest = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{rest:09}"


def write_poses(path: PathLike, t: Any, poses: ArrayLike) -> None:
    """Writes a TUM file, with all digits. A pose that holds NaN becomes a row of `nan`.

    Args:
        path: The file. An existing one keeps its permissions, and is replaced only once the new one is complete. A
            pipe or a device is written to directly.
        t: Seconds or `datetime64`, `(N,)`.
        poses: Positions and quaternions as xyzw, `(N, 7)`, or matrices `(N, 4, 4)`.

    Raises:
        ValueError: If the shapes do not agree, a pose is not a rigid motion, or its time is not finite.
        TypeError: If `poses` does not hold real numbers.
        OSError: If the file cannot be written.
    """
    times, is_dated = read_times(t, "t", torch.device("cpu"))
    given = as_real(poses, "poses").detach().cpu().double()
    if times.ndim != 1 or given.shape not in ((len(times), 7), (len(times), 4, 4)):
        shapes = f"{tuple(times.shape)} and {tuple(given.shape)}"
        raise ValueError(f"t must be (N,), and poses (N, 7) or (N, 4, 4), not {shapes}.")
    is_known = ~given.flatten(1).isnan().any(1)
    if (bad := first_true(is_known & ~times.isfinite())) is not None:
        raise ValueError(f"t[{bad}] is {times[bad].item()}.")
    indices = is_known.nonzero().squeeze(1)
    checks_of(Poses() if given.ndim == 2 else SE3()).values(given[is_known], lambda index: f"poses[{indices[index]}]")

    rows = given if given.ndim == 2 else _poses_of_matrices(given[:, :3])
    rows = rows.masked_fill(~is_known[:, None], torch.nan)
    time_text = _seconds_text if is_dated else repr
    with replacing(path) as file:
        file.write(b"# timestamp tx ty tz qx qy qz qw\n")
        for block_times, block in zip(times.split(_BLOCK), rows.split(_BLOCK)):
            pairs = zip(block_times.tolist(), block.tolist())
            file.write("".join(f"{time_text(time)} {' '.join(map(repr, row))}\n" for time, row in pairs).encode())

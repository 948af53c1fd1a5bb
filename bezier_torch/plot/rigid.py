"""Draws splines of rotations and poses."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from .._support.reporting import warn
from ..manifolds.spaces.poses import Poses
from ..manifolds.spaces.quaternions import UnitQuaternions
from ..manifolds.spaces.se3 import SE3
from ..manifolds.spaces.so3 import SO3
from ..motion.bodies import format_of
from ..splines.spline import BezierSpline
from ._canvas import check_single, checked_axes, dense_points, even_points, fit_limits, to_numpy

_Arguments = ParamSpec("_Arguments")


def _warns_of_the_default_order(draw: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Wraps `frames` so that it warns if it gets quaternions without `scalar_first`.

    A function cannot tell its own default from the same value passed to it, but a wrapper can.
    """

    @functools.wraps(draw)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        ax = draw(*arguments, **options)
        spline: Any = arguments[0] if arguments else options["spline"]
        if "scalar_first" not in options and isinstance(spline.manifold, Poses | UnitQuaternions):
            warn(
                "frames takes the quaternions for wxyz, but the file readers and SciPy give xyzw. Pass "
                "scalar_first=False for those, or scalar_first=True.",
                UserWarning,
            )
        return ax

    return checked


@_warns_of_the_default_order
def frames(
    spline: BezierSpline, *, count: int = 12, size: float | None = None, scalar_first: bool = True, ax: Any = None
) -> Any:
    """Draws a body's x, y and z axes, in red, green and blue, along a spline of poses. Rotations are set in a row.

    Args:
        spline: One spline on `SE3`, `Poses`, `SO3` or `UnitQuaternions`.
        count: How many frames to draw, evenly in time.
        size: The length of an axis. By default it is a tenth of the picture.
        scalar_first: Whether quaternions are wxyz rather than xyzw. What `bt.io` reads needs False. Without this
            argument, quaternions are taken for wxyz, with a warning.
        ax: Axes with `projection="3d"` to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the spline is a batch or lies on another manifold, or `ax` is two-dimensional.
    """
    check_single(spline)
    if not isinstance(spline.manifold, SE3 | Poses | SO3 | UnitQuaternions):
        raise ValueError(f"Frames need rotations or poses, not a spline on {spline.manifold}.")
    body = format_of(spline.manifold, None if scalar_first and spline.manifold.ndim == 2 else scalar_first)
    ax = checked_axes(ax, 3)
    points = even_points(spline, count)
    matrices = to_numpy(body.rotation(points))
    origins = to_numpy(body.position(points))
    path = to_numpy(body.position(dense_points(spline)))
    if not body.has_position:
        origins = path = np.linspace([0, 0, 0], [1, 0, 0], count)
    ax.plot(*path.T, color="0.3", linewidth=1)
    length = size or np.ptp(path, axis=0).max() / 10 or 1
    tips = origins[:, None] + matrices.transpose(0, 2, 1) * length
    for origin, ends in zip(origins, tips):
        for end, color in zip(ends, ("tab:red", "tab:green", "tab:blue")):
            ax.plot(*np.stack([origin, end], 1), color=color)
    fit_limits(ax, tips)
    return ax

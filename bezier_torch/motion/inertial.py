"""The readings of inertial sensors."""

from typing import Any

import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from .._support.numerics import in_full_precision
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline
from .bodies import Body, body_of


def _body(spline: BezierSpline, scalar_first: bool | None) -> Body:
    if not isinstance(spline, BezierSpline):
        raise TypeError(f"spline must be a BezierSpline, not {type(spline).__name__}. A layer or a fit has `.spline`.")
    return body_of(spline.manifold, scalar_first)


def _jet(spline: BezierSpline, points: Tensor, t: Any, index: ArrayLike | None, order: int) -> tuple[Tensor, ...]:
    manifold, _, layout, clock = spline.parts
    return SplineParts(manifold, points, layout, clock).motion(t, index, (0, order))


def _spin(
    spline: BezierSpline, t: Any, order: int, frame: str, scalar_first: bool | None, index: ArrayLike | None
) -> Tensor:
    if frame not in ("body", "world"):
        raise ValueError(f"frame must be 'body' or 'world', not {frame!r}.")
    body = _body(spline, scalar_first)
    return in_full_precision(
        lambda points: body.spin(*_jet(spline, points, t, index, order), in_world=frame == "world"),
        spline.control_points,
    )


def angular_velocity(
    spline: BezierSpline,
    t: Any,
    *,
    frame: str = "body",
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """The axis of the turn times its rate, `(..., N, 3)`, in radians per unit of t. A gyroscope reads the body's.

    Args:
        spline: Of rotations or poses.
        t: Times, as for the spline itself, like `index`.
        frame: `"body"` or `"world"`.
        scalar_first: Whether quaternions are wxyz, and not xyzw. It has no default for them.

    >>> turn = bt.BezierSpline(bt.UnitQuaternions(), torch.tensor([[0.0, 0, 0, 1], [0, 0, 1, 1]]), 1)
    >>> bt.motion.angular_velocity(turn, 0.5, scalar_first=False)
    tensor([0.0000, 0.0000, 1.5708])
    """
    return _spin(spline, t, 1, frame, scalar_first, index)


def angular_acceleration(
    spline: BezierSpline,
    t: Any,
    *,
    frame: str = "body",
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """The rate of change of `angular_velocity`, which has the same arguments."""
    return _spin(spline, t, 2, frame, scalar_first, index)


def specific_force(
    spline: BezierSpline,
    t: Any,
    *,
    gravity: ArrayLike = (0, 0, -9.81),
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """What an accelerometer reads, `(..., N, 3)`: Rᵀ(ẍ - gravity). A spline of rotations stays in one place.

    Args:
        spline: As for `angular_velocity`, like `t`, `scalar_first` and `index`.
        gravity: In the world's frame, and in the units of the positions and times. It may be a parameter.

    >>> still = bt.BezierSpline(bt.SE3(), torch.eye(4)[None], 0)
    >>> bt.motion.specific_force(still, 0.0)
    tensor([0.0000, 0.0000, 9.8100])
    """
    body = _body(spline, scalar_first)
    is_listed = isinstance(gravity, (tuple, list)) and not any([isinstance(each, (tuple, list)) for each in gravity])  # noqa: C419
    given: Any = gravity if is_listed else as_real(gravity, "gravity")
    if (shape := (len(given),) if is_listed else tuple(given.shape))[-1:] != (3,):
        raise ValueError(f"gravity must have three coordinates, but has the shape {shape}.")

    def force(points: Tensor) -> Tensor:
        x, acceleration = _jet(spline, points, t, index, 2)
        own = body.position(acceleration)
        # Plain numbers need no tensor, which a GPU would have to be sent.
        felt = torch.stack([own[..., i] - given[i] for i in range(3)], -1) if is_listed else own - given.to(own)
        return (body.rotation(x) * felt.unsqueeze(-1)).sum(-2)

    return in_full_precision(force, spline.control_points)

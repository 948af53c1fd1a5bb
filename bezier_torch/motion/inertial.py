"""Computes the readings of ideal gyroscopes and accelerometers along a spline."""

from typing import Any

import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from .._support.numerics import in_full_precision
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline
from .bodies import RigidBodyFormat, format_of


def _checked_format(spline: BezierSpline, scalar_first: bool | None) -> RigidBodyFormat:
    if not isinstance(spline, BezierSpline):
        raise TypeError(f"spline must be a BezierSpline, not {type(spline).__name__}. A layer or a fit has `.spline`.")
    return format_of(spline.manifold, scalar_first)


def _point_and_derivative(
    spline: BezierSpline, points: Tensor, t: Any, index: ArrayLike | None, order: int
) -> tuple[Tensor, ...]:
    """Returns the points and their derivatives of one order, with `points` in place of the spline's control points."""
    manifold, _, layout, clock = spline.parts
    return SplineParts(manifold, points, layout, clock).motion(t, index, (0, order))


def _angular_derivative(
    spline: BezierSpline, t: Any, order: int, frame: str, scalar_first: bool | None, index: ArrayLike | None
) -> Tensor:
    """Returns the angular velocity for the order 1, and the angular acceleration for the order 2."""
    if frame not in ("body", "world"):
        raise ValueError(f"frame must be 'body' or 'world', not {frame!r}.")
    body = _checked_format(spline, scalar_first)

    def rate(points: Tensor) -> Tensor:
        x, derivative = _point_and_derivative(spline, points, t, index, order)
        return body.angular_rate(x, derivative, in_world=frame == "world")

    return in_full_precision(rate, spline.parts.points)


def angular_velocity(
    spline: BezierSpline,
    t: Any,
    *,
    frame: str = "body",
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """Returns the angular velocity of a rigid body along a spline, which is its rotation axis times its rate.

    In the body's frame this is what a gyroscope reads: the vector ω with Ṙ = R [ω]×. In the world's frame it is Rω.

    Args:
        spline: A spline on `SO3`, `UnitQuaternions`, `SE3` or `Poses`, or on a `Power` of one of them.
        t: Times `(..., N)`, or `(T,)` with `index`.
        frame: `"body"` or `"world"`, the frame in which the result is given.
        scalar_first: Whether quaternions are wxyz rather than xyzw. A spline of quaternions needs it.
        index: For ragged times, the curve `(T,)` to which each time belongs.

    Returns:
        Vectors `(..., N, 3)` in radians per unit of t.

    Raises:
        ValueError: If the spline lies on another manifold, quaternions lack `scalar_first`, `frame` is unknown, or the
            times do not fit the spline's batch.
        TypeError: If `spline` is not a `BezierSpline`, or `t` holds dates and the knots do not.
        IndexError: If `index` names a curve that does not exist.

    >>> turn = bt.BezierSpline(bt.UnitQuaternions(), torch.tensor([[0.0, 0, 0, 1], [0, 0, 1, 1]]), 1)
    >>> bt.motion.angular_velocity(turn, 0.5, scalar_first=False)
    tensor([0.0000, 0.0000, 1.5708])
    """
    return _angular_derivative(spline, t, 1, frame, scalar_first, index)


def angular_acceleration(
    spline: BezierSpline,
    t: Any,
    *,
    frame: str = "body",
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """Returns the derivative in time of a rigid body's angular velocity along a spline.

    Args:
        spline: A spline on `SO3`, `UnitQuaternions`, `SE3` or `Poses`, or on a `Power` of one of them.
        t: Times `(..., N)`, or `(T,)` with `index`.
        frame: `"body"` or `"world"`, the frame in which the result is given.
        scalar_first: Whether quaternions are wxyz rather than xyzw. A spline of quaternions needs it.
        index: For ragged times, the curve `(T,)` to which each time belongs.

    Returns:
        Vectors `(..., N, 3)` in radians per unit of t squared.

    Raises:
        ValueError: If the spline lies on another manifold, quaternions lack `scalar_first`, `frame` is unknown, or the
            times do not fit the spline's batch.
        TypeError: If `spline` is not a `BezierSpline`, or `t` holds dates and the knots do not.
        IndexError: If `index` names a curve that does not exist.
    """
    return _angular_derivative(spline, t, 2, frame, scalar_first, index)


def specific_force(
    spline: BezierSpline,
    t: Any,
    *,
    gravity: ArrayLike = (0, 0, -9.81),
    scalar_first: bool | None = None,
    index: ArrayLike | None = None,
) -> Tensor:
    """Returns what an accelerometer on a rigid body reads along a spline, which is Rᵀ(ẍ - gravity).

    Here R is the body's rotation and x its position. A spline of rotations stays in one place.

    Args:
        spline: A spline on `SO3`, `UnitQuaternions`, `SE3` or `Poses`, or on a `Power` of one of them.
        t: Times `(..., N)`, or `(T,)` with `index`.
        gravity: The acceleration of free fall in the world's frame, in the units of the positions and times. It may be
            a parameter.
        scalar_first: Whether quaternions are wxyz rather than xyzw. A spline of quaternions needs it.
        index: For ragged times, the curve `(T,)` to which each time belongs.

    Returns:
        Vectors `(..., N, 3)` in the body's frame.

    Raises:
        ValueError: If the spline lies on another manifold, quaternions lack `scalar_first`, `gravity` does not have
            three coordinates, or the times do not fit the spline's batch.
        TypeError: If `spline` is not a `BezierSpline`, or `t` holds dates and the knots do not.
        IndexError: If `index` names a curve that does not exist.

    >>> still = bt.BezierSpline(bt.SE3(), torch.eye(4)[None], 0)
    >>> bt.motion.specific_force(still, 0.0)
    tensor([0.0000, 0.0000, 9.8100])
    """
    body = _checked_format(spline, scalar_first)
    is_listed = isinstance(gravity, (tuple, list)) and not any([isinstance(each, (tuple, list)) for each in gravity])  # noqa: C419
    given: Any = gravity if is_listed else as_real(gravity, "gravity")
    shape = (len(given),) if is_listed else tuple(given.shape)
    if shape[-1:] != (3,):
        raise ValueError(f"gravity must have three coordinates, but has the shape {shape}.")

    def force(points: Tensor) -> Tensor:
        x, acceleration = _point_and_derivative(spline, points, t, index, 2)
        linear = body.position(acceleration)
        if is_listed:  # Plain numbers need no tensor, which would have to be sent to a GPU.
            felt = torch.stack([linear[..., i] - given[i] for i in range(3)], -1)
        else:
            felt = linear - given.to(linear)
        return (body.rotation(x) * felt.unsqueeze(-1)).sum(-2)

    return in_full_precision(force, spline.parts.points)

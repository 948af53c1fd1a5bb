"""Single Bézier curves."""

from typing import Any

import geoopt
from torch import Tensor

from .._ops.registry import MAX_DEGREE
from .._support.arguments import ArrayLike, as_real
from ..manifolds.adapters.adapter import checks_of, geometry_of
from .clock import Clock, read_times
from .layout import layout_of
from .parts import SplineParts


def de_casteljau(manifold: geoopt.Manifold, points: ArrayLike, t: Any, *, index: ArrayLike | None = None) -> Tensor:
    """Evaluates Bézier curves, which run from their first control point at t = 0 to their last at t = 1.

    De Casteljau's algorithm replaces each pair of neighbouring points by the point at time t on the geodesic between
    them, until one point is left.

    Args:
        manifold: One of this package's manifolds, or any geoopt manifold with `expmap` and `logmap`.
        points: Control points `(..., k + 1, *P)`, for a degree k up to 64. They are projected onto the manifold.
        t: Times `(..., N)` in any order. A single number drops the axis N from the result.
        index: For ragged batches, the curve `(T,)` of each time, counted in the flattened batch. `t` is then `(T,)`.

    Returns:
        The points `(..., N, *P)`, or `(T, *P)` with an index.

    Raises:
        ValueError: If a shape does not suit the manifold or the other arguments, the degree is above 64, or t is on
            another GPU than the points.
        TypeError: If `manifold` is no such manifold, the points or times are not real numbers, or the index does not
            hold integers.
        IndexError: If an index names no curve, on the CPU.

    >>> bt.de_casteljau(bt.Sphere(), torch.eye(3), 0.5)
    tensor([0.4082, 0.8165, 0.4082])
    """
    space, controls = geometry_of(manifold), as_real(points, "points")
    checks_of(manifold).shape(controls, "points", "k + 1")
    axis = controls.ndim - space.ndim - 1
    degree = int(controls.shape[axis]) - 1
    if not 0 <= degree <= MAX_DEGREE:
        raise ValueError(f"A curve needs 1 to {MAX_DEGREE + 1} control points (degree {MAX_DEGREE}), not {degree + 1}.")
    times, is_dated = read_times(t, "t", controls.device)
    if is_dated:
        raise TypeError("de_casteljau takes times from 0 to 1. For datetime64, give a BezierSpline such knots.")
    return SplineParts(manifold, controls, layout_of(degree), Clock()).motion_at(times, False, index, (0,))[0]

"""Splines with given values and derivatives at their knots."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from ..._ops.operator import push_forward
from ..._support.arguments import ArrayLike, as_real, name_entry
from ..._support.tensors import broadcast_batches, scaled, split_shape
from ...manifolds.core.checks import projected
from ...manifolds.core.geometry import Geometry, Jet
from ...manifolds.kernels import maps
from ...splines.layout import layout_of
from ...splines.parts import SplineParts
from ...splines.spline import BezierSpline, spline_of
from ...splines.states import check_finite, check_legs, check_tangent
from ..data.observations import Observations
from ..reporting.rounding import has_coarse_legs
from ..reporting.warnings import warn_of_rounding
from .interpolation_knots import batch_clock, knot_rows


def _second_points(leaf: Geometry, x: Tensor, leg: Tensor, bend: Tensor) -> Jet:
    """Returns the second control point from a segment's end x.

    The acceleration at the end is the polygon's bend at the first control point, as the logarithm at the end sees it.
    """
    near = leaf.exp(x, leg)
    carried = leaf.tangent(near, push_forward(lambda own: leaf.exp(x, own), (leg,), (bend,)))
    return (leaf.exp(near, carried - leaf.log(near, x)),)


def _inwards(space: Geometry, lengths: Tensor, degree: int, x: Tensor, velocity: Tensor, *acceleration: Tensor) -> Jet:
    """Returns the control points from an end x into a segment. A negative length means that the segment ends at x."""
    leg = scaled(lengths / degree, velocity)
    bends = [scaled(lengths.square() / (degree * (degree - 1)), each) for each in acceleration]
    return x, maps.exp(space, x, leg), *(space.on_leaves(_second_points, x, leg, bend)[0] for bend in bends)


@torch.compiler.disable
def hermite(
    manifold: geoopt.Manifold, t: Any, y: ArrayLike, velocities: ArrayLike, accelerations: ArrayLike | None = None
) -> BezierSpline:
    """Returns the spline that has the given points and derivatives at its knots.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        t: Distinct times `(..., N)`, in any order.
        y: Points `(..., N, *P)`.
        velocities: Tangent vectors at the points, per unit of t or, for `datetime64`, per second.
        accelerations: Covariant accelerations, as `BezierSpline.acceleration` gives them.

    Returns:
        A C¹ cubic spline or, with accelerations, a C² quintic one. It is differentiable in all its tensors.

    Raises:
        ValueError: If there are fewer than two points or a time occurs twice, shapes disagree, a point is off the
            manifold, or a vector is not tangent or would carry a control point half way round the manifold.

    >>> ease = bt.hermite(bt.Euclidean(), [0.0, 2.0], torch.tensor([[0.0], [1.0]]), torch.zeros(2, 1))
    >>> ease.velocity(1.0)
    tensor([0.7500])
    """
    data = Observations(manifold, t, y, None)
    space, shape, degree = data.space, data.point_shape, 3 if accelerations is None else 5
    named = {"velocities": velocities} | ({} if accelerations is None else {"accelerations": accelerations})
    vectors = {name: as_real(given, name).to(data.device) for name, given in named.items()}
    for name, each in vectors.items():
        if each.ndim < space.ndim or split_shape(each, space.ndim)[1] != shape:
            raise ValueError(f"{name} has the shape {tuple(each.shape)}, but the points have the shape {shape}.")
        if broadcast_batches(f"y and {name}", data.shape, split_shape(each, space.ndim)[0]) != data.shape:
            raise ValueError(f"{name} has the shape {tuple(each.shape)}, but the samples are {data.shape}.")
    chunk = data.chunk(slice(0, data.curves))
    (rows,) = knot_rows(data, chunk, False, None)
    places = rows.samples if chunk.kept is None else chunk.kept[rows.samples]

    def namer(name: str, own: Tensor) -> Any:
        return lambda place: name_entry(name, int(own.flatten()[place]), data.shape)

    lengths, jet = rows.clock.lengths(), [projected(space, chunk.y)[rows.samples]]
    assert lengths is not None
    legs = torch.cat([lengths, lengths[:, -1:]], 1) / degree
    for order, (name, each) in enumerate(vectors.items(), 1):
        picked = each.expand(data.shape + shape).reshape(-1, *shape)[places].double()
        check_tangent(space, jet[0], scaled(legs**order, picked), namer(name, places))
        jet.append(maps.tangent(space, jet[0], picked))
    for side, durations in ((slice(None, -1), lengths), (slice(1, None), -lengths)):
        x, velocity, *acceleration = (each[:, side] for each in jet)
        leg = scaled(durations / degree, velocity)
        check_legs(space, x, leg, namer("velocities", places[:, side]))
        for each in acceleration:
            bend = scaled(durations.square() / (degree * (degree - 1)), each)
            check_legs(space, x, leg + bend, namer("accelerations", places[:, side]), "large")

    first = _inwards(space, lengths[:, :1], degree, *(each[:, :1] for each in jet))
    later = _inwards(space, -lengths, degree, *(each[:, 1:] for each in jet))
    for own, side in ((first, slice(1)), (later, slice(1, None))):
        for name, near in zip(vectors, own[1:]):
            check_finite(space, near, namer(name, places[:, side]))
    points = torch.cat([*first, torch.stack(later[::-1], 2).flatten(1, 2)], 1)
    warn_of_rounding(data, has_coarse_legs(points, data.y.dtype))
    layout = layout_of((degree,) * lengths.shape[1], False, len(vectors))
    points = points.to(data.y.dtype).reshape(data.batch + points.shape[1:])
    return spline_of(SplineParts(manifold, points, layout, batch_clock(data, rows.clock)))

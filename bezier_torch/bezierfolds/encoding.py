"""Checks that a spline fits into a Bézierfold."""

import geoopt
import torch
from torch import Tensor

from ..manifolds.adapters.adapter import checks_of, geometry_of
from ..splines.layout import Layout
from ..splines.spline import BezierSpline


def checked_points(spline: BezierSpline, manifold: geoopt.Manifold, layout: Layout) -> Tensor:
    """Returns the control points, broadcast to its batch, of a spline with this manifold, layout and even knots."""
    if not isinstance(spline, BezierSpline):
        raise TypeError(f"encode takes a BezierSpline, not {type(spline).__name__}.")
    space = geometry_of(manifold)
    if spline.manifold != manifold and geometry_of(spline.manifold) != space:
        raise ValueError(f"The spline lies on {spline.manifold}, but the Bézierfold is over {manifold}.")
    has_other_joints = layout.has_joints and spline.continuity != layout.continuity
    if spline.degrees != layout.degrees or spline.closed != layout.closed or has_other_joints:
        raise ValueError(
            f"The Bézierfold holds splines with degrees={layout.degrees}, closed={layout.closed} and "
            f"continuity={layout.continuity}, but got {spline}."
        )
    lengths, knots = spline.parts.clock.lengths(), spline.parts.clock.knots
    if lengths is not None and knots is not None:
        allowed = 1e-6 * lengths + 4 * torch.finfo(knots.dtype).eps * knots[..., 1:].abs()
        if ((lengths - lengths.mean(-1, keepdim=True)).abs() > allowed).any():
            raise ValueError("The spline has uneven knots, which a Bézierfold cannot hold. Fit it with even ones.")
    points = spline.parts.points
    if not points.isfinite().all():
        checks_of(manifold).values(points, "control_points")
    return points.expand(*spline.batch_shape, *points.shape[-space.ndim - 1 :])

"""Measures what a spline that was found in float64 loses when it is returned in the narrower dtype of its data."""

import geoopt
import torch
from torch import Tensor

from ..._support.blocks import blocks
from ..._support.ranks import Ranks
from ..._support.tensors import add_rows
from ...manifolds.adapters.adapter import geometry_of
from ...manifolds.core.checks import projected
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import leaves, magnitude, to_leaves
from ...splines.clock import Clock
from ...splines.layout import Layout
from ...splines.parts import SplineParts
from ..data.axes import PerCurve
from ..data.observations import Chunk
from .summary import Summary

_UNSEEN = 1e-7  # Rounding errors whose squares are this share of the residuals' leave the sum of squares as it is.
_SPOILT = 0.1  # the share by which rounding must raise the sum of squares to deserve a warning
_LEG_SHARE = 0.01  # the share by which it must change a polygon's legs to deserve one


def _squared_rounding(space: Geometry, points: Tensor) -> PerCurve:
    """Estimates the squared distance by which the rounding of its coordinates moves each curve."""
    sizes = points.new_zeros(len(points), dtype=torch.float64)
    for (leaf, weights), (own,) in zip(leaves(space, points.shape[2:]), to_leaves(space, points[:, :1].double())):
        sizes += magnitude(leaf, own[:, 0]) @ weights.to(sizes)
    return torch.finfo(points.dtype).eps ** 2 * sizes


def _measured(parts: SplineParts, chunk: Chunk, rows: Tensor, is_dated: bool) -> PerCurve:
    """Returns the weighted sums of squares over some samples, about the very points that the splines give for them."""
    space, sums = geometry_of(parts.manifold), chunk.weights.new_zeros(chunk.size)
    for block in blocks(rows, chunk.y[:1].numel()):
        own = rows[block]
        (x,) = parts.evaluate(chunk.t[own], is_dated, chunk.index[own], (0,))
        squares = maps.dist2(space, projected(space, x.double()), projected(space, chunk.y[own]))
        add_rows(sums, chunk.index[own], chunk.weights[own] * squares)
    return sums * chunk.weight_unit


def as_rounded(
    manifold: geoopt.Manifold, layout: Layout, clock: Clock, chunk: Chunk, found: Summary, is_dated: bool, ranks: Ranks
) -> Summary:
    """Returns the summary with the `sse` and `r2` of its splines as they evaluate in their own dtype.

    Only curves whose residuals are near the rounding errors are measured again. Gradients stay those of the exact fit.
    """
    if found.points.dtype == torch.float64:
        return found
    with torch.no_grad():
        # The variance stands for how far the other control points may be from the first.
        eps, exact = torch.finfo(found.points.dtype).eps, found.sse.detach()
        rounding = found.weight * _squared_rounding(geometry_of(manifold), found.points) + eps**2 * found.variance
        if not (is_seen := rounding > _UNSEEN * exact).any():
            return found
        parts, rows = SplineParts(manifold, found.points, layout, clock), is_seen[chunk.index].nonzero().squeeze(1)
        rise = (ranks.sum(_measured(parts, chunk, rows, is_dated)) - exact).where(is_seen, 0)
        lost_share = (rise / found.variance).where(found.variance > 0, 0)
        # A fit without noise loses nothing that matters, as long as half of the dtype's digits are left for its course.
        is_too_coarse = (rise > _SPOILT * exact) & (lost_share > eps)
    return found._replace(sse=found.sse + rise, r2=found.r2 - lost_share, is_too_coarse=is_too_coarse)


@torch.no_grad()
def has_coarse_legs(points: Tensor, dtype: torch.dtype) -> PerCurve:
    """Says whether rounding polygons `(curves, K + 1, *P)` to a dtype changes their legs, and so their velocities."""
    if dtype == torch.float64:
        return points.new_zeros(len(points), dtype=torch.bool)
    legs, errors = (each.diff(dim=1).flatten(1).norm(dim=1) for each in (points, points - points.to(dtype)))
    noise = 1e-12 * points.flatten(1).norm(dim=1)  # The legs of a constant curve are float64's own rounding errors.
    return errors > max(_LEG_SHARE, torch.finfo(dtype).eps ** 0.5) * legs + noise

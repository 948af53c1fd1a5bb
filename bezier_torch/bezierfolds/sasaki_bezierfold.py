"""Cubic splines as points of a product of tangent bundles."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, check_count
from .._support.blocks import in_blocks
from .._support.tensors import merge_batch
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.kernels import maps
from ..manifolds.products.power import Power
from ..splines.layout import layout_of
from ..splines.spline import BezierSpline
from .encoding import checked_points
from .tangent_bundle import TangentBundle


class SasakiBezierfold(Power):
    """The manifold of cubic C¹ splines B with the Sasaki metric. A point has the shape `(knots, 2, *P)`.

    It holds the pair (B(i), B'(i) / 3) at each knot i, with time on [0, L]. An open spline has `segments + 1` knots,
    and a closed one `segments`. `logmap` finds, knot by knot, the path of pairs (pᵢ(s), uᵢ(s)) that minimises

        E = Σᵢ ∫ |pᵢ'(s)|² + |Duᵢ/ds|² ds   over s in [0, 1],

    where D/ds is the covariant derivative, and `dist2` is that least energy. `TangentBundle` gives their accuracy.

    Args:
        manifold: The manifold on which the splines lie: one of this package's, or any geoopt manifold with `expmap` and
            `logmap`.
        segments: The number L of cubic segments.
        closed: Whether the splines are periodic.

    Raises:
        TypeError: If `manifold` is no such manifold, or `segments` is not an integer.
        ValueError: If `segments` is less than 1.

    >>> space = bt.SasakiBezierfold(bt.Sphere(), segments=2)
    >>> space.encode(bt.BezierSpline(bt.Sphere(), torch.rand(5, 6, 3), (3, 3))).shape
    torch.Size([5, 3, 2, 3])
    """

    def __init__(self, manifold: geoopt.Manifold, segments: int, closed: bool = False) -> None:
        super().__init__(TangentBundle(manifold), check_count(segments, "segments") + (not closed))
        self.segments, self.closed = int(segments), bool(closed)

    def _settings(self) -> dict[str, Any]:
        return {"manifold": self.base.base, "segments": self.segments, "closed": self.closed}

    def encode(self, spline: BezierSpline) -> Tensor:
        """Converts splines to points of the Bézierfold.

        Args:
            spline: A batch of cubic C¹ splines with even knots, and with the Bézierfold's manifold and segments.

        Returns:
            The pairs (B(i), B'(i) / 3) at the knots, `(..., knots, 2, *P)`.

        Raises:
            TypeError: If `spline` is not a `BezierSpline`.
            ValueError: If its manifold, degrees, closedness or continuity differ from the Bézierfold's, its knots are
                uneven, or a control point is not finite.
        """
        manifold = self.base.base
        space = geometry_of(manifold)
        points = checked_points(spline, manifold, layout_of((3,) * self.segments, self.closed))
        axis = -space.ndim - 1

        def encoded(rows: Tensor) -> tuple[Tensor]:
            before, knots = maps.project(space, rows.double()).unflatten(axis, (self.n, 2)).unbind(axis)
            pairs = torch.stack([knots, -maps.log(space, knots, before)], axis)
            if self.closed:
                return (pairs.roll(1, 1).to(points.dtype),)
            first = torch.stack([before[:, :1], maps.log(space, before[:, :1], knots[:, :1])], axis)
            return (torch.cat([first, pairs[:, 1:]], 1).to(points.dtype),)

        (rows,) = in_blocks(encoded, merge_batch(points, tuple(spline.batch_shape), space.ndim + 1))
        return rows.reshape(spline.batch_shape + rows.shape[1:])

    def decode(self, x: ArrayLike, *, knots: Any = None) -> BezierSpline:
        """Converts points of the Bézierfold to splines.

        Args:
            x: Points `(..., knots, 2, *P)`.
            knots: Even knots `(..., L + 1)` as for `BezierSpline`, or None for 0, 1, ..., L.

        Returns:
            The splines, with the batch shape `(...)`.

        Raises:
            ValueError: If x or the knots have a wrong shape, or the knots are not finite and strictly increasing.
            TypeError: If x does not hold real numbers.
        """
        manifold = self.base.base
        space = geometry_of(manifold)
        axis = -space.ndim - 1

        def control_points(x: Tensor) -> Tensor:
            p, u = self.geometry.project(x).unbind(axis)
            pairs = torch.stack([space.exp(p, -u), p], axis)
            if self.closed:
                return pairs.roll(-1, axis - 1).flatten(axis - 1, axis)
            first = torch.stack([p, space.exp(p, u)], axis).narrow(axis - 1, 0, 1)
            return torch.cat([first, pairs.narrow(axis - 1, 1, self.segments)], axis - 1).flatten(axis - 1, axis)

        points = self._run(control_points, "x", x)
        return BezierSpline(manifold, points, (3,) * self.segments, closed=self.closed, knots=knots)

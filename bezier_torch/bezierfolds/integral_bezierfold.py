"""Splines of any degrees, with the metric that integrates along them."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real, check_count
from .._support.numerics import in_full_precision
from .._support.tracing import vjp
from ..manifolds.adapters.adapter import checks_of, geometry_of, warn_if_learnable
from ..manifolds.core.geometry import Factor, Geometry, Jet
from ..manifolds.core.manifold import Manifold
from ..manifolds.kernels import maps
from ..manifolds.products.product_geometry import ProductGeometry
from ..splines.layout import Degrees, Layout, layout_of
from ..splines.spline import BezierSpline
from .encoding import checked_points
from .integral import IntegralGeometry


class SplinesGeometry(ProductGeometry):
    """The splines of a product are the product of its factors' splines."""

    def __init__(self, base: Geometry, layout: Layout, steps: int) -> None:
        self.base, self.ndim, self.has_gauge = base, base.ndim + 1, base.has_gauge
        if isinstance(base, ProductGeometry):
            self.factors = tuple(Factor(SplinesGeometry(own, layout, steps), weights) for own, weights in base.factors)
        else:
            self.factors = (Factor(IntegralGeometry(base, layout, steps), 1.0),)

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        if not isinstance(self.base, ProductGeometry):
            return [tuple(each.unsqueeze(-self.ndim - 1) for each in (x, *vectors))]
        return [_swapped(jet, factor.ndim) for factor, jet in self.base.each(x, *vectors)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        if not isinstance(self.base, ProductGeometry):
            return tuple(each.squeeze(-self.ndim - 1) for each in jets[0])
        return self.base.join([_swapped(jet, factor.space.ndim) for factor, jet in zip(self.base.factors, jets)])

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        if not isinstance(self.base, ProductGeometry):
            return [(1, *shape)]
        return [(own[0], shape[0], *own[1:]) for own in self.base.factor_shapes(shape[1:])]

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        points = [jet[0] for jet in self.split(x)]
        pull_back = vjp(lambda *vectors: self.join(list(zip(points, vectors)))[1], *points)[1]
        return self.join(
            [
                (p, factor.unweigh(factor.space.gradient(p, g)))
                for factor, p, g in zip(self.factors, points, pull_back(u))
            ]
        )[1]

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self.base.dimension(shape[1:])

    def random(self, noise: Tensor) -> Tensor:
        # Control points far apart would make curves that geodesics cannot join.
        start = self.base.random(noise.narrow(-self.ndim, 0, 1))
        return self.base.geodesic(noise.new_full((1,) * self.ndim, 0.2), start, self.base.random(noise))

    def path(self, x: Tensor, y: Tensor) -> Tensor:
        paths = [space.path(*jet, end) for space, jet, end in self.pairs(x, y)]  # type: ignore[attr-defined]
        return self.join([_swapped((path,), factor.space.ndim) for factor, path in zip(self.factors, paths)])[0]


def _swapped(jet: Jet, ndim: int) -> Jet:
    """Swaps the two axes before the last `ndim`."""
    return tuple(each.transpose(-ndim - 2, -ndim - 1) for each in jet)


class IntegralBezierfold(Manifold):
    """Splines as points of shape `(K + 1, *P)`, their independent control points, with time on [0, L].

    The squared length of a variation is the integral of its squared length along the curve. Geodesics are discrete:
    `dist2` is the energy of the best path of `steps` steps, `logmap` is `steps` times its first step, and `expmap`
    undoes that. `retr` and `transp` act on each control point alone.

    Args:
        manifold: The manifold on which the splines lie.
        degrees: One degree for a single segment, or one for each.
        closed: Whether the splines are periodic.
        steps: The number of steps of a discrete geodesic.
        continuity: As for `BezierSpline`.

    >>> space = bt.IntegralBezierfold(bt.Euclidean(), degrees=1)
    >>> space.dist2(torch.zeros(2, 1), torch.tensor([[0.0], [1.0]]))
    tensor(0.3333)
    """

    geometry: SplinesGeometry

    def __init__(
        self, manifold: geoopt.Manifold, degrees: Degrees, closed: bool = False, steps: int = 4, *, continuity: int = 1
    ) -> None:
        layout = layout_of(degrees, closed, continuity)
        super().__init__()
        self.geometry = SplinesGeometry(geometry_of(manifold), layout, check_count(steps, "steps"))
        self.ndim = self.geometry.ndim
        self.base, self.steps, self._count = manifold, int(steps), layout.count
        self.degrees, self.closed, self.continuity = layout.degrees, layout.closed, layout.continuity
        warn_if_learnable(manifold)

    def _settings(self) -> dict[str, Any]:
        names = ("degrees", "closed", "steps", "continuity")
        return {"manifold": self.base, **{name: getattr(self, name) for name in names}}

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return checks_of(self.base).stack_fault(self._count, shape)

    def _defect(self, x: Tensor) -> Tensor:
        return checks_of(self.base).defect(x).amax(-1)

    def _explain(self, x: Tensor) -> str:
        worst = int(checks_of(self.base).defect(x).argmax())
        return f"has a control point {worst} that {checks_of(self.base).explain(x[worst])}"

    def encode(self, spline: BezierSpline) -> Tensor:
        """The points `(..., K + 1, *P)` for a batch of splines with even knots."""
        points = checked_points(spline, self.base, layout_of(self.degrees, self.closed, self.continuity))
        return in_full_precision(lambda x: maps.project(self.geometry.base, x), points)

    def decode(self, x: ArrayLike, *, knots: Any = None) -> BezierSpline:
        """The splines for points `(..., K + 1, *P)`, on the knots 0, ..., L unless other even ones are given."""
        options = {"closed": self.closed, "continuity": self.continuity, "knots": knots}
        return BezierSpline(self.base, as_real(x, "x"), self.degrees, **options)

    def geodesic_path(self, x: Tensor, y: Tensor) -> Tensor:
        """The discrete geodesic `(..., steps + 1, K + 1, *P)` from x to y, both included."""
        return self._run(self.geometry.path, "xy", x, y)

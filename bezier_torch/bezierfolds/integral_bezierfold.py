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
    """The integral metric over any geometry. The splines of a product are the product of its factors' splines."""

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
        jets = []
        for factor, point, covector in zip(self.factors, points, pull_back(u)):
            jets.append((point, factor.unweigh(factor.space.gradient(point, covector))))
        return self.join(jets)[1]

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self.base.dimension(shape[1:])

    def random(self, noise: Tensor) -> Tensor:
        # Control points far apart would make curves that geodesics cannot join.
        start = self.base.random(noise.narrow(-self.ndim, 0, 1))
        return self.base.geodesic(noise.new_full((1,) * self.ndim, 0.2), start, self.base.random(noise))

    def path(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the discrete geodesic `(..., steps + 1, K + 1, *P)` from x to y."""
        paths = [space.path(*jet, end) for space, jet, end in self.pairs(x, y)]  # type: ignore[attr-defined]
        return self.join([_swapped((path,), factor.space.ndim) for factor, path in zip(self.factors, paths)])[0]


def _swapped(jet: Jet, ndim: int) -> Jet:
    """Swaps the two axes before the last `ndim`."""
    return tuple(each.transpose(-ndim - 2, -ndim - 1) for each in jet)


class IntegralBezierfold(Manifold):
    """The manifold of splines with the integral metric. A point holds the independent control points, `(K + 1, *P)`.

    The squared length of a variation is the integral of its squared length along the curve, with time on [0, L].
    Geodesics are discrete. With S = `steps`, the geodesic from x to y is the path of splines B₀ = x, B₁, ..., B_S = y
    that minimises the energy

        E = S · Σⱼ ∫ dist(Bⱼ(t), Bⱼ₊₁(t))² dt.

    `dist2` is that least energy, `logmap` is S times the control points' first step, and `expmap` undoes that. They
    issue a `ConvergenceWarning` if their iteration fails. `retr` and `transp` act on each control point alone.

    Args:
        manifold: The manifold on which the splines lie: one of this package's, or any geoopt manifold with `expmap` and
            `logmap`.
        degrees: One degree for a single segment, or one for each.
        closed: Whether the splines are periodic.
        steps: The number of steps of a discrete geodesic.
        continuity: How many derivatives agree where segments meet: 0, 1 or 2.

    Raises:
        TypeError: If `manifold` is no such manifold, or `steps` or a degree is not an integer.
        ValueError: If `steps` is less than 1, or `BezierSpline` would refuse these degrees and this continuity.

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
        """Converts splines to points of the Bézierfold.

        Args:
            spline: A batch of splines with even knots, and with the Bézierfold's manifold and layout.

        Returns:
            Their independent control points `(..., K + 1, *P)`, projected onto the manifold.

        Raises:
            TypeError: If `spline` is not a `BezierSpline`.
            ValueError: If its manifold, degrees, closedness or continuity differ from the Bézierfold's, its knots are
                uneven, or a control point is not finite.
        """
        points = checked_points(spline, self.base, layout_of(self.degrees, self.closed, self.continuity))
        return in_full_precision(lambda x: maps.project(self.geometry.base, x), points)

    def decode(self, x: ArrayLike, *, knots: Any = None) -> BezierSpline:
        """Converts points of the Bézierfold to splines.

        Args:
            x: Points `(..., K + 1, *P)`.
            knots: Even knots `(..., L + 1)` as for `BezierSpline`, or None for 0, 1, ..., L.

        Returns:
            The splines, with the batch shape `(...)`.

        Raises:
            ValueError: If x or the knots have a wrong shape, or the knots are not finite and strictly increasing.
            TypeError: If x does not hold real numbers.
        """
        options = {"closed": self.closed, "continuity": self.continuity, "knots": knots}
        return BezierSpline(self.base, as_real(x, "x"), self.degrees, **options)

    def geodesic_path(self, x: Tensor, y: Tensor) -> Tensor:
        """Finds the discrete geodesic between splines, which is the path that minimises the class's energy E.

        It issues a `ConvergenceWarning` if the splines are too far apart for the iteration.

        Args:
            x: The starting points, `(..., K + 1, *P)`.
            y: The points to reach, `(..., K + 1, *P)`.

        Returns:
            The paths `(..., steps + 1, K + 1, *P)`, which include both ends.

        Raises:
            ValueError: If a shape does not suit the Bézierfold or the other argument, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._run(self.geometry.path, "xy", x, y)

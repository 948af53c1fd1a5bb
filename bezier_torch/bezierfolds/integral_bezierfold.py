"""Splines of any degrees, with the metric that integrates along them."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.tensors import ArrayLike, as_real, check_count, in_full_precision
from .._support.tracing import vjp
from ..manifolds.composite import Composite, Jet
from ..manifolds.foreign import as_space
from ..manifolds.space import Part, Space
from ..splines.layout import Degrees, Layout, layout_of
from ..splines.spline import BezierSpline
from .encoding import checked_points
from .integral_space import IntegralSpace


class _Splines(Composite):
    """The splines of a product are the product of its factors' splines."""

    def __init__(self, space: Space, layout: Layout, steps: int) -> None:
        super().__init__()
        self._spaces, self.ndim, self._has_gauge = (space,), space.ndim + 1, space._has_gauge
        if space._parts:
            self._parts = tuple(Part(_Splines(part, layout, steps), weights) for part, weights in space._parts)
        else:
            self._parts = (Part(IntegralSpace(space, layout, steps), 1.0),)

    @property
    def _base(self) -> Any:
        return self._spaces[0]  # in a tuple, so that torch does not take it for a second submodule

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        if not self._base._parts:
            return [tuple(each.unsqueeze(-self.ndim - 1) for each in (x, *vectors))]
        return [_swapped(jet, part.ndim) for part, jet in self._base._each(x, *vectors)]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        if not self._base._parts:
            return tuple(each.squeeze(-self.ndim - 1) for each in jets[0])
        return self._base._join([_swapped(jet, part.space.ndim) for part, jet in zip(self._base._parts, jets)])

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        if not self._base._parts:
            return [(1, *shape)]
        return [(own[0], shape[0], *own[1:]) for own in self._base._part_shapes(shape[1:])]

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        points = [jet[0] for jet in self._split(x)]
        pull_back = vjp(lambda *vectors: self._join(list(zip(points, vectors)))[1], *points)[1]
        return self._join(
            [(p, part.unweigh(part.space._egrad2rgrad(p, g))) for part, p, g in zip(self._parts, points, pull_back(u))]
        )[1]

    def _path(self, x: Tensor, y: Tensor) -> Tensor:
        paths = [space._path(*jet, end) for space, jet, end in self._pairs(x, y)]  # type: ignore[attr-defined]
        return self._join([_swapped((path,), part.space.ndim) for part, path in zip(self._parts, paths)])[0]


def _swapped(jet: Jet, ndim: int) -> Jet:
    """Swaps the two axes before the last `ndim`."""
    return tuple(each.transpose(-ndim - 2, -ndim - 1) for each in jet)


class IntegralBezierfold(_Splines):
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

    def __init__(
        self, manifold: geoopt.Manifold, degrees: Degrees, closed: bool = False, steps: int = 4, *, continuity: int = 1
    ) -> None:
        layout = layout_of(degrees, closed, continuity)
        super().__init__(as_space(manifold), layout, check_count(steps, "steps"))
        self.base, self.steps, self._count = manifold, int(steps), layout.count
        self.degrees, self.closed, self.continuity = layout.degrees, layout.closed, layout.continuity

    def _settings(self) -> dict[str, Any]:
        names = ("degrees", "closed", "steps", "continuity")
        return {"manifold": self.base, **{name: getattr(self, name) for name in names}}

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        fault = self._base._shape_fault(shape[1:])
        is_right = shape[0] == self._count and fault is None
        return None if is_right else f"({self._count}, *P) for P = {fault or tuple(shape[1:])}"

    def _dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self._base._dimension(shape[1:])

    def _defect(self, x: Tensor) -> Tensor:
        return self._base._defect(x).amax(-1)

    def _explain(self, x: Tensor) -> str:
        worst = int(self._base._defect(x).argmax())
        return f"has a control point {worst} that {self._base._explain(x[worst])}"

    def _random(self, noise: Tensor) -> Tensor:
        # Control points far apart would make curves that geodesics cannot join.
        start = self._base._random(noise.narrow(-self.ndim, 0, 1))
        return self._base._geodesic(noise.new_full((1,) * self.ndim, 0.2), start, self._base._random(noise))

    def encode(self, spline: BezierSpline) -> Tensor:
        """The points `(..., K + 1, *P)` for a batch of splines with even knots."""
        points = checked_points(spline, self.base, layout_of(self.degrees, self.closed, self.continuity))
        return in_full_precision(self._base._projx, points)

    def decode(self, x: ArrayLike, *, knots: Any = None) -> BezierSpline:
        """The splines for points `(..., K + 1, *P)`, on the knots 0, ..., L unless other even ones are given."""
        options = {"closed": self.closed, "continuity": self.continuity, "knots": knots}
        return BezierSpline(self.base, as_real(x, "x"), self.degrees, **options)

    def geodesic_path(self, x: Tensor, y: Tensor) -> Tensor:
        """The discrete geodesic `(..., steps + 1, K + 1, *P)` from x to y, both included."""
        return self._run(self._path, "xy", x, y)

"""A spline whose control points are parameters."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike
from ..splines.spline import BezierSpline
from .spline_module import SplineModule


class LearnableSpline(SplineModule):
    """A copy of a spline with its `control_points` as a `geoopt.ManifoldParameter`.

    >>> layer = bt.nn.LearnableSpline(bt.BezierSpline(bt.Sphere(), torch.eye(3), 2))
    >>> optimizer = geoopt.optim.RiemannianAdam(layer.parameters())
    >>> layer(torch.rand(10)).shape
    torch.Size([10, 3])
    """

    def __init__(self, spline: BezierSpline) -> None:
        if not isinstance(spline, BezierSpline):
            raise TypeError(f"LearnableSpline takes a BezierSpline, not {type(spline).__name__}.")
        super().__init__(spline.manifold, spline.parts.layout, spline.parts.clock)
        points = spline.manifold.projx(spline.control_points.detach()).clone(memory_format=torch.contiguous_format)
        self.control_points = geoopt.ManifoldParameter(points.as_subclass(Tensor), manifold=spline.manifold)

    @property
    def spline(self) -> BezierSpline:
        """The spline on the current parameters."""
        return self._spline(self.control_points)

    def forward(self, t: Any, index: ArrayLike | None = None) -> Tensor:
        """As `BezierSpline.__call__`."""
        return self.spline(t, index=index)

    def _restore_manifold(self) -> None:
        """Torch replaces a parameter with a plain one where it cannot update it in place, as from the meta device."""
        points = self.control_points
        if type(points) is torch.nn.Parameter and type(points.data) is Tensor:
            self.control_points = geoopt.ManifoldParameter(points.data, self.manifold, points.requires_grad)

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Any:
        super()._apply(fn, *arguments, **options)
        self._restore_manifold()
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._restore_manifold()

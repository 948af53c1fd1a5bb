"""Defines a layer that holds a spline whose control points are parameters."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike
from ..splines.spline import BezierSpline
from .spline_module import SplineModule


class LearnableSpline(SplineModule):
    """Holds a copy of a spline, whose `control_points` are a `geoopt.ManifoldParameter` that an optimizer can train.

    Args:
        spline: The spline, or batch of splines, to start from. Its knots become buffers, and are not trained.

    Raises:
        TypeError: If `spline` is not a `BezierSpline`.

    >>> layer = bt.nn.LearnableSpline(bt.BezierSpline(bt.Sphere(), torch.eye(3), 2))
    >>> optimizer = geoopt.optim.RiemannianAdam(layer.parameters())
    >>> layer(torch.rand(10)).shape
    torch.Size([10, 3])
    """

    def __init__(self, spline: BezierSpline) -> None:
        if not isinstance(spline, BezierSpline):
            raise TypeError(f"LearnableSpline takes a BezierSpline, not {type(spline).__name__}.")
        super().__init__(spline.manifold, spline.parts.layout, spline.parts.clock)
        points = spline.manifold.projx(spline.parts.points.detach()).clone(memory_format=torch.contiguous_format)
        self.control_points = geoopt.ManifoldParameter(points.as_subclass(Tensor), manifold=spline.manifold)

    @property
    def spline(self) -> BezierSpline:
        """The spline with the current control points. Gradients of its results reach the parameter."""
        return self._spline(self.control_points)

    def forward(self, t: Any, index: ArrayLike | None = None) -> Tensor:
        """Evaluates the spline at the given times.

        Args:
            t: Times `(..., N)`, whose batch broadcasts with the spline's, or one time. With `index` they are `(T,)`.
            index: For ragged times, the curve `(T,)` to which each time belongs.

        Returns:
            The points `(..., N, *P)`, without the axis N for one time. With `index` they are `(T, *P)`.

        Raises:
            ValueError: If the shapes or the devices of `t`, `index` and the spline do not agree.
            TypeError: If `t` holds dates, but the knots are plain numbers, or `index` holds no integers.
            IndexError: If `index` names a curve that does not exist.
        """
        return self.spline(t, index=index)

    def _restore_manifold(self) -> None:
        """Makes the control points a `ManifoldParameter` again.

        Torch puts a plain parameter in their place where it cannot update them in place, as on leaving the meta device.
        """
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

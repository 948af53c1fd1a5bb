"""What the layers that evaluate splines share."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..splines.clock import Clock
from ..splines.layout import Layout
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline, spline_of


class SplineModule(torch.nn.Module):
    """Keeps a manifold, a layout and knots. The knots are buffers that follow the device but never the dtype."""

    knots: Tensor | None
    origin: Tensor | None

    def __init__(self, manifold: geoopt.Manifold, layout: Layout, clock: Clock) -> None:
        super().__init__()
        self.manifold, self._layout, self._is_dated = manifold, layout, clock.is_dated
        copies = clock.map(lambda tensor, _: tensor.detach().clone())
        self.register_buffer("knots", copies.knots)
        self.register_buffer("origin", copies.origin)

    def _spline(self, points: Tensor) -> BezierSpline:
        # A state_dict may bring other knots, so nothing is assumed of their spacing.
        clock = Clock(self.knots, self.origin, self.knots is None or self._layout.segments == 1, self._is_dated)
        return spline_of(SplineParts(self.manifold, points, self._layout, clock))

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Any:
        knots = self.knots
        super()._apply(fn, *arguments, **options)
        if knots is not None and self.knots is not None and self.knots.dtype != knots.dtype:
            self.knots = knots.to(self.knots.device)
        return self

    def extra_repr(self) -> str:
        return f"degrees={self._layout.degrees}, closed={self._layout.closed}, continuity={self._layout.continuity}"

"""A layer that predicts splines."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.tensors import ArrayLike, as_real, check_count, in_full_precision
from ..manifolds import maps
from ..manifolds.adapter import checks_of, geometry_of
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.spline import BezierSpline
from .timed import SplineModule

_INITIAL_SPREAD = 0.02  # of a coordinate, for features of unit variance
_LONGEST_MOVE = 10_000  # beyond which an angle in float32 has lost most of its digits anyway


class SplineHead(SplineModule):
    """Maps features to splines: a linear layer gives each control point as a tangent vector at an anchor point.

    It starts near the constant curve at the anchor. Any finite features give points of the manifold.

    Args:
        in_features: The size of a feature vector.
        manifold: Where the splines lie.
        point_shape: The shape of one point, such as `(3,)`.
        degrees: As for `BezierSpline`, like `closed`, `continuity` and `knots`.
        anchor: A point in the middle of the data. By default `manifold.origin` or, if it is not ours, one near it.

    >>> head = bt.nn.SplineHead(16, bt.SO3(), (3, 3), degrees=(3, 3))
    >>> head(torch.randn(8, 16), torch.linspace(0, 2, 50)).shape
    torch.Size([8, 50, 3, 3])
    """

    anchor: Tensor

    def __init__(
        self,
        in_features: int,
        manifold: geoopt.Manifold,
        point_shape: int | Sequence[int],
        degrees: Degrees,
        *,
        closed: bool = False,
        continuity: int = 1,
        knots: Any = None,
        anchor: ArrayLike | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        space, layout = geometry_of(manifold), layout_of(degrees, closed, continuity)
        point = torch.empty(
            tuple(point_shape) if isinstance(point_shape, Sequence) else (point_shape,), device=device, dtype=dtype
        )
        if point.ndim != space.ndim:
            raise ValueError(f"point_shape is {point_shape}, but points of {manifold} have {space.ndim} dimensions.")
        checks_of(manifold).shape(point, "point_shape")
        # What the constructor was given stays on the CPU, so that `reset_parameters` works after meta initialisation.
        with torch.device("cpu"):
            clock = Clock() if knots is None else Clock.of_knots(knots, layout.segments, torch.device("cpu"))
            given = None if anchor is None else as_real(anchor, "anchor").detach().cpu().clone()
        if given is not None and given.shape != point.shape:
            raise ValueError(f"anchor has the shape {tuple(given.shape)}, but point_shape is {point_shape}.")
        super().__init__(manifold, layout, clock.map(lambda tensor, _: tensor.to(point.device)))
        self._initial = {"anchor": given, "knots": clock.knots, "origin": clock.origin}
        if point.is_meta:  # `to_empty` will wipe the manifold's own parameters, such as its curvature.
            state = self.manifold.state_dict(prefix="manifold.")
            self._initial |= {name: value.cpu().clone() for name, value in state.items() if not value.is_meta}
        elif device is not None:
            manifold.to(point.device)
        self.register_buffer("anchor", point)
        outputs = layout.count * point.numel()
        self.linear = torch.nn.Linear(check_count(in_features, "in_features"), outputs, device=device, dtype=dtype)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Starts afresh, near the constant curve."""
        self.linear.weight.normal_(0, _INITIAL_SPREAD / self.linear.in_features**0.5)
        self.linear.bias.zero_()
        state = self.state_dict(keep_vars=True)
        for name, value in self._initial.items():
            if value is not None:
                state[name].copy_(value)
        device = self.manifold.device or torch.device("cpu")
        if device.type != "meta":
            self.anchor.copy_(self._start(device))

    def _start(self, device: torch.device) -> Tensor:
        """The anchor, computed where the manifold has its parameters."""
        space, given = geometry_of(self.manifold), self._initial["anchor"]
        with device:
            if given is None:
                return space.origin(self.anchor.shape, torch.zeros(0, dtype=torch.float64))
            return checks_of(self.manifold).accept(given.to(device), "anchor")

    def spline(self, features: Tensor) -> BezierSpline:
        """The batch `(...)` of splines for features `(..., in_features)`."""
        space = geometry_of(self.manifold)

        def control_points(moves: Tensor, anchor: Tensor) -> Tensor:
            anchor = maps.project(space, anchor)
            moves = moves if space.is_flat else moves.clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
            return maps.exp(space, anchor, space.tame(anchor, moves))

        moves = torch.unflatten(self.linear(features), -1, (self._layout.count, *self.anchor.shape))
        return self._spline(in_full_precision(control_points, moves, self.anchor))

    def forward(self, features: Tensor, t: Any, index: ArrayLike | None = None) -> Tensor:
        """The points `(..., N, *P)` of those splines at times `(..., N)`."""
        return self.spline(features)(t, index=index)

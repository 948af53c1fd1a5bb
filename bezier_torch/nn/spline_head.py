"""A layer that predicts splines."""

from collections.abc import Sequence
from typing import Any, cast

import geoopt
import numpy as np
import torch
from torch import Tensor

from .._support.tensors import (
    ArrayLike,
    as_real,
    broadcast_batches,
    check_count,
    in_full_precision,
    name_entry,
    pad,
    split_shape,
)
from .._support.tracing import is_forward_mode, is_recording, is_traced, is_transformed
from ..manifolds import maps
from ..manifolds.adapter import checks_of, geometry_of
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.spline import BezierSpline
from ..splines.states import Namer, check_legs, check_point, check_tangent, read_state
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

    def _moves(self, moves: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The anchor on the manifold, and tangent vectors at it."""
        space = geometry_of(self.manifold)
        anchor = maps.project(space, anchor)
        return anchor, space.tame(anchor, moves if space.is_flat else moves.clamp(-_LONGEST_MOVE, _LONGEST_MOVE))

    def _around_anchor(self, moves: Tensor, anchor: Tensor) -> Tensor:
        return maps.exp(geometry_of(self.manifold), *self._moves(moves, anchor))

    def _continuing(self, moves: Tensor, anchor: Tensor, *state: Tensor) -> Tensor:
        """The moves are carried from the anchor to the start, and on along the geodesic that its velocity begins."""
        space = geometry_of(self.manifold)
        axis, (anchor, moves) = -space.ndim - 1, self._moves(moves, anchor)
        x = maps.project(space, state[0]).unsqueeze(axis)
        is_free = torch.arange(self._layout.count, device=x.device) >= len(state)
        moves = maps.transport(space, anchor, x, moves * pad(is_free, space.ndim))
        if len(state) == 1:
            return maps.exp(space, x, moves)
        times = self._layout.abscissae(x)
        if self.knots is not None:
            knots = self.knots.reshape(-1, self.knots.shape[-1]).double()
            times = Clock(knots - knots[:, :1]).user_times(times.expand(knots.shape[0], -1))
            times = times.reshape(*self.knots.shape[:-1], -1)
        strides = pad(times.to(x.dtype), space.ndim) * maps.tangent(space, x, state[1].unsqueeze(axis))
        if _can_look(x):
            self._check_velocity(x, state[1].unsqueeze(axis))
        return maps.exp(space, *maps.advance(space, *torch.broadcast_tensors(x, strides, moves)))

    def _check_velocity(self, x: Tensor, velocity: Tensor) -> None:
        lengths = 1.0 if self.knots is None else np.diff(self.knots.detach().numpy())
        space, leg = geometry_of(self.manifold), float(np.max(lengths / np.array(self._layout.degrees))) * velocity
        x, namer = x.expand_as(leg), _namer(leg.squeeze(-space.ndim - 1), space.ndim)
        check_tangent(space, x, leg, namer)
        check_legs(space, x, maps.tangent(space, x, leg), namer)

    def spline(self, features: Tensor, start: tuple[ArrayLike, ...] | None = None) -> BezierSpline:
        """The batch `(...)` of splines for features `(..., in_features)`.

        With `start`, which is `(x,)` or `(x, velocity)`, each leaves its own point at the first knot, at that velocity.
        The features then only say how it departs from going straight on.
        """
        moves = torch.unflatten(self.linear(features), -1, (self._layout.count, *self.anchor.shape))
        if start is None:
            return self._spline(in_full_precision(self._around_anchor, moves, self.anchor))
        state = read_state(self.manifold, start, "start", tuple(self.anchor.shape), moves.device)
        if self._layout.closed or len(state) > self._layout.degree + 1:
            raise ValueError(
                f"start needs an open spline, of a degree above 0 for a velocity, not {self.extra_repr()}."
            )
        broadcast_batches("features and start", features.shape[:-1], split_shape(state[0], self.anchor.ndim)[0])
        state = tuple([each.to(self.anchor.dtype) for each in state])
        if _can_look(state[0]):
            check_point(self.manifold, state[0], "The point of start")
        return self._spline(in_full_precision(self._continuing, moves, self.anchor, *state))

    def forward(
        self, features: Tensor, t: Any, index: ArrayLike | None = None, *, start: tuple[ArrayLike, ...] | None = None
    ) -> Tensor:
        """The points `(..., N, *P)` of those splines at times `(..., N)`. `start` may stand in the place of `index`."""
        if start is None and _is_state(index):
            index, start = None, cast(Any, index)
        return self.spline(features, start)(t, index=index)


def _is_state(given: Any) -> bool:
    """An index lists numbers, and a state arrays."""
    if not isinstance(given, tuple | list) or not given:
        return False
    return isinstance(given[0], tuple | list) or getattr(given[0], "ndim", 0) > 0


def _can_look(x: Tensor) -> bool:
    """Values are checked only where that makes nothing wait, and breaks no graph."""
    return x.is_cpu and not (is_traced() or is_transformed() or is_forward_mode() or is_recording())


def _namer(vectors: Tensor, ndim: int) -> Namer:
    return lambda place: f"The velocity of {name_entry('start', place, split_shape(vectors, ndim)[0])}"

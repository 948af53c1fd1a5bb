"""Defines a layer that predicts splines from features."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real, check_count, name_entry
from .._support.gradients import warn_of_lost_gradient
from .._support.numerics import in_full_precision
from .._support.reporting import warn_of_no_effect
from .._support.tensors import broadcast_batches, pad, split_shape
from .._support.tracing import is_forward_mode, is_recording, is_traced, is_transformed
from ..manifolds.adapters.adapter import checks_of, geometry_of
from ..manifolds.core.checks import TOLERANCE
from ..manifolds.kernels import maps
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.spline import BezierSpline
from ..splines.states import (
    LONGEST_LEG,
    Namer,
    check_legs,
    check_point,
    check_tangent,
    leg_shares,
    normal_shares,
    read_state,
)
from . import anchors
from .spline_module import SplineModule, to_digits

_INITIAL_SPREAD = 0.02  # An untrained head's outputs have this standard deviation, for features of unit variance.


class SplineHead(SplineModule):
    """Maps features to splines. A linear layer gives each control point as a tangent vector at an anchor point.

    An untrained head gives nearly the constant curve at the anchor. Any finite features give points of the manifold.

    Args:
        in_features: The size of a feature vector.
        manifold: The manifold on which the splines lie.
        point_shape: The shape of one point, such as `(3,)`.
        degrees: One degree for a single segment, or one for each of L segments.
        closed: Whether the splines are periodic.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        knots: The times `(..., L + 1)` at which the segments begin and end. By default they are 0, 1, ..., L.
        anchor: A point in the middle of the data. By default it is `manifold.origin` or, on another library's manifold,
            a point near that.
        scalar_first: Whether quaternions are wxyz, as by default, and not xyzw, as `bt.io` and SciPy have them. It says
            which array is the identity, and so sets the default anchor.
        device: The device on which the parameters are made.
        dtype: The dtype of the parameters and of the splines. A warning says if it is too coarse for the anchor.

    Raises:
        ValueError: If `point_shape` does not suit the manifold, `anchor` has another shape or is off the manifold,
            `degrees` or `knots` do not describe a spline, or `in_features` is below 1.
        TypeError: If `manifold` is no manifold, `in_features` is not an integer, or `scalar_first` is not a boolean.

    >>> head = bt.nn.SplineHead(16, bt.SO3(), (3, 3), degrees=(3, 3))
    >>> head(torch.randn(8, 16), torch.linspace(0, 2, 50)).shape
    torch.Size([8, 50, 3, 3])
    """

    anchor: Tensor
    _scalar_first = True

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
        scalar_first: bool | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        space, layout = geometry_of(manifold), layout_of(degrees, closed, continuity)
        shape = tuple(point_shape) if isinstance(point_shape, Sequence) else (point_shape,)
        point = torch.empty(shape, device=device, dtype=dtype)
        if point.ndim != space.ndim:
            raise ValueError(f"point_shape is {point_shape}, but points of {manifold} have {space.ndim} dimensions.")
        checks_of(manifold).shape(point, "point_shape")
        # What the constructor was given stays on the CPU, so that `reset_parameters` works after meta initialisation.
        with torch.device("cpu"):
            clock = Clock() if knots is None else Clock.of_knots(knots, layout.segments, torch.device("cpu"))
            given = None if anchor is None else as_real(anchor, "anchor")
        warn_of_lost_gradient("anchor", "the head keeps a copy of it as a buffer", given)
        given = None if given is None else given.detach().cpu().clone()
        if given is not None and given.shape != point.shape:
            raise ValueError(f"anchor has the shape {tuple(given.shape)}, but point_shape is {point_shape}.")
        super().__init__(manifold, layout, clock.map(lambda tensor, _: tensor.to(point.device)))
        if scalar_first is not None:
            self._scalar_first = _checked_order(manifold, scalar_first, has_anchor=given is not None)
        knots = None if clock.knots is None else clock.knots.detach()
        self._initial = {"anchor": given, "knots": knots, "origin": clock.origin}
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
        """Draws new small weights, and restores the anchor and the knots that the constructor was given."""
        self.linear.weight.normal_(0, _INITIAL_SPREAD / self.linear.in_features**0.5)
        self.linear.bias.zero_()
        state = self.state_dict(keep_vars=True)
        for name, value in self._initial.items():
            if value is not None:
                state[name].copy_(to_digits(value) if name == "origin" else value)
        device = self.manifold.device or torch.device("cpu")
        if device.type != "meta":
            anchor = self._initial_anchor(device)
            anchors.warn_if_rounded(geometry_of(self.manifold), anchor, self.anchor.dtype, "anchor")
            self.anchor.copy_(anchor)

    def _warn_if_anchor_was_rounded(self, given: Tensor) -> None:
        """Warns if the anchor has just been set from a more precise tensor, and has moved visibly."""
        device = self.manifold.device or torch.device("cpu")
        if given.is_meta or device.type == "meta" or not given.is_floating_point():
            return
        if torch.finfo(given.dtype).eps < torch.finfo(self.anchor.dtype).eps and given.shape == self.anchor.shape:
            anchors.warn_if_rounded(geometry_of(self.manifold), given.to(device), self.anchor.dtype, "anchor")

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Any:
        anchor = self.anchor
        super()._apply(fn, *arguments, **options)
        self._warn_if_anchor_was_rounded(anchor)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)
        if isinstance(anchor := state_dict.get(f"{prefix}anchor"), Tensor):
            self._warn_if_anchor_was_rounded(anchor)

    def _initial_anchor(self, device: torch.device) -> Tensor:
        """Returns the given or the default anchor in float64, on the device where the manifold has its parameters."""
        space, given = geometry_of(self.manifold), self._initial["anchor"]
        with device:
            if given is not None:
                return checks_of(self.manifold).accept(given.to(device), "anchor")
            origin = space.origin(self.anchor.shape, torch.zeros(0, dtype=torch.float64))
            return origin if self._scalar_first else anchors.scalar_last(self.manifold, origin)

    def _tangents_at_anchor(self, moves: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the anchor projected onto the manifold, and the linear layer's outputs as tangent vectors there."""
        space = geometry_of(self.manifold)
        anchor = maps.project(space, anchor)
        return anchor, space.bounded_tangent(anchor, moves)

    def _points_around_anchor(self, moves: Tensor, anchor: Tensor) -> Tensor:
        """Returns the control points to which the linear layer's outputs lead from the anchor."""
        return maps.exp(geometry_of(self.manifold), *self._tangents_at_anchor(moves, anchor))

    def _points_from_start(self, moves: Tensor, anchor: Tensor, *state: Tensor) -> Tensor:
        """Returns the control points of splines that leave from a state, which is a point and possibly a velocity.

        The outputs are transported from the anchor to that point, and on along the geodesic that the velocity begins.
        The first one or two control points ignore their outputs, since the state fixes them.
        """
        space = geometry_of(self.manifold)
        axis = -space.ndim - 1
        anchor, moves = self._tangents_at_anchor(moves, anchor)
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
        velocity = self._checked_velocity(x, state[1].unsqueeze(axis))
        strides = pad(times.to(x.dtype), space.ndim) * velocity
        return maps.exp(space, *maps.advance(space, *torch.broadcast_tensors(x, strides, moves)))

    def _checked_velocity(self, x: Tensor, given: Tensor) -> Tensor:
        """Returns the tangent part of a start's velocity. A faulty one raises or, in a graph, becomes NaN."""
        space = geometry_of(self.manifold)
        velocity = maps.tangent(space, x, given)
        duration = self._longest_leg_duration(x)
        leg = duration * velocity.detach()
        if not _can_read_values(x):
            x = x.detach().expand_as(leg)
            is_tangent = normal_shares(space, x, duration * given.detach()) < TOLERANCE
            return _nan_unless(is_tangent & (leg_shares(space, x, leg) < LONGEST_LEG), velocity, space.ndim)
        x = x.expand_as(leg)
        namer = _velocity_namer(leg.squeeze(-space.ndim - 1), space.ndim)
        check_tangent(space, x, duration * given, namer)
        check_legs(space, x, leg, namer)
        return velocity

    def _longest_leg_duration(self, like: Tensor) -> Tensor | float:
        """Returns the longest time that a leg of each polygon stands for, shaped to scale its tangent vectors."""
        if self.knots is None:
            return 1 / min(self._layout.degrees)
        offsets = self._layout.offsets(like)
        durations = self.knots.detach().diff() / (self._layout.degree if offsets is None else offsets.diff())
        return pad(durations.amax(-1).to(like.dtype), self.anchor.ndim + 1)

    def spline(self, features: Tensor, start: tuple[ArrayLike, ...] | None = None) -> BezierSpline:
        """Returns the splines that the head predicts for a batch of features.

        Args:
            features: Feature vectors `(..., in_features)`.
            start: `(x,)` or `(x, velocity)`, which broadcast with the features' batch. Each spline then leaves its own
                point at the first knot, at that velocity per unit of t. The features only say how it departs from going
                straight on.

        Returns:
            A batch `(...)` of splines, which are differentiable in the features, the parameters and `start`.

        Raises:
            ValueError: If `start` does not fit the shapes, or the splines are closed or of too low a degree for it. In
                eager mode on the CPU, also if its point is off the manifold, or its velocity is not tangent or is too
                fast for the segments. Elsewhere such a sample gives NaN.
            TypeError: If `start` is not a tuple of one or two arrays.
        """
        moves = torch.unflatten(self.linear(features), -1, (self._layout.count, *self.anchor.shape))
        if start is None:
            return self._spline(in_full_precision(self._points_around_anchor, moves, self.anchor))
        state = read_state(self.manifold, start, "start", tuple(self.anchor.shape), moves.device)
        if self._layout.closed or len(state) > self._layout.degree + 1:
            raise ValueError(
                f"start needs an open spline, of a degree above 0 for a velocity, not {self.extra_repr()}."
            )
        broadcast_batches("features and start", features.shape[:-1], split_shape(state[0], self.anchor.ndim)[0])
        can_read_values = _can_read_values(state[0])
        anchors.warn_if_start_is_rounded(
            geometry_of(self.manifold), state[0], self.anchor.dtype, can_read_values=can_read_values
        )
        state = tuple([each.to(self.anchor.dtype) for each in state])
        if can_read_values:
            check_point(self.manifold, state[0], "The point of start")
        points = in_full_precision(self._points_from_start, moves, self.anchor, *state)
        if not can_read_values:
            points = _nan_unless(self._is_on_manifold(state[0]), points, self.anchor.ndim + 1)
        return self._spline(points)

    def _is_on_manifold(self, x: Tensor) -> Tensor:
        """Says for each point whether `check_point` would accept it, without reading any value."""
        batch, shape = split_shape(x, self.anchor.ndim)
        defects = checks_of(self.manifold).defect(x.detach().double().reshape(-1, *shape))
        return defects.reshape(batch) < TOLERANCE

    def forward(
        self, features: Tensor, t: Any, index: ArrayLike | None = None, *, start: tuple[ArrayLike, ...] | None = None
    ) -> Tensor:
        """Predicts a spline for each feature vector, and evaluates it at the given times.

        Args:
            features: Feature vectors `(..., in_features)`.
            t: Times `(..., N)`, whose batch broadcasts with the features', or one time. With `index` they are `(T,)`.
            index: For ragged times, the spline `(T,)` to which each time belongs. A tuple of arrays in this place is
                taken for `start`.
            start: `(x,)` or `(x, velocity)`, from which each spline leaves at its first knot. See `spline`.

        Returns:
            The points `(..., N, *P)`, without the axis N for one time. With `index` they are `(T, *P)`.

        Raises:
            ValueError: If the shapes or the devices of `t`, `index` and the splines do not agree, or `spline` refuses
                `start`.
            TypeError: If `start` is not a tuple of one or two arrays, or `t` holds dates and the knots do not.
            IndexError: If `index` names a curve that does not exist.
        """
        if start is None and _is_state(index):
            index, start = None, cast(Any, index)
        return self.spline(features, start)(t, index=index)


def _checked_order(manifold: geoopt.Manifold, scalar_first: Any, *, has_anchor: bool) -> bool:
    """Returns `scalar_first` as a boolean, and warns if it has no effect."""
    if scalar_first not in (True, False):
        raise TypeError(f"scalar_first must be True for wxyz or False for xyzw, not {scalar_first!r}.")
    if not anchors.has_quaternions(manifold):
        warn_of_no_effect("scalar_first", "the points hold no quaternions")
    elif has_anchor:
        warn_of_no_effect("scalar_first", "it only sets the default anchor")
    return bool(scalar_first)


def _is_state(given: Any) -> bool:
    """Says whether an argument is a `start`, which lists arrays, rather than an `index`, which lists numbers."""
    if not isinstance(given, tuple | list) or not given:
        return False
    return isinstance(given[0], tuple | list) or getattr(given[0], "ndim", 0) > 0


def _can_read_values(x: Tensor) -> bool:
    """Says whether a tensor's values can be checked without waiting for a device or breaking a graph."""
    return x.is_cpu and not (is_traced() or is_transformed() or is_forward_mode() or is_recording())


def _nan_unless(is_valid: Tensor, values: Tensor, ndim: int) -> Tensor:
    """Returns the values with NaN for each invalid sample. A sample takes up the last `ndim` dimensions."""
    return values + pad(torch.where(is_valid, 0, torch.nan).to(values.dtype), ndim)


def _velocity_namer(vectors: Tensor, ndim: int) -> Namer:
    """Returns a function that names the velocity at a flat position in the batch, for messages."""
    return lambda place: f"The velocity of {name_entry('start', place, split_shape(vectors, ndim)[0])}"

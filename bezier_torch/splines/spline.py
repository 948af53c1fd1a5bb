"""The spline value."""

from __future__ import annotations

import os
from typing import Any

import geoopt
import torch
import torch.utils._pytree as pytree
from torch import Tensor

from .._support.arguments import ArrayLike, as_real, check_count
from .._support.numerics import in_full_precision
from .._support.pickling import State, Versioned
from .._support.tensors import broadcast_batches, split_shape
from ..manifolds.adapters.adapter import checks_of, geometry_of
from . import along, files, paths
from .clock import Clock
from .layout import Degrees, layout_of
from .parts import SplineParts


class BezierSpline(Versioned):
    """A batch of Bézier splines: an immutable value and a pytree.

    It holds the tensor it is given, so gradients reach that tensor and an optimizer's steps show at once.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        control_points: The independent points `(..., K + 1, *P)`: the whole first segment (if closed, without its
            first `continuity + 1` points), then each later one without its first `continuity + 1`.
        degrees: One degree for a single segment, or one for each.
        closed: Whether the spline is periodic. An open one extrapolates its end segments.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        knots: The times `(..., L + 1)` at which the L segments start and end. By default 0, 1, ..., L.

    >>> points = torch.tensor([[0.0], [1.0], [2.0], [3.0], [5.0], [6.0]])
    >>> spline = bt.BezierSpline(bt.Euclidean(), points, (3, 3), knots=[0, 10, 20])
    >>> spline([5, 20]), spline.velocity(10)
    (tensor([[1.5000],
            [6.0000]]), tensor([0.3000]))
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        control_points: ArrayLike,
        degrees: Degrees,
        *,
        closed: bool = False,
        continuity: int = 1,
        knots: Any = None,
    ) -> None:
        space, points = geometry_of(manifold), as_real(control_points, "control_points")
        checks_of(manifold).shape(points, "control_points", "K + 1")
        layout, count = layout_of(degrees, closed, continuity), points.shape[-space.ndim - 1]
        if count != layout.count:
            raise ValueError(
                f"{'A closed' if closed else 'An open'} spline with degrees {layout.degrees} and continuity "
                f"{continuity} has {layout.count} independent control points, but control_points holds {count}."
            )
        clock = Clock() if knots is None else Clock.of_knots(knots, layout.segments, points.device)
        broadcast_batches("control_points and knots", split_shape(points, space.ndim + 1)[0], clock.batch())
        self.parts = SplineParts(manifold, points, layout, clock)

    @property
    def manifold(self) -> geoopt.Manifold:
        return self.parts.manifold

    @property
    def control_points(self) -> Tensor:
        """The independent points, `(..., K + 1, *P)`."""
        return self.parts.points

    @property
    def degrees(self) -> tuple[int, ...]:
        return self.parts.layout.degrees

    @property
    def closed(self) -> bool:
        return self.parts.layout.closed

    @property
    def continuity(self) -> int:
        return self.parts.layout.continuity

    @property
    def knots(self) -> Tensor:
        """`(..., L + 1)` in float64. `datetime64` knots come as seconds since 1970."""
        if self.parts.clock.knots is None:
            return torch.arange(self.parts.layout.segments + 1, dtype=torch.float64, device=self.device)
        return self.parts.clock.absolute(self.parts.clock.knots)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.parts.batch())

    @property
    def dtype(self) -> torch.dtype:
        return self.parts.points.dtype

    @property
    def device(self) -> torch.device:
        return self.parts.points.device

    def __repr__(self) -> str:
        degrees = self.degrees if len(self.degrees) <= 8 else f"<{len(self.degrees)} segments>"
        return (
            f"BezierSpline({self.manifold!r}, degrees={degrees}, closed={self.closed}, continuity={self.continuity}, "
            f"batch_shape={self.parts.batch()}, dtype={self.dtype})"
        )

    def __call__(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The points `(..., N, *P)` at times `(..., N)`. A single time drops the axis N.

        With `index` `(T,)`, which gives the curve of each of the times `(T,)`, the result is `(T, *P)`.
        """
        return self.parts.motion(t, index, (0,))[0]

    def velocity(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The tangent vectors at `spline(t)`, per unit of t, or per second for `datetime64`."""
        return self.parts.motion(t, index, (1,))[0]

    def acceleration(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The covariant accelerations at `spline(t)`. At a knot, they are those of the segment that starts there."""
        return self.parts.motion(t, index, (2,))[0]

    def derivatives(self, t: Any, order: int = 2, *, index: ArrayLike | None = None) -> tuple[Tensor, ...]:
        """The points, the velocities and, for `order=2`, the accelerations, in one pass.

        >>> parabola = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0], [0.0], [1.0]]), 2)
        >>> parabola.derivatives(3.0)
        (tensor([9.]), tensor([6.]), tensor([2.]))
        """
        if check_count(order, "order") > 2:
            raise ValueError(f"order must be 1 or 2, not {order}.")
        return self.parts.motion(t, index, (0, 1, 2)[: order + 1])

    def dist2(self, t: Any, y: ArrayLike, *, index: ArrayLike | None = None) -> Tensor:
        """`manifold.dist2(spline(t), y)`, without the points ever reaching memory.

        It is differentiable in the control points, `t` and `y`. It makes no copy of `y`, which therefore must not be
        changed in place before the backward pass.

        >>> line = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0, 0.0], [2.0, 0.0]]), 1)
        >>> line.dist2([0.0, 0.5], torch.tensor([1.0, 2.0]))
        tensor([5., 4.])
        """
        return self.parts.dist2(t, y, index)

    def segments(self) -> list[Tensor]:
        """All control points `(..., k + 1, *P)` of each segment, dependent ones included."""
        batch, starts = self.parts.batch(), self.parts.layout.starts
        points = in_full_precision(
            lambda x: geometry_of(self.manifold).project(self.parts.expanded(x, batch)), self.parts.points
        )
        pieces = (points[:, start : end + 1] for start, end in zip(starts, starts[1:]))
        return [piece.reshape(batch + piece.shape[1:]) for piece in pieces]

    def length(self) -> Tensor:
        """The arc length `(...)` from the first knot to the last."""
        space, batch = geometry_of(self.manifold), self.parts.batch()
        lengths = in_full_precision(
            lambda x: paths.length(space, self.parts.layout, self.parts.expanded(x, batch)), self.parts.points
        )
        return lengths.reshape(batch)

    @torch.compiler.disable
    def transport(self, v: ArrayLike, t0: Any, t1: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Carries tangent vectors at `spline(t0)` along the spline, in parallel, to `spline(t1)`.

        t0 and t1 broadcast. `v` is shaped like `spline(t0)`, or like the result. On a closed spline, times a period
        apart make a full turn.
        """
        return along.transport(self.parts, v, t0, t1, index)[1].to(self.dtype)

    @torch.compiler.disable
    @torch.no_grad()
    def project(self, y: ArrayLike, *, index: ArrayLike | None = None) -> Tensor:
        """The times, between the first and the last knot, at which the spline is nearest to points.

        `y` `(..., N, *P)` gives `(..., N)` in float64, and a single point drops N. The result has no gradient.
        """
        return along.project(self.parts, y, index)

    def __len__(self) -> int:
        if not self.parts.batch():
            raise TypeError("A single spline has no len(). Its arc length is length().")
        return self.parts.batch()[0]

    def __bool__(self) -> bool:
        return True

    def _with(self, points: Tensor, clock: Clock) -> BezierSpline:
        return spline_of(SplineParts(self.manifold, points, self.parts.layout, clock))

    def __getitem__(self, key: Any) -> BezierSpline:
        """Selects from the batch, as from a tensor of the shape `batch_shape`."""
        batch, keys = self.parts.batch(), key if isinstance(key, tuple) else (key,)
        if not batch and any(each is not None and each is not Ellipsis for each in keys):
            raise IndexError("A single spline has no batch dimension to index.")
        if not any(each is Ellipsis for each in keys):
            keys = (*keys, Ellipsis)

        def pick(tensor: Tensor, trailing: int) -> Tensor:
            return tensor.expand(batch + split_shape(tensor, trailing)[1])[(*keys, *[slice(None)] * trailing)]

        clock = self.parts.clock.map(pick) if self.parts.clock.batch() else self.parts.clock
        return self._with(pick(self.control_points, self.manifold.ndim + 1), clock)

    def to(self, *arguments: Any, **options: Any) -> BezierSpline:
        """Converts the control points as `Tensor.to` does. The knots follow their device and stay exact."""
        points = self.control_points.to(*arguments, **options)
        if not points.is_floating_point():
            raise TypeError(f"A spline needs a floating-point dtype, not {points.dtype}.")
        return self._with(points, self.parts.clock.map(lambda tensor, _: tensor.to(points.device)))

    def detach(self) -> BezierSpline:
        """The same spline, cut off from autograd."""
        return self._with(self.control_points.detach(), self.parts.clock.map(lambda x, _: x.detach()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file for `load`. An existing file is replaced only once the new one is complete."""
        files.save(path, self.parts)

    @staticmethod
    def load(path: str | os.PathLike[str], manifold: geoopt.Manifold | None = None) -> BezierSpline:
        """Reads a file that `save` wrote, onto the CPU. A manifold that is not one of ours must be passed."""
        return spline_of(files.load(path, manifold))

    def _to_state(self) -> State:
        manifold, points, layout, clock = self.parts
        parts = {"manifold": manifold, "points": points, "layout": layout.to_state(), "clock": clock._asdict()}
        return vars(self) | {"parts": parts}

    def _from_state(self, state: State) -> None:
        parts = state.pop("parts")
        layout, clock = layout_of(**parts["layout"]), Clock(**parts["clock"])
        vars(self).update(state, parts=SplineParts(parts["manifold"], parts["points"], layout, clock))


def spline_of(parts: SplineParts) -> BezierSpline:
    """Without checks."""
    spline = object.__new__(BezierSpline)
    spline.parts = parts
    return spline


def _flatten(spline: BezierSpline) -> tuple[list[Tensor], Any]:
    manifold, points, layout, clock = spline.parts
    tensors = [tensor for tensor in (points, clock.knots, clock.origin) if tensor is not None]
    return tensors, (manifold, layout.degrees, layout.closed, layout.continuity, clock.is_even, clock.is_dated)


def spline_from_leaves(tensors: Any, context: Any) -> BezierSpline:
    """Puts a spline together from its pytree leaves and their context."""
    manifold, degrees, closed, continuity, is_even, is_dated = context
    points, *times = tensors
    knots, origin = (*times, None, None)[:2]
    layout, clock = layout_of(degrees, closed, continuity), Clock(knots, origin, is_even, is_dated)
    return spline_of(SplineParts(manifold, points, layout, clock))


def _flatten_with_keys(spline: BezierSpline) -> tuple[list[Any], Any]:
    tensors, context = _flatten(spline)
    return [(pytree.SequenceKey(place), tensor) for place, tensor in enumerate(tensors)], context


pytree.register_pytree_node(
    BezierSpline,
    _flatten,
    spline_from_leaves,
    serialized_type_name="bezier_torch.BezierSpline",
    flatten_with_keys_fn=_flatten_with_keys,
)

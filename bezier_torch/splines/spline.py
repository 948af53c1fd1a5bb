"""The public class for a batch of Bézier splines."""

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
    """A batch of Bézier splines, which is an immutable value and a pytree.

    It holds the tensor it is given, so gradients reach that tensor and an optimizer's steps show at once.

    Args:
        manifold: One of this package's manifolds, or any geoopt manifold with `expmap` and `logmap`.
        control_points: The independent points `(..., K + 1, *P)`: the whole first segment (if closed, without its first
            `continuity + 1` points), then each later one without its first `continuity + 1`.
        degrees: One degree for a single segment, or one for each, up to 64.
        closed: Whether the spline is periodic. An open one extrapolates its end segments.
        continuity: How many derivatives agree at the joints, where segments meet: 0, 1 or 2.
        knots: The times `(..., L + 1)` at which the L segments start and end, as numbers or dates. By default they are
            0, 1, ..., L.

    Raises:
        ValueError: If the control points have a wrong shape or number, a degree is out of range or too low for the
            continuity, the continuity is not 0, 1 or 2, or the knots have a wrong shape or are not finite and strictly
            increasing.
        TypeError: If `manifold` is no such manifold, a degree is not an integer, or the control points are not real
            numbers.

    >>> points = torch.tensor([[0.0], [1.0], [2.0], [3.0], [5.0], [6.0]])
    >>> spline = bt.BezierSpline(bt.Euclidean(), points, (3, 3), knots=[0, 10, 20])
    >>> spline([5, 20]), spline.velocity(10)
    (tensor([[1.5000],
            [6.0000]]), tensor([0.3000]))
    """

    # A PyPose tensor is computed with as a plain view of it. The caller still gets it back as it was given.
    _given_points: Tensor | None = None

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
        if points is not control_points and isinstance(control_points, Tensor) and control_points.is_floating_point():
            self._given_points = control_points

    @property
    def manifold(self) -> geoopt.Manifold:
        """The manifold on which the splines lie."""
        return self.parts.manifold

    @property
    def control_points(self) -> Tensor:
        """The independent control points, `(..., K + 1, *P)`."""
        return self.parts.points if self._given_points is None else self._given_points

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree of each segment."""
        return self.parts.layout.degrees

    @property
    def closed(self) -> bool:
        """Whether the splines are periodic."""
        return self.parts.layout.closed

    @property
    def continuity(self) -> int:
        """How many derivatives agree at the joints."""
        return self.parts.layout.continuity

    @property
    def knots(self) -> Tensor:
        """The times `(..., L + 1)` at which segments start and end, in float64. Dates come as seconds since 1970."""
        if self.parts.clock.knots is None:
            return torch.arange(self.parts.layout.segments + 1, dtype=torch.float64, device=self.device)
        return self.parts.clock.absolute(self.parts.clock.knots)

    @property
    def batch_shape(self) -> torch.Size:
        """The shape to which the batch dimensions of the control points and the knots broadcast."""
        return torch.Size(self.parts.batch())

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the control points."""
        return self.parts.points.dtype

    @property
    def device(self) -> torch.device:
        """The device of the control points."""
        return self.parts.points.device

    def __repr__(self) -> str:
        degrees = self.degrees if len(self.degrees) <= 8 else f"<{len(self.degrees)} segments>"
        return (
            f"BezierSpline({self.manifold!r}, degrees={degrees}, closed={self.closed}, continuity={self.continuity}, "
            f"batch_shape={self.parts.batch()}, dtype={self.dtype})"
        )

    def __call__(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Evaluates the splines.

        Args:
            t: Times `(..., N)` in any order, whose leading dimensions broadcast with the batch. They may be dates if
                the knots are. A single time drops the axis N from the result.
            index: For ragged batches, the spline `(T,)` of each time, counted in the flattened batch. `t` is then
                `(T,)`.

        Returns:
            The points `(..., N, *P)`, or `(T, *P)` with an index.

        Raises:
            ValueError: If the shape of t does not suit the batch or the index, a date is missing, or t is on another
                GPU.
            TypeError: If t holds dates but the knots do not, t holds neither dates nor real numbers, or the index does
                not hold integers.
            IndexError: If an index names no spline, on the CPU.
        """
        return self.parts.motion(t, index, (0,))[0]

    def velocity(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Evaluates the splines' first derivative in time.

        Args:
            t: Times `(..., N)` in any order, whose leading dimensions broadcast with the batch. They may be dates if
                the knots are. A single time drops the axis N from the result.
            index: For ragged batches, the spline `(T,)` of each time, counted in the flattened batch. `t` is then
                `(T,)`.

        Returns:
            Tangent vectors at `spline(t)`, and of that shape. They are per unit of t, or per second for dates.

        Raises:
            ValueError: If the shape of t does not suit the batch or the index, a date is missing, or t is on another
                GPU.
            TypeError: If t or the index is of a wrong kind, as for `spline(t)`.
            IndexError: If an index names no spline, on the CPU.
        """
        return self.parts.motion(t, index, (1,))[0]

    def acceleration(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Evaluates the splines' covariant acceleration, which is zero along a geodesic of constant speed.

        Args:
            t: Times `(..., N)` in any order, whose leading dimensions broadcast with the batch. They may be dates if
                the knots are. A single time drops the axis N from the result.
            index: For ragged batches, the spline `(T,)` of each time, counted in the flattened batch. `t` is then
                `(T,)`.

        Returns:
            Tangent vectors at `spline(t)`, and of that shape. At a knot they are those of the segment that starts
            there.

        Raises:
            ValueError: If the shape of t does not suit the batch or the index, a date is missing, or t is on another
                GPU.
            TypeError: If t or the index is of a wrong kind, as for `spline(t)`.
            IndexError: If an index names no spline, on the CPU.
        """
        return self.parts.motion(t, index, (2,))[0]

    def derivatives(self, t: Any, order: int = 2, *, index: ArrayLike | None = None) -> tuple[Tensor, ...]:
        """Evaluates the splines together with their derivatives in time, in one pass.

        Args:
            t: Times `(..., N)` in any order, whose leading dimensions broadcast with the batch. They may be dates if
                the knots are. A single time drops the axis N from the result.
            order: The highest derivative, 1 or 2.
            index: For ragged batches, the spline `(T,)` of each time, counted in the flattened batch. `t` is then
                `(T,)`.

        Returns:
            The points, the velocities and, for `order=2`, the covariant accelerations, each shaped like `spline(t)`.

        Raises:
            ValueError: If the order is not 1 or 2, or `spline(t)` would raise this error.
            TypeError: If the order is not an integer, or t or the index is of a wrong kind, as for `spline(t)`.
            IndexError: If an index names no spline, on the CPU.

        >>> parabola = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0], [0.0], [1.0]]), 2)
        >>> parabola.derivatives(3.0)
        (tensor([9.]), tensor([6.]), tensor([2.]))
        """
        if check_count(order, "order") > 2:
            raise ValueError(f"order must be 1 or 2, not {order}.")
        return self.parts.motion(t, index, (0, 1, 2)[: order + 1])

    def dist2(self, t: Any, y: ArrayLike, *, index: ArrayLike | None = None) -> Tensor:
        """Computes `manifold.dist2(spline(t), y)` without storing the splines' points.

        It is differentiable in the control points, `t` and `y`. It makes no copy of `y`, which therefore must not be
        changed in place before the backward pass.

        Args:
            t: Times `(..., N)` in any order, whose leading dimensions broadcast with the batch. They may be dates if
                the knots are. A single time drops the axis N from the result.
            y: Target points that broadcast with `spline(t)`.
            index: For ragged batches, the spline `(T,)` of each time, counted in the flattened batch. `t` is then
                `(T,)`.

        Returns:
            The squared distances `(..., N)`, or `(T,)` with an index.

        Raises:
            ValueError: If y does not broadcast with the splines' points, or `spline(t)` would raise this error.
            TypeError: If y does not hold real numbers, or t or the index is of a wrong kind, as for `spline(t)`.
            IndexError: If an index names no spline, on the CPU.

        >>> line = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0, 0.0], [2.0, 0.0]]), 1)
        >>> line.dist2([0.0, 0.5], torch.tensor([1.0, 2.0]))
        tensor([5., 4.])
        """
        return self.parts.dist2(t, y, index)

    def segments(self) -> list[Tensor]:
        """Computes the whole control polygon of each segment, with its dependent points.

        Returns:
            For each segment of degree k, its control points `(..., k + 1, *P)`, projected onto the manifold.
        """
        batch, starts = self.parts.batch(), self.parts.layout.starts
        points = in_full_precision(
            lambda x: geometry_of(self.manifold).project(self.parts.expanded(x, batch)), self.parts.points
        )
        pieces = (points[:, start : end + 1] for start, end in zip(starts, starts[1:]))
        return [piece.reshape(batch + piece.shape[1:]) for piece in pieces]

    def length(self) -> Tensor:
        """Computes the arc length, which is the integral of the speed from the first knot to the last.

        Returns:
            One length for each spline, `(...)`.
        """
        space, batch = geometry_of(self.manifold), self.parts.batch()
        lengths = in_full_precision(
            lambda x: paths.length(space, self.parts.layout, self.parts.expanded(x, batch)), self.parts.points
        )
        return lengths.reshape(batch)

    @torch.compiler.disable
    def transport(self, v: ArrayLike, t0: Any, t1: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Transports tangent vectors in parallel along the splines.

        Args:
            v: Tangent vectors at `spline(t0)`, shaped like those points or like the result.
            t0: The times at which the vectors start.
            t1: The times to which they go, which broadcast with t0. On a closed spline, times that are a period apart
                make a full turn.
            index: For ragged batches, the spline `(T,)` of each pair of times, counted in the flattened batch.

        Returns:
            The tangent vectors at `spline(t1)`, `(..., N, *P)`, or `(T, *P)` with an index.

        Raises:
            ValueError: If the shapes of v, the times, the index and the batch do not suit each other, or a date is
                missing.
            TypeError: If v does not hold real numbers, or the times or the index are of a wrong kind, as for
                `spline(t)`.
            IndexError: If an index names no spline, on the CPU.
        """
        return along.transport(self.parts, v, t0, t1, index)[1].to(self.dtype)

    @torch.compiler.disable
    @torch.no_grad()
    def project(self, y: ArrayLike, *, index: ArrayLike | None = None) -> Tensor:
        """Finds the times at which the splines are nearest to given points.

        For each point it searches a fine grid, and refines the best local minima, to solve

            minimise dist(spline(t), y)²   over t from the first knot to the last.

        Args:
            y: Points `(..., N, *P)`. A single point drops the axis N from the result.
            index: For ragged batches, the spline `(T,)` of each point, counted in the flattened batch. `y` is then
                `(T, *P)`.

        Returns:
            Times `(..., N)` in float64, which have no gradient. For dated knots they are seconds since 1970.

        Raises:
            ValueError: If a point is not finite or not near the manifold, or the shape of y does not suit the splines
                or the index.
            TypeError: If y does not hold real numbers, or the index does not hold integers.
            IndexError: If an index is too large, on the CPU.
        """
        return along.project(self.parts, y, index)

    def __len__(self) -> int:
        """Returns the size of the first batch dimension, and raises a TypeError for a single spline."""
        if not self.parts.batch():
            raise TypeError("A single spline has no len(). Its arc length is length().")
        return self.parts.batch()[0]

    def __bool__(self) -> bool:
        return True

    def _with(self, points: Tensor, clock: Clock) -> "BezierSpline":
        spline = spline_of(SplineParts(self.manifold, as_real(points, "control_points"), self.parts.layout, clock))
        if spline.parts.points is not points:
            vars(spline).update(_given_points=points)
        return spline

    def __getitem__(self, key: Any) -> "BezierSpline":
        """Selects splines from the batch.

        Args:
            key: Any index that a tensor of the shape `batch_shape` takes.

        Returns:
            The selected splines, with their knots.

        Raises:
            IndexError: If the key is out of range, or there is no batch dimension.
        """
        batch, keys = self.parts.batch(), key if isinstance(key, tuple) else (key,)
        if not batch and any(each is not None and each is not Ellipsis for each in keys):
            raise IndexError("A single spline has no batch dimension to index.")
        if not any(each is Ellipsis for each in keys):
            keys = (*keys, Ellipsis)

        def pick(tensor: Tensor, trailing: int) -> Tensor:
            return tensor.expand(batch + split_shape(tensor, trailing)[1])[(*keys, *[slice(None)] * trailing)]

        clock = self.parts.clock.map(pick) if self.parts.clock.batch() else self.parts.clock
        return self._with(pick(self.control_points, self.manifold.ndim + 1), clock)

    def to(self, *arguments: Any, **options: Any) -> "BezierSpline":
        """Converts the control points to another dtype or device. The knots follow the device, and stay exact.

        Args:
            *arguments: The positional arguments of `Tensor.to`.
            **options: The keyword arguments of `Tensor.to`.

        Returns:
            The converted splines.

        Raises:
            TypeError: If the dtype is not a floating-point one.
        """
        points = self.control_points.to(*arguments, **options)
        if not points.is_floating_point():
            raise TypeError(f"A spline needs a floating-point dtype, not {points.dtype}.")
        return self._with(points, self.parts.clock.map(lambda tensor, _: tensor.to(points.device)))

    def detach(self) -> "BezierSpline":
        """Cuts the splines off from autograd.

        Returns:
            Splines that share the memory of these, but whose control points and knots require no gradient.
        """
        return self._with(self.control_points.detach(), self.parts.clock.map(lambda x, _: x.detach()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the splines to a file for `load`. An existing file is replaced only once the new one is complete.

        Args:
            path: The file to write.

        Raises:
            ValueError: If a control point holds NaN or infinity.
            OSError: If the file cannot be written.
        """
        files.save(path, self.parts)

    @staticmethod
    def load(path: str | os.PathLike[str], manifold: geoopt.Manifold | None = None) -> "BezierSpline":
        """Reads splines from a file that `save` wrote.

        Args:
            path: The file to read.
            manifold: The splines' manifold. It is needed only if it is not one of this package's, or is built from such
                a manifold.

        Returns:
            The splines, on the CPU.

        Raises:
            ValueError: If the file is damaged, is no spline file or has a newer format, or if `manifold` is needed but
                not given, or differs from the file's.
            OSError: If the file cannot be opened.
        """
        return spline_of(files.load(path, manifold))

    def _to_state(self) -> State:
        (manifold, _, layout, clock), points = self.parts, self.control_points
        parts = {"manifold": manifold, "points": points, "layout": layout.to_state(), "clock": clock._asdict()}
        return vars(self) | {"parts": parts}

    def _from_state(self, state: State) -> None:
        parts = state.pop("parts")
        layout, clock = layout_of(**parts["layout"]), Clock(**parts["clock"])
        points = as_real(parts["points"], "control_points")
        vars(self).update(state, parts=SplineParts(parts["manifold"], points, layout, clock))


def spline_of(parts: SplineParts) -> BezierSpline:
    """Wraps parts as a spline, without checking them."""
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

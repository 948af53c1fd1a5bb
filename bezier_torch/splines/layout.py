"""Says which control points of a spline are independent, and computes the others from them.

A *joint* is a point where two segments meet. A *leg* is the geodesic between two neighbouring control points. On a
smooth spline the first one or two control points after a joint are dependent, since they continue the legs before it.
"""

from __future__ import annotations  # Dynamo cannot evaluate the annotations of inner functions.

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.registry import MAX_DEGREE
from .._support.arguments import check_count
from .._support.pickling import State
from .._support.tensors import pad
from .._support.tracing import is_traced, is_transformed
from ..manifolds.core.geometry import Geometry, Jet

Degrees = int | Sequence[int]
_Node = tuple[int, int]  # a segment, and a point within it


class _Table:
    """Holds numbers, and makes a tensor of them once for each device. That tensor must not be written to."""

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = tuple(values)
        self._tensors: dict[torch.device, Tensor] = {}

    def _made(self, device: torch.device) -> Tensor:
        dtype = torch.float64 if isinstance(self.values[0], float) else torch.int64
        return torch.tensor(self.values, dtype=dtype, device=device)

    def on(self, like: Tensor) -> Tensor:
        if is_traced() or is_transformed():  # A tracer's or a transform's tensors must not outlive it.
            return self._made(like.device)
        if like.device not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[like.device] = self._made(like.device)
        return self._tensors[like.device]


class _JointLevel(NamedTuple):
    """A set of joints whose dependent points can be computed together, as they need only earlier levels' points."""

    segments: _Table  # the segments that start at the joints
    sources: _Table  # for each joint, the continuity + 1 last points before it, among those known so far
    ratios: _Table  # the degree before each joint, divided by the degree after it
    bend_ratios: _Table  # that ratio with both degrees reduced by one


class Samples(NamedTuple):
    """The times at which to evaluate a batch of splines. Segment i covers the times [i, i + 1]."""

    times: Tensor  # (curves, N) or, with an index, (T,)
    index: Tensor | None  # type: ignore[assignment]  # (T,): each time's curve
    layout: Layout


# This takes a geometry, all control points, samples, and the control points' moves or None. It returns the curves'
# points and, if there are moves, their Jacobian-vector product.
CurveJvp = Callable[[Geometry, Tensor, Samples, Tensor | None], Jet]


def continue_legs(
    curve_jvp: CurveJvp, space: Geometry, legs: Tensor, ratios: Tensor, bends: Tensor | None = None
) -> Jet:
    """Extends geodesic legs `(..., 2, *P)` beyond their ends by `ratios` times their length, and returns the new ends.

    If the legs' starts move by `bends`, it also returns the tangent vectors by which the new ends move.
    """
    batch = legs.shape[: legs.ndim - 1 - space.ndim]
    pairs = legs.flatten(0, len(batch) - 1)
    at = layout_of(1).samples((1 + ratios).expand(batch).reshape(-1, 1))
    if bends is not None:
        bends = bends.flatten(0, len(batch) - 1)
        bends = torch.stack([bends, torch.zeros_like(bends)], 1)
    return tuple(torch.unflatten(result.squeeze(1), 0, batch) for result in curve_jvp(space, pairs, at, bends))


class Layout:
    """The structure of a spline, apart from its points and knots. `layout_of` checks and caches it.

    Attributes:
        segments: The number L of segments.
        degree: The highest of the degrees.
        has_joints: Whether any two ends of segments meet.
        is_banded: Whether each segment depends on the points of no other segment than the one before it.
        nodes: For each independent point, its segment and its place in that segment.
        count: The number K + 1 of independent points.
        starts: The place of each segment's first point among all control points, and then that of the very last point.
    """

    def __init__(self, degrees: tuple[int, ...], closed: bool, continuity: int) -> None:
        self.degrees, self.closed, self.continuity = degrees, closed, continuity
        self.segments, self.degree = len(degrees), max(degrees)
        self.has_joints = closed or self.segments > 1
        self.is_banded = not self.has_joints or min(degrees) > 2 * continuity
        self.nodes = [
            (segment, point)
            for segment, degree in enumerate(degrees)
            for point in range(continuity + 1 if closed or segment > 0 else 0, degree + 1)
        ]
        self.count = len(self.nodes)
        self.starts = [0]
        for degree in degrees:
            self.starts.append(self.starts[-1] + degree)
        self._starts, self._is_mixed = _Table(self.starts), min(degrees) < self.degree
        # The operators need only one degree if all are alike.
        self.compact_degrees = degrees if self._is_mixed else degrees[:1]
        self._abscissae = _Table([segment + point / max(degrees[segment], 1) for segment, point in self.nodes])
        self._plan()

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of, (self.degrees, self.closed, self.continuity)

    def to_state(self) -> State:
        """Returns the arguments from which `layout_of` makes this layout."""
        return {"degrees": self.degrees, "closed": self.closed, "continuity": self.continuity}

    def _plan(self) -> None:
        """Sorts the joints into levels, and finds the order that puts all control points in line."""

        def owner(segment: int, point: int) -> _Node:
            """Returns a point's node, where a joint belongs to the segment that ends there."""
            if point > 0 or (segment == 0 and not self.closed):
                return segment, point
            return (segment - 1) % self.segments, self.degrees[segment - 1]

        def sources(segment: int) -> list[_Node]:
            before, degree = (segment - 1) % self.segments, self.degrees[segment - 1]
            return [owner(before, point) for point in range(degree - self.continuity, degree + 1)]

        # A closed spline is unrolled from behind a segment of the highest degree, whose last points are free.
        first = self.degrees.index(self.degree) + 1 if self.closed else 1
        joints = [(first + i) % self.segments for i in range(self.segments - (not self.closed))]
        depths = dict.fromkeys(self.nodes, 0)
        levels: list[list[int]] = []
        for segment in joints if self.continuity > 0 else []:
            depth = max([depths[node] for node in sources(segment)])
            if depth == len(levels):
                levels.append([])
            levels[depth].append(segment)
            for point in range(1, self.continuity + 1):
                depths[segment, point] = depth + 1

        places = {node: place for place, node in enumerate(self.nodes)}
        self._levels = []
        for level in levels:
            self._levels.append(
                _JointLevel(
                    _Table(level),
                    _Table([places[node] for segment in level for node in sources(segment)]),
                    _Table([self.degrees[i - 1] / self.degrees[i] for i in level]),
                    _Table([(self.degrees[i - 1] - 1) / max(self.degrees[i] - 1, 1) for i in level]),
                )
            )
            for node in [(segment, point) for point in range(1, self.continuity + 1) for segment in level]:
                places[node] = len(places)
        later = [(segment, point) for segment, degree in enumerate(self.degrees) for point in range(1, degree + 1)]
        self._order = _Table([places[node] for node in [owner(0, 0), *later]])

    def samples(self, times: Tensor, index: Tensor | None = None) -> Samples:
        return Samples(times, index, self)

    def offsets(self, like: Tensor) -> Tensor | None:
        """Returns `starts` as a tensor on the device of `like`, or None if all segments have one degree."""
        return self._starts.on(like) if self._is_mixed else None

    def abscissae(self, like: Tensor) -> Tensor:
        """Returns the time in [0, L] at which each independent point has most influence, its Greville abscissa."""
        return self._abscissae.on(like)

    def _ratios(self, level: _JointLevel, lengths: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor | float]:
        """Returns the ratios of the leg after each joint to the leg before it, and of the two segments' durations."""
        if lengths is None:
            return level.ratios.on(like), 1.0
        segments = level.segments.on(like)
        stretch = lengths[:, segments] / lengths[:, segments - 1]
        return level.ratios.on(like) * stretch, stretch

    def expand(self, curve_jvp: CurveJvp, space: Geometry, points: Tensor, lengths: Tensor | None) -> Tensor:
        """Returns all control points `(curves, Q, *P)`, aligned, given the independent ones `(curves, K + 1, *P)`.

        `lengths` `(curves, L)` are the segments' durations, or None if those are equal.
        """
        if not self.has_joints:
            return points
        for level in self._levels:
            before = torch.unflatten(points.index_select(1, level.sources.on(points)), 1, (-1, self.continuity + 1))
            ratios, stretch = self._ratios(level, lengths, points)
            if self.continuity == 1:
                points = torch.cat([points, *continue_legs(curve_jvp, space, before, ratios)], 1)
                continue
            # The accelerations at a joint agree when the polygon's bends on both sides lie on one Jacobi field.
            before = space.project(before)
            earlier, last, joint = before.unbind(2)
            bend = space.log(last, earlier) + space.log(last, joint)
            successor, carried = continue_legs(curve_jvp, space, before[:, :, 1:], ratios, bend)
            factor = pad((level.bend_ratios.on(points) * stretch).to(points.dtype), space.ndim)
            second = space.exp(successor, -factor * carried - space.log(successor, joint))
            points = torch.cat([points, successor, second], 1)
        return space.align_sequence(points.index_select(1, self._order.on(points)))

    def longest_leg(self, space: Geometry, expanded: Tensor, lengths: Tensor | None) -> Tensor:
        """Returns the length of each curve's longest leg. A dependent leg counts in full, even if it wraps round."""
        legs = space.dist(expanded[:, :-1], expanded[:, 1:])
        reaches = [legs, legs.new_zeros(len(legs), 1)]
        for level in self._levels:
            joints = self._starts.on(legs)[level.segments.on(legs)]
            reaches.append(legs[:, joints - 1] * self._ratios(level, lengths, legs)[0])
        return torch.cat(reaches, 1).amax(1)


def _checked_layout(degrees: tuple[int, ...], closed: bool, continuity: int) -> Layout:
    if not degrees:
        raise ValueError("degrees is empty, but a spline needs a segment.")
    if max(degrees) > MAX_DEGREE:
        raise ValueError(f"The degree {max(degrees)} is above the limit of {MAX_DEGREE}. Use more segments.")
    if closed or len(degrees) > 1:
        if min(degrees) == 0:
            raise ValueError("Degree 0 is a constant curve, and cannot be closed or joined to other segments.")
        if continuity == 2 and min(degrees) < 5:
            raise ValueError(
                f"continuity=2 needs degrees of at least 5, not {min(degrees)}: below that each joint amplifies "
                "the error of the one before. For C² cubics through given points, use interpolate."
            )
        if continuity == 1 and any(degrees[i - 1] == degrees[i] == 1 for i in range(int(not closed), len(degrees))):
            raise ValueError(
                "Neighbouring segments of degree 1 with continuity=1 would be one geodesic. Use continuity=0."
            )
        if continuity == 1 and closed and max(degrees) < 3:
            raise ValueError("A closed spline with continuity=1 needs a segment of degree 3 or more.")
    return Layout(degrees, closed, continuity)


_cached_layout = functools.lru_cache(maxsize=128)(_checked_layout)


def layout_of(degrees: Degrees, closed: bool = False, continuity: int = 1) -> Layout:
    """Returns the layout for the user's arguments, and raises if they make no spline."""
    if continuity not in (0, 1, 2):
        raise ValueError(f"continuity must be 0, 1 or 2, not {continuity!r}.")
    given: Any = [degrees] if type(degrees) is int else degrees
    given = given.tolist() if hasattr(given, "tolist") else given
    given = given if isinstance(given, Sequence) else [given]
    listed = tuple([check_count(each, "A degree", 0) for each in given])
    return (_checked_layout if torch.compiler.is_compiling() else _cached_layout)(listed, bool(closed), int(continuity))

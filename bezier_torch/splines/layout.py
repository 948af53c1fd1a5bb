"""Which control points of a spline are independent, and how the others follow from them."""

from __future__ import annotations  # Dynamo cannot evaluate those of inner functions.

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
    """Numbers that become a tensor once on each device. It must not be written to."""

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = tuple(values)
        self._tensors: dict[torch.device, Tensor] = {}

    def _made(self, device: torch.device) -> Tensor:
        dtype = torch.float64 if isinstance(self.values[0], float) else torch.int64
        return torch.tensor(self.values, dtype=dtype, device=device)

    def on(self, like: Tensor) -> Tensor:
        if is_traced() or is_transformed():  # Their tensors must not outlive them.
            return self._made(like.device)
        if like.device not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[like.device] = self._made(like.device)
        return self._tensors[like.device]


class _Wave(NamedTuple):
    """Joints whose dependent points can be computed together."""

    segments: _Table  # those that start at the joints
    sources: _Table  # for each joint, the continuity + 1 last points before it, among those known so far
    ratios: _Table  # of the degree before the joint to the one after
    bend_ratios: _Table  # the same for the degrees less one


class Samples(NamedTuple):
    """Where to evaluate splines from all their control points. Segment i covers the times [i, i + 1]."""

    times: Tensor  # (curves, N) or, with an index, (T,)
    index: Tensor | None  # type: ignore[assignment]  # (T,): each time's curve
    layout: Layout


# How curves are evaluated: (geometry, all control points, samples, how those move or None) to the curves' points and,
# with moves, how those move.
CurveJvp = Callable[[Geometry, Tensor, Samples, Tensor | None], Jet]


def continue_legs(
    curve_jvp: CurveJvp, space: Geometry, legs: Tensor, ratios: Tensor, bends: Tensor | None = None
) -> Jet:
    """The points `ratios` legs beyond the ends of `legs` (..., 2, *P), and how they move when the starts move."""
    batch = legs.shape[: legs.ndim - 1 - space.ndim]
    at, pairs = layout_of(1).samples((1 + ratios).expand(batch).reshape(-1, 1)), legs.flatten(0, len(batch) - 1)
    if bends is not None:
        bends = bends.flatten(0, len(batch) - 1)
        bends = torch.stack([bends, torch.zeros_like(bends)], 1)
    return tuple(torch.unflatten(result.squeeze(1), 0, batch) for result in curve_jvp(space, pairs, at, bends))


class Layout:
    """The structure of a spline, apart from its points and knots. `layout_of` checks and caches it."""

    def __init__(self, degrees: tuple[int, ...], closed: bool, continuity: int) -> None:
        self.degrees, self.closed, self.continuity = degrees, closed, continuity
        self.segments, self.degree = len(degrees), max(degrees)
        self.has_joints = closed or self.segments > 1
        # Whether each segment depends on the one before it alone.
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

    def to_state(self) -> State:
        """Returns the arguments from which `layout_of` makes this layout."""
        return {"degrees": self.degrees, "closed": self.closed, "continuity": self.continuity}

    def _plan(self) -> None:
        def owner(segment: int, point: int) -> _Node:
            """A joint belongs to the segment that ends there."""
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
        waves: list[list[int]] = []
        for segment in joints if self.continuity > 0 else []:
            depth = max([depths[node] for node in sources(segment)])
            if depth == len(waves):
                waves.append([])
            waves[depth].append(segment)
            for point in range(1, self.continuity + 1):
                depths[segment, point] = depth + 1

        places = {node: place for place, node in enumerate(self.nodes)}
        self._waves = []
        for wave in waves:
            self._waves.append(
                _Wave(
                    _Table(wave),
                    _Table([places[node] for segment in wave for node in sources(segment)]),
                    _Table([self.degrees[i - 1] / self.degrees[i] for i in wave]),
                    _Table([(self.degrees[i - 1] - 1) / max(self.degrees[i] - 1, 1) for i in wave]),
                )
            )
            for node in [(segment, point) for point in range(1, self.continuity + 1) for segment in wave]:
                places[node] = len(places)
        later = [(segment, point) for segment, degree in enumerate(self.degrees) for point in range(1, degree + 1)]
        self._order = _Table([places[node] for node in [owner(0, 0), *later]])

    def samples(self, times: Tensor, index: Tensor | None = None) -> Samples:
        return Samples(times, index, self)

    def offsets(self, like: Tensor) -> Tensor | None:
        """Each segment's first point, and the last point; or None if all have one degree."""
        return self._starts.on(like) if self._is_mixed else None

    def abscissae(self, like: Tensor) -> Tensor:
        """The time in [0, L] at which each independent point pulls hardest."""
        return self._abscissae.on(like)

    def _ratios(self, wave: _Wave, lengths: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor | float]:
        """Of the leg after each joint to the one before, and of the two segments' lengths in time."""
        if lengths is None:
            return wave.ratios.on(like), 1.0
        segments = wave.segments.on(like)
        stretch = lengths[:, segments] / lengths[:, segments - 1]
        return wave.ratios.on(like) * stretch, stretch

    def expand(self, curve_jvp: CurveJvp, space: Geometry, points: Tensor, lengths: Tensor | None) -> Tensor:
        """Independent points (curves, K + 1, *P) to all of them, aligned. `lengths` is (curves, L), or None if even."""
        if not self.has_joints:
            return points
        for wave in self._waves:
            before = torch.unflatten(points.index_select(1, wave.sources.on(points)), 1, (-1, self.continuity + 1))
            ratios, stretch = self._ratios(wave, lengths, points)
            if self.continuity == 1:
                points = torch.cat([points, *continue_legs(curve_jvp, space, before, ratios)], 1)
                continue
            # The accelerations at a joint agree when the polygon's bends on both sides lie on one Jacobi field.
            before = space.project(before)
            earlier, last, joint = before.unbind(2)
            bend = space.log(last, earlier) + space.log(last, joint)
            successor, carried = continue_legs(curve_jvp, space, before[:, :, 1:], ratios, bend)
            factor = pad((wave.bend_ratios.on(points) * stretch).to(points.dtype), space.ndim)
            second = space.exp(successor, -factor * carried - space.log(successor, joint))
            points = torch.cat([points, successor, second], 1)
        return space.align_sequence(points.index_select(1, self._order.on(points)))

    def longest_leg(self, space: Geometry, expanded: Tensor, lengths: Tensor | None) -> Tensor:
        """Of each control polygon. A dependent leg counts in full, even where it wraps round the manifold."""
        legs = space.dist(expanded[:, :-1], expanded[:, 1:])
        reaches = [legs, legs.new_zeros(len(legs), 1)]
        for wave in self._waves:
            joints = self._starts.on(legs)[wave.segments.on(legs)]
            reaches.append(legs[:, joints - 1] * self._ratios(wave, lengths, legs)[0])
        return torch.cat(reaches, 1).amax(1)


def _checked(degrees: tuple[int, ...], closed: bool, continuity: int) -> Layout:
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


_cached = functools.lru_cache(maxsize=128)(_checked)


def layout_of(degrees: Degrees, closed: bool = False, continuity: int = 1) -> Layout:
    if continuity not in (0, 1, 2):
        raise ValueError(f"continuity must be 0, 1 or 2, not {continuity!r}.")
    given: Any = [degrees] if type(degrees) is int else degrees
    given = given.tolist() if hasattr(given, "tolist") else given
    listed = tuple([check_count(each, "A degree", 0) for each in (given if isinstance(given, Sequence) else [given])])
    return (_checked if torch.compiler.is_compiling() else _cached)(listed, bool(closed), int(continuity))

"""The control points that `start` and `end` fix."""

from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from ..._support.tensors import broadcast_batches, merge_batch, scaled, split_shape
from ...manifolds.adapters.adapter import checks_of
from ...manifolds.core.geometry import Geometry, Jet
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import leaf_points
from ...splines.clock import Clock
from ...splines.layout import Layout
from ...splines.states import check_finite, check_legs, check_tangent, read_state
from .axes import Polygons, of_leaf
from .observations import Observations


class Pins(NamedTuple):
    """Of one leaf: so many of the first and of the last independent points."""

    first: int
    last: int
    points: Polygons

    def at(self, points: Polygons) -> "Pins":
        return Pins(self.first, self.last, points)

    def _with_free(self, pinned: Polygons, whole: Polygons) -> Polygons:
        free = whole[:, :, self.first : whole.shape[2] - self.last]
        return torch.cat([pinned[:, :, : self.first], free, pinned[:, :, self.first :]], 2)

    def _of(self, whole: Polygons) -> Polygons:
        return torch.cat([whole[:, :, : self.first], whole[:, :, whole.shape[2] - self.last :]], 2)

    def put(self, space: Geometry, points: Polygons) -> Polygons:
        """In their places, as the arrays nearest to those that were there."""
        return self._with_free(space.align(self._of(points).detach(), self.points)[0], points)

    def hold(self, vectors: Polygons) -> Polygons:
        """With zeros in their places."""
        return self._with_free(torch.zeros_like(self._of(vectors)), vectors)


def _check_room(layout: Layout, start: Jet, end: Jet) -> None:
    if layout.closed and start and end:
        raise ValueError("A closed spline ends where it starts, so give start or end, not both.")
    if len(start) + len(end) > layout.count:
        raise ValueError(
            f"start and end fix {len(start) + len(end)} control points, but the degrees {layout.degrees} have only "
            f"{layout.count}. Use a higher degree."
        )
    last = start or end if layout.closed else end
    if layout.closed and len(last) == 2 and layout.continuity == 0 and start:
        raise ValueError("A closed spline with continuity=0 has two velocities at its first knot. Give end, not start.")
    if len(last) == 1 and layout.has_joints and layout.degrees[-1] <= layout.continuity:
        raise ValueError(
            f"A point at the end needs a last segment of degree {layout.continuity + 1} or more, since it otherwise "
            "follows from the segment before."
        )
    if len(last) == 2 and layout.has_joints and layout.degrees[-1] < layout.continuity + 1 + (layout.continuity > 0):
        raise ValueError(
            f"A velocity at the end needs a last segment of degree {layout.continuity + 2} or more, since the leg that "
            "it fixes otherwise follows from the segment before."
        )


class Ends:
    """The checked states, with one batch dimension. A closed spline's is its end."""

    def __init__(self, manifold: geoopt.Manifold, data: Observations, layout: Layout, start: Any, end: Any) -> None:
        self._data, self._layout, self.states = data, layout, dict[str, Jet]()
        for name, given in (("start", start), ("end", end)):
            if given is None:
                continue
            state = read_state(manifold, given, name, data.point_shape, data.device)
            batch = split_shape(state[0], data.space.ndim)[0]
            if broadcast_batches(f"{name} and the curves", batch, data.batch) != data.batch:
                raise ValueError(f"{name} has the batch shape {batch}, but the curves have {data.batch}.")
            checks_of(manifold).values(state[0], f"The point of {name}")
            self.states[name] = tuple(merge_batch(each, data.batch, data.space.ndim) for each in state)
        _check_room(layout, self.states.get("start", ()), self.states.get("end", ()))

    @property
    def tensors(self) -> list[Tensor]:
        return [each for state in self.states.values() for each in state]

    @property
    def counts(self) -> tuple[int, int]:
        """Of the first and of the last independent points that they fix."""
        first, last = (len(self.states.get(name, ())) for name in ("start", "end"))
        return (0, first + last) if self._layout.closed else (first, last)

    def _points(self, name: str, curves: slice, clock: Clock, is_last: bool) -> list[Tensor]:
        space, (x, *velocity) = (
            self._data.space,
            (each[curves].to(torch.float64, copy=True) for each in self.states[name]),
        )
        x, side = maps.project(space, x), -is_last
        if not velocity:
            return [x]

        def namer(place: int) -> str:
            return f"The velocity of {name} for {self._data.curve_name(curves.start + place)}"

        assert clock.knots is not None
        leg = scaled(clock.knots.diff()[:, side] / self._layout.degrees[side], velocity[0].double())
        check_tangent(space, x, leg, namer)
        leg = maps.tangent(space, x, leg)
        check_legs(space, x, leg, namer)
        near = maps.exp(space, x, -leg if is_last else leg)
        check_finite(space, near, namer)
        return [near, x] if is_last else [x, near]

    def pins(self, curves: slice, clock: Clock) -> list[Pins] | None:
        """For each leaf, of some curves whose clock this is."""
        sides: tuple[list[Tensor], list[Tensor]] = [], []
        for name in self.states:
            is_last = name == "end" or self._layout.closed
            sides[is_last].extend(self._points(name, curves, clock, is_last))
        if not self.states:
            return None
        points = leaf_points(self._data.space, torch.stack([*sides[0], *sides[1]], 1))
        return [Pins(*self.counts, of_leaf(each)) for each in points]

"""Checks a fit's `start` and `end`, and turns them into fixed control points."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from ..._support.tensors import broadcast_batches, merge_batch, scaled, split_shape
from ...manifolds.adapters.adapter import checks_of
from ...manifolds.core.geometry import Jet
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import leaf_points
from ...splines.clock import Clock
from ...splines.layout import Layout
from ...splines.states import check_finite, check_legs, check_tangent, read_state
from ..terms.constraints import FixedPoints
from .axes import of_leaf
from .observations import Observations


def _check_room(layout: Layout, start: Jet, end: Jet) -> None:
    """Raises unless the layout has independent control points for all that `start` and `end` fix."""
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


class EndConstraints:
    """The points, and perhaps the velocities, that the splines must meet at their ends.

    A closed spline has one such state at most, which fixes its last control points.

    Attributes:
        states: The checked states by their names, "start" and "end", with one batch dimension.
    """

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
        """How many of the first, and how many of the last, independent control points are fixed."""
        first, last = (len(self.states.get(name, ())) for name in ("start", "end"))
        return (0, first + last) if self._layout.closed else (first, last)

    def _points(self, name: str, curves: slice, clock: Clock, is_last: bool) -> list[Tensor]:
        """Returns the one or two control points that a state fixes, in their order along the spline."""
        space = self._data.space
        x, *velocity = (each[curves].to(torch.float64, copy=True) for each in self.states[name])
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

    def fixed_points(self, curves: slice, clock: Clock) -> list[FixedPoints] | None:
        """Returns each leaf's fixed points for some curves, whose knots are `clock`; or None if nothing is fixed."""
        if not self.states:
            return None
        sides: tuple[list[Tensor], list[Tensor]] = [], []
        for name in self.states:
            is_last = name == "end" or self._layout.closed
            sides[is_last].extend(self._points(name, curves, clock, is_last))
        points = leaf_points(self._data.space, torch.stack([*sides[0], *sides[1]], 1))
        return [FixedPoints(*self.counts, of_leaf(each)) for each in points]

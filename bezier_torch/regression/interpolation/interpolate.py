"""Cubic splines through given points.

A C¹ cubic spline is determined by its velocity at each knot. For C² those velocities are solved for, so that the
accelerations on both sides of each knot agree.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from ..._solvers.implicit import attach_root
from ..._solvers.roots import find_root
from ..._support.arguments import ArrayLike, first_true
from ..._support.reporting import ConvergenceWarning, warn
from ..._support.smooth import root
from ..._support.tensors import choose, scaled
from ...manifolds.adapters.adapter import warn_if_learnable
from ...manifolds.core.geometry import Geometry
from ...manifolds.products.leaves import from_leaves, leaf_points, leaves
from ...splines.clock import Clock
from ...splines.evaluation import curve_jvp
from ...splines.layout import continue_legs, layout_of
from ...splines.parts import SplineParts
from ...splines.spline import BezierSpline, spline_of
from ..data.observations import Observations
from ..reporting.rounding import has_coarse_legs
from ..reporting.warnings import warn_of_rounding
from .interpolation_knots import KnotRows, batch_clock, knot_rows


class _Knots(NamedTuple):
    """The points to interpolate on one leaf, with one row for each spline.

    An open spline is treated as a closed one whose last segment is then ignored. A row may end in padding, each knot
    of which is its own neighbour.
    """

    space: Geometry
    closed: bool
    y: Tensor  # (rows, N, *P)
    after: Tensor  # (rows, N): the duration of the segment after each knot
    counts: Tensor  # (rows, 1): the number of knots before the padding

    @property
    def places(self) -> Tensor:
        return torch.arange(self.y.shape[1], device=self.y.device)

    def shifted(self, values: Tensor, step: int) -> Tensor:
        """Returns, for each knot, the value at the knot that is `step` places later."""
        return _pick(values, torch.where(self.places < self.counts, (self.places + step) % self.counts, self.places))

    def three_point_velocities(self) -> Tensor:
        """Returns, for each knot, the velocity of the parabola through its point and both neighbours."""
        space, _, y, after, counts = self
        before = self.shifted(after, -1)
        ahead = scaled(1 / after, space.log(y, self.shifted(y, 1)))
        behind = scaled(-1 / before, space.log(y, self.shifted(y, -1)))
        inner = scaled(before / (before + after), ahead) + scaled(after / (before + after), behind)
        for chords, end, step in () if self.closed else ((ahead, 0 * counts, 1), (behind, counts - 1, -1)):
            chord, near = _pick(chords, end), end + step
            carried = space.transport(_pick(y, near), _pick(y, end), _pick(inner, near))
            inner = choose(self.places == end, choose(counts > 2, 2 * chord - carried, chord), inner)
        return inner

    def handles(self, velocities: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the control points just before and just after each knot."""
        lengths = -self.shifted(self.after, -1), self.after
        earlier, later = (self.space.exp(self.y, scaled(each / 3, velocities)) for each in lengths)
        return earlier, later

    def correction(self, velocities: Tensor) -> Tensor:
        """Returns the change of each velocity that would, in a flat space, remove the jump in acceleration there."""
        space, _, y, after, counts = self
        tangent = space.tangent(y, velocities)
        earlier, later = self.handles(tangent)
        bend_before = space.log(earlier, self.shifted(later, -1)) + space.log(earlier, y)
        bend_after = space.log(later, self.shifted(earlier, 1)) + space.log(later, y)
        ratios = after / self.shifted(after, -1)
        successor, carried = continue_legs(curve_jvp, space, torch.stack([earlier, y], 2), ratios, bend_before)
        # The end of an open spline has one segment, whose acceleration there is to be zero.
        has_before, has_after = (((self.places != end) | self.closed).to(after) for end in (0 * counts, counts - 1))
        jump = scaled(has_after, space.transport(later, y, bend_after))
        jump = jump + scaled(has_before * ratios, space.transport(successor, y, carried))
        change = scaled(1.5 / (after * (has_after + has_before * ratios)), jump) + tangent
        return scaled(self.places < counts, change) - velocities

    def control_points(self, continuity: int) -> tuple[Tensor, Tensor]:
        """Returns the independent control points, which may end in padding, and whether each spline is smooth."""
        (space, closed, y, after, counts), velocities = self, self.three_point_velocities()
        converged = torch.ones(len(y), dtype=torch.bool, device=y.device)
        if continuity == 2 and len(y):
            unit = velocities.detach().flatten(1).abs().amax(1) + 1e-3 * y.detach().flatten(1).abs().amax(1) + 1e-150

            def residual(relative: Tensor, unit: Tensor, *rows: Tensor) -> Tensor:
                return scaled(1 / unit, _Knots(space, closed, *rows).correction(scaled(unit, relative)))

            start = scaled(1 / unit, velocities.detach())
            relative, errors = find_root(residual, start, unit, y.detach(), after.detach(), counts, tolerance=1e-14)
            velocities = space.tangent(y, scaled(unit, attach_root(residual, relative, unit, y, after, counts)))
            converged = errors < 1e-8
        earlier, later = self.handles(velocities)
        pairs = self.shifted(torch.stack([earlier, y], 2), 1).flatten(1, 2)
        points = pairs if closed else torch.cat([y[:, :1], later[:, :1], pairs[:, :-2]], 1)
        with torch.no_grad():
            speeds = root(space.inner(y, velocities, velocities))
            legs = torch.maximum(speeds, self.shifted(speeds, 1)) * after / 3
            is_short = (
                torch.maximum(legs, space.dist(later, self.shifted(earlier, 1))) < 0.999 * space.injectivity_radius
            )
        return points, converged & (is_short | (self.places >= counts - int(not closed))).all(1)


def _pick(values: Tensor, places: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device).unsqueeze(1), places]


def _solved(data: Observations, y: Tensor, rows: KnotRows, closed: bool, continuity: int) -> tuple[Tensor, Tensor]:
    """Returns the control points on the whole manifold, and whether each spline is smooth."""
    after, counts = rows.clock.lengths(), rows.counts.unsqueeze(1)
    assert after is not None
    after = after / after.mean(1, keepdim=True)
    if not closed:
        ignored, places = torch.minimum(after[:, :1], _pick(after, counts - 2)), torch.arange(y.shape[1]).to(counts)
        after = torch.where(places == counts - 1, ignored, torch.cat([after, ignored], 1))
    jets, is_smooth = [], torch.ones(len(y), dtype=torch.bool, device=data.device)
    for (leaf, _), own in zip(leaves(data.space, data.point_shape), leaf_points(data.space, y)):
        points, split = leaf.align_sequence(own.transpose(1, 2).flatten(0, 1)), (len(y), own.shape[2])
        knots = _Knots(leaf, closed, points, *(each.repeat_interleave(split[1], 0) for each in (after, counts)))
        controls, flags = knots.control_points(continuity)
        jets.append((controls.unflatten(0, split).transpose(1, 2),))
        is_smooth &= flags.reshape(split).all(1)
    return from_leaves(data.space, jets, data.point_shape)[0], is_smooth


def _one_by_one(
    manifold: geoopt.Manifold, rows: KnotRows, points: Tensor, closed: bool
) -> Iterator[tuple[int, BezierSpline]]:
    """Yields the number of each row's curve, and its spline without the padding."""
    for row, (curve, count, own) in enumerate(zip(rows.curves.tolist(), rows.counts.tolist(), points.unbind())):
        layout, (knots, origin, *kind) = layout_of((3,) * (count - (not closed)), closed), rows.clock
        assert knots is not None
        clock = Clock(knots[row, : layout.segments + 1], None if origin is None else origin[row], *kind)
        yield curve, spline_of(SplineParts(manifold, own[: layout.count], layout, clock))


@torch.compiler.disable
def interpolate(
    manifold: geoopt.Manifold,
    t: Any,
    y: ArrayLike,
    *,
    closed: bool = False,
    continuity: int = 2,
    domain: Any = None,
    groups: Any = None,
) -> Any:
    """Returns the cubic spline that passes through the points, with a knot at each.

    By default its covariant acceleration is continuous, and zero at both ends. In a flat space that is the natural
    cubic spline, which minimises ∫ |c″(t)|² dt among all curves through the points.

    If neighbouring points are too far apart for a smooth spline, there is a `ConvergenceWarning`.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap`, `logmap` and `transp`.
        t: Distinct times `(..., N)`, or `(T,)` with `groups`, in any order.
        y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
        closed: Whether the spline is periodic. Otherwise it has no acceleration at its ends.
        continuity: 2 solves for continuous acceleration. 1 takes each velocity from three neighbouring points.
            Either way the result is stored as a spline with `continuity=1`.
        domain: For a closed spline, `(start, end)`, whose length is the period.
        groups: For ragged data, each sample's label, as in `fit`.

    Returns:
        A `BezierSpline` or, with `groups`, a list of them in the order of the sorted labels. The result is
            differentiable in `t`, `y` and `domain`.

    Raises:
        ValueError: If a curve has fewer than two points or a time twice, a point is off the manifold, shapes disagree,
            or `domain` is missing for a closed spline or given for an open one.
        TypeError: If only one of `t` and `domain` holds dates.

    >>> bt.interpolate(bt.Sphere(), [0.0, 1.0, 3.0], torch.eye(3))(1.0).round(decimals=5).abs()
    tensor([0., 1., 0.])
    """
    if continuity not in (1, 2):
        raise ValueError(f"continuity must be 1 or 2, not {continuity!r}.")
    data, splines = Observations(manifold, t, y, None, groups), dict[int, BezierSpline]()
    if continuity == 2:
        warn_if_learnable(manifold)
    chunk, is_smooth = data.chunk(slice(0, data.curves)), torch.ones(data.curves, dtype=torch.bool, device=data.device)
    is_too_coarse = ~is_smooth
    for rows in knot_rows(data, chunk, closed, domain):
        exact, is_smooth[rows.curves] = _solved(data, chunk.y[rows.samples], rows, closed, continuity)
        points, is_too_coarse[rows.curves] = exact.to(data.y.dtype), has_coarse_legs(exact, data.y.dtype)
        splines.update(_one_by_one(manifold, rows, points, closed) if groups is not None else ())
    warn_of_rounding(data, is_too_coarse)
    if (bad := first_true(~is_smooth)) is not None:
        where = f" of {data.curve_name(bad)}" if data.batch else ""
        warn(
            f"The interpolating spline{where} is not smooth, because neighbouring points are too far apart for their "
            "times. Use more points, for more segments.",
            ConvergenceWarning,
        )
    if groups is not None:
        return [splines[curve] for curve in range(data.curves)]
    layout = layout_of((3,) * (rows.samples.shape[1] - (not closed)), closed)
    points = points.reshape(data.batch + points.shape[1:])
    return spline_of(SplineParts(manifold, points, layout, batch_clock(data, rows.clock, domain)))

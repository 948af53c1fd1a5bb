"""Cubic splines through given points."""

from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._solvers.implicit import attach_root
from .._solvers.roots import find_root
from .._support.reporting import ConvergenceWarning, warn
from .._support.smooth import root
from .._support.tensors import ArrayLike, first_true, merge_batch, name_entry, scaled
from ..manifolds.adapter import geometry_of
from ..manifolds.geometry import Geometry
from ..manifolds.leaves import from_leaves, leaf_points, leaves
from ..splines.clock import Clock
from ..splines.evaluation import follow
from ..splines.layout import continue_legs, layout_of
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline, spline_of
from .observations import Observations


class _Knots(NamedTuple):
    """Points y (rows, N, *P), and the lengths (rows, N) of the segments after them.

    An open spline is treated as a closed one whose last segment is then ignored.
    """

    space: Geometry
    closed: bool

    def three_point_velocities(self, y: Tensor, after: Tensor) -> Tensor:
        """Those of the parabolas through each point and its neighbours."""
        space, before = self.space, after.roll(1, 1)
        ahead = scaled(1 / after, space.log(y, y.roll(-1, 1)))
        behind = scaled(-1 / before, space.log(y, y.roll(1, 1)))
        inner = scaled(before / (before + after), ahead) + scaled(after / (before + after), behind)
        if self.closed:
            return inner
        if y.shape[1] == 2:
            return torch.stack([ahead[:, 0], behind[:, 1]], 1)
        first = 2 * ahead[:, :1] - space.transport(y[:, 1:2], y[:, :1], inner[:, 1:2])
        last = 2 * behind[:, -1:] - space.transport(y[:, -2:-1], y[:, -1:], inner[:, -2:-1])
        return torch.cat([first, inner[:, 1:-1], last], 1)

    def handles(self, velocities: Tensor, y: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """The control points before and after each knot."""
        before, behind = (self.space.exp(y, scaled(h / 3, velocities)) for h in (-after.roll(1, 1), after))
        return before, behind

    def correction(self, velocities: Tensor, y: Tensor, after: Tensor) -> Tensor:
        """The jump in acceleration at each knot, as the change of velocity that would remove it in flat space."""
        space, tangent = self.space, self.space.tangent(y, velocities)
        earlier, later = self.handles(tangent, y, after)
        bend_before = space.log(earlier, later.roll(1, 1)) + space.log(earlier, y)
        bend_after = space.log(later, earlier.roll(-1, 1)) + space.log(later, y)
        ratios = after / after.roll(1, 1)
        successor, carried = continue_legs(follow, space, torch.stack([earlier, y], 2), ratios, bend_before)
        has_before, has_after = torch.ones_like(after), torch.ones_like(after)
        if not self.closed:  # At natural ends the one bend is zero.
            has_before[:, 0] = has_after[:, -1] = 0
        jump = scaled(has_after, space.transport(later, y, bend_after))
        jump = jump + scaled(has_before * ratios, space.transport(successor, y, carried))
        return scaled(1.5 / (after * (has_after + has_before * ratios)), jump) + tangent - velocities

    def control_points(self, y: Tensor, after: Tensor, continuity: int) -> tuple[Tensor, Tensor, Tensor]:
        """The independent points, whether each row converged, and its longest leg."""
        space, velocities = self.space, self.three_point_velocities(y, after)
        converged = torch.ones(len(y), dtype=torch.bool, device=y.device)
        if continuity == 2 and len(y):
            unit = velocities.detach().flatten(1).abs().amax(1) + 1e-3 * y.detach().flatten(1).abs().amax(1) + 1e-150

            def residual(relative: Tensor, y: Tensor, after: Tensor, unit: Tensor) -> Tensor:
                return scaled(1 / unit, self.correction(scaled(unit, relative), y, after))

            start = scaled(1 / unit, velocities.detach())
            relative, errors = find_root(residual, start, y.detach(), after, unit, tolerance=1e-14)
            velocities = space.tangent(y, scaled(unit, attach_root(residual, relative, y, after, unit)))
            converged = errors < 1e-8
        earlier, later = self.handles(velocities, y, after)
        pairs = torch.stack([earlier, y], 2).roll(-1, 1).flatten(1, 2)
        points = pairs if self.closed else torch.cat([y[:, :1], later[:, :1], pairs[:, :-2]], 1)
        with torch.no_grad():
            speeds = root(space.inner(y, velocities, velocities))
            legs = torch.stack(
                [speeds * after / 3, speeds.roll(-1, 1) * after / 3, space.dist(later, earlier.roll(-1, 1))]
            )
        return points, converged, (legs if self.closed else legs[:, :, :-1]).amax((0, 2))


def _knots(times: Tensor, is_dated: bool, closed: bool, domain: Any) -> Clock:
    if (bad := first_true(times[..., 1:] == times[..., :-1])) is not None:
        raise ValueError(f"t holds {times[..., 1:].flatten()[bad].item()} twice. To average repeated times, use fit.")
    if not closed and domain is not None:
        raise ValueError("domain sets the period of a closed spline. An open one runs from the first time to the last.")
    if closed and domain is None:
        raise ValueError("closed=True needs domain=(start, end), which sets the period.")
    elapsed = (
        times.double() if times.is_floating_point() else (times - times[..., :1]).double() / (1e9 if is_dated else 1)
    )
    if closed:
        period = Clock.of_domain(domain, 1, times.device)
        if period.is_dated != is_dated:
            raise TypeError("t and domain must both be datetime64, or both numbers.")
        assert period.knots is not None
        end = elapsed[..., :1] + period.knots.diff(dim=-1)
        if (end <= elapsed[..., -1:]).any():
            raise ValueError("t spans a whole period or more. Leave out the last sample if it repeats the first.")
        elapsed = torch.cat([elapsed.expand(*end.shape[:-1], -1), end], -1)
    origin = None if times.is_floating_point() else times[..., 0].expand(elapsed.shape[:-1])
    return Clock(elapsed, origin, False, is_dated)


@torch.compiler.disable
def interpolate(
    manifold: geoopt.Manifold, t: Any, y: ArrayLike, *, closed: bool = False, continuity: int = 2, domain: Any = None
) -> BezierSpline:
    """The cubic spline through the points, with a knot at each. It is differentiable in `y`.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap`, `logmap` and `transp`.
        t: Distinct times `(..., N)`, in any order.
        y: Points `(..., N, *P)`.
        closed: Whether the spline is periodic. Otherwise it has no acceleration at its ends.
        continuity: 2 solves for continuous acceleration. 1 takes each velocity from three neighbouring points.
            Either way the result is stored as a spline with `continuity=1`.
        domain: For a closed spline, `(start, end)`, whose length is the period.

    >>> bt.interpolate(bt.Sphere(), [0.0, 1.0, 3.0], torch.eye(3))(1.0).round(decimals=5).abs()
    tensor([0., 1., 0.])
    """
    if continuity not in (1, 2):
        raise ValueError(f"continuity must be 1 or 2, not {continuity!r}.")
    space = geometry_of(manifold)
    data = Observations(manifold, t, y, None)
    chunk, shape = data.chunk(slice(0, data.curves)), data.point_shape
    count, times = data.shape[-1], data.t
    if data.is_weighted:
        counts = chunk.index.bincount(minlength=data.curves)
        if (counts != (count := int(counts[0]))).any():
            raise ValueError("The masks leave the curves different numbers of points. Interpolate them one by one.")
        times = chunk.t.reshape(*data.batch, count)
    if count < 2:
        raise ValueError(f"Interpolation needs at least 2 points, but y has {count}.")
    points, (times, order) = chunk.y.reshape(data.curves, count, *shape), times.sort(-1)
    points = points[torch.arange(data.curves, device=data.device).unsqueeze(1), merge_batch(order, data.batch, 1)]
    clock = _knots(times, data.is_dated, closed, domain)
    after = clock.merged(data.batch).lengths()
    assert after is not None
    after = after / after.mean(1, keepdim=True)
    after = after if closed else torch.cat([after, torch.minimum(after[:, :1], after[:, -1:])], 1)

    jets, is_smooth = [], torch.ones(data.curves, dtype=torch.bool, device=data.device)
    for (leaf, _), own in zip(leaves(space, shape), leaf_points(space, points)):
        rows, split = leaf.chain(own.transpose(1, 2).flatten(0, 1)), (data.curves, own.shape[2])
        controls, converged, legs = _Knots(leaf, closed).control_points(
            rows, after.repeat_interleave(split[1], 0), continuity
        )
        jets.append((controls.unflatten(0, split).transpose(1, 2),))
        is_smooth &= (converged & (legs < 0.999 * leaf.injectivity_radius)).reshape(split).all(1)
    if (bad := first_true(~is_smooth)) is not None:
        warn(
            f"{name_entry('The interpolating spline', bad, data.batch)} is not smooth, because neighbouring points are "
            "too far apart for their times. Use more points, for more segments.",
            ConvergenceWarning,
        )
    controls = from_leaves(space, jets, shape)[0].to(data.y.dtype)
    layout = layout_of((3,) * (count - (not closed)), closed)
    return spline_of(SplineParts(manifold, controls.reshape(data.batch + controls.shape[1:]), layout, clock))

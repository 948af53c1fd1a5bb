"""Computes arc lengths, parallel transport and nearest points along whole splines.

The functions take all control points `(curves, Q, *P)`, and the splines' own times.
"""

import math

import torch
from torch import Tensor

from .._support.numerics import extrapolation_weights, gauss_legendre
from .._support.smooth import root
from .._support.tensors import fold_copies
from .._support.tracing import is_tracked
from ..manifolds.core.geometry import Geometry
from ..manifolds.kernels import maps
from ..manifolds.products.leaves import from_leaves, leaves, to_leaves
from .evaluation import copied, curve, motion
from .layout import Layout

_STEP_COUNTS = (2, 4, 6, 8, 12)
_CANDIDATES = 4  # local minima that are refined for each target
_BISECTIONS = 48
_BUDGET = 1 << 23  # numbers in one block of distances


def _speeds(space: Geometry, layout: Layout, points: Tensor, times: Tensor, index: Tensor | None = None) -> Tensor:
    x, velocity = motion(space, points, layout.samples(times, index), 1)
    return root(maps.inner(space, x, velocity, velocity))


def length(space: Geometry, layout: Layout, points: Tensor) -> Tensor:
    """Returns each curve's arc length. The quadrature has many panels, as the speed has a kink at each stop."""
    panels = 8 * max(layout.degree, 1)
    nodes, weights = torch.tensor(gauss_legendre(6), device=points.device)
    times = (torch.arange(panels * layout.segments, device=points.device).unsqueeze(1) + nodes).flatten() / panels
    speeds = _speeds(space, layout, points, times.expand(points.shape[0], -1))
    return (torch.unflatten(speeds, 1, (-1, len(nodes))) * (weights / panels).to(points.dtype)).sum((1, 2))


def transport(
    space: Geometry, layout: Layout, points: Tensor, index: Tensor, vectors: Tensor, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """Transports vectors `(T, *P)` along their curves, and returns the points at the end and the vectors there.

    `index` gives each vector's curve. On a closed spline, times that are a period apart make a whole turn.
    """
    shape, moved = points.shape[2:], []
    origins, targets = (_at(space, layout, points, times, index) for times in (start, end))
    jets = zip(to_leaves(space, points), to_leaves(space, origins, vectors), to_leaves(space, targets))
    for (leaf, _), ((controls,), (origin, vector), (target,)) in zip(leaves(space, shape), jets):
        if not leaf.is_flat:
            copies, controls = controls.shape[2], fold_copies(controls)
            first, last = (copied(layout.samples(times, index), copies) for times in (start, end))
            rows = first.index
            assert rows is not None
            # A leaf's own curve may use other arrays for the same points.
            own_origin, own_target = (_at(leaf, layout, controls, each.times, rows) for each in (first, last))
            vector = leaf.align(own_origin, origin.flatten(0, 1), vector.flatten(0, 1))[1]
            vector = _transport_leaf(leaf, layout, controls, rows, vector, first.times, last.times)
            vector = leaf.align(target.flatten(0, 1), own_target, vector)[1]
        moved.append((target, vector.reshape(target.shape)))
    return targets, from_leaves(space, moved, shape)[1]


def _at(space: Geometry, layout: Layout, points: Tensor, times: Tensor, index: Tensor) -> Tensor:
    return curve(space, points, layout.samples(times.remainder(layout.segments) if layout.closed else times, index))


def _transport_leaf(
    space: Geometry, layout: Layout, points: Tensor, index: Tensor, vectors: Tensor, start: Tensor, end: Tensor
) -> Tensor:
    """Transports vectors along inscribed geodesic polygons, and extrapolates to a step of zero.

    The error of such a polygon has only even powers of its step.
    """

    def at(times: Tensor, curves: Tensor) -> Tensor:
        return _at(space, layout, points, times, curves)

    weights = extrapolation_weights([count**-2.0 for count in _STEP_COUNTS])
    # Pieces are short against the control polygon, which bounds both the speed and how sharply it changes.
    legs = space.dist(*(space.project(part) for part in (points[:, :-1].detach(), points[:, 1:].detach())))
    radius = space.injectivity_radius if math.isfinite(space.injectivity_radius) else math.pi
    longest = float(legs.nan_to_num(0, 0).max()) if legs.numel() else 0.0
    pieces = max(math.ceil(layout.degree * max(3 * longest / radius, 0.5)), 1)
    is_valid = start.isfinite() & end.isfinite()
    now, end = start.where(is_valid, 0) * pieces, end.where(is_valid, 0) * pieces
    vectors = torch.where(is_valid.reshape(-1, *[1] * space.ndim), vectors, torch.nan)
    # A way of no length still has derivatives in its ends.
    is_open = (now != end) | is_tracked(start, end)
    while len(rows := is_open.nonzero().squeeze(1)):
        first, goal, curves = now[rows], end[rows], index[rows]
        border = torch.where(goal > first, first.floor() + 1, first.ceil() - 1)
        # `minimum` would halve the gradient of an end that lies on a border.
        last = torch.where((goal - first).abs() <= (border - first).abs(), goal, border)
        x, target, total = at(first / pieces, curves), at(last / pieces, curves), torch.zeros_like(vectors[rows])
        for count, weight in zip(_STEP_COUNTS, weights):
            here, vector = x, vectors[rows]
            for step in range(1, count + 1):
                there = target if step == count else at(torch.lerp(first, last, step / count) / pieces, curves)
                here, vector = there, maps.transport(space, here, there, vector)
            total = total + weight * vector
        vectors, now = vectors.index_copy(0, rows, total), now.index_copy(0, rows, last)
        is_open = now != end
    return vectors


def _candidate_times(distances: Tensor, grid: Tensor) -> Tensor:
    """Returns the grid times of the deepest local minima in each row of squared distances, and the grid's two ends."""
    padded = torch.nn.functional.pad(distances, (1, 1), value=torch.inf)
    before, after = padded[:, :-2], padded[:, 2:]
    # The valley between grid points may be deeper than its samples, and a parabola says by how much.
    drop = ((after - before).square() / (8 * (after + before - 2 * distances))).nan_to_num(0, 0, 0)
    depths = torch.where((distances <= before) & (distances <= after), distances - drop, torch.inf)
    ends = torch.tensor([0, len(grid) - 1], device=grid.device).expand(len(distances), 2)
    return grid[torch.cat([depths.topk(_CANDIDATES, largest=False).indices, ends], 1)]


def _best_refined_time(
    space: Geometry, layout: Layout, points: Tensor, y: Tensor, guesses: Tensor, spacing: float
) -> Tensor:
    """Refines each target's guesses by bisection within one grid spacing, and returns the time of the nearest point.

    `points` holds one curve for all targets y `(T, 1, *P)`, or one for each.
    """

    def point_and_velocity(times: Tensor) -> list[Tensor]:
        jet = motion(space, points, layout.samples(times.reshape(len(points), -1)), 1)
        return [each.reshape(*times.shape, *each.shape[2:]) for each in jet]

    end = layout.segments
    low, high = (guesses - spacing).clamp(0, end), (guesses + spacing).clamp(0, end)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        x, velocity = point_and_velocity(middle)
        is_approaching = maps.inner(space, x, maps.log(space, x, y), velocity) > 0
        low, high = middle.where(is_approaching, low), high.where(is_approaching, middle)
    times = torch.cat([torch.where(high == end, high, low), guesses], 1)
    distances = maps.dist2(space, point_and_velocity(times)[0], y)
    distances[:, guesses.shape[1] :] *= 1 + 1e-12  # Ties go to the refined times.
    best = distances.min(1, keepdim=True)
    return (times.gather(1, best.indices) + 0 * best.values).squeeze(1)  # A distance of NaN gives a time of NaN.


def nearest_times(space: Geometry, layout: Layout, points: Tensor, index: Tensor, targets: Tensor) -> Tensor:
    """Returns, for each of the targets `(T, *P)`, the time at which the curve that `index` names is nearest to it.

    The best few local minima on a fine grid are refined by bisection on the distance's slope.
    """
    end = layout.segments
    count = 16 * max(layout.degree, 1) * layout.segments + 1
    grid = torch.linspace(0, end, count, dtype=torch.float64, device=points.device)
    chunk = max(_BUDGET // (count * math.prod(targets.shape[1:])), 1)
    found = [grid[:0]]
    for curves, y in zip(index.split(chunk), targets.unsqueeze(1).split(chunk)) if len(index) else ():
        used, place = curves.unique(return_inverse=True)
        on_grid = curve(space, points[used], layout.samples(grid.expand(len(used), -1)))
        distances = maps.dist2(space, on_grid if len(used) == 1 else on_grid[place], y)
        own_points = points[used] if len(used) == 1 else points[curves]
        guesses = _candidate_times(distances, grid)
        found.append(_best_refined_time(space, layout, own_points, y, guesses, end / (count - 1)))
    times = torch.cat(found)
    return times.remainder(end) if layout.closed else times

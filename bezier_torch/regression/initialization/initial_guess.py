"""The usual initial guess, which puts each control point between the two samples around its own time.

It costs next to nothing and, unlike a fit in one tangent space, follows data that go round the manifold. But it trusts
two samples for each point. `robust_guess.py` is for where those mislead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import pseudo_random
from ..._support.tensors import scaled
from ...manifolds.core.geometry import Geometry
from ...splines.evaluation import copied, curve
from ...splines.layout import layout_of
from ..data.axes import Polygons, as_curves, of_leaf
from ..terms.problem import Problem

_SHORT = 0.25  # A segment is short if it lasts less than this share of the next.


def along_geodesics(space: Geometry, ends: Tensor, fractions: Tensor) -> Tensor:
    """Evaluates the geodesics between `ends` `(rows, 2, copies, *P)` at `(rows, N)`, as `(rows, copies, N, *P)`."""
    copies = ends.shape[2]
    at = copied(layout_of(1).samples(fractions), copies)
    return curve(space, as_curves(of_leaf(ends)), at).unflatten(0, (len(ends), copies))


def as_guess(problem: Problem, points: Tensor) -> Polygons:
    """Arranges points `(curves * (K + 1), copies, 1, *P)` as aligned polygons."""
    space, points = problem.space, of_leaf(points.squeeze(2).unflatten(0, (problem.curves, -1)))
    if not space.has_plain_metric:
        # Other libraries' derivatives tend to fail at special points, such as the identity, where data start.
        nudge = space.tangent(points, pseudo_random(points.shape[2:], points))
        points = space.retract(points, scaled(1e-4 * space.inner(points, nudge, nudge).rsqrt(), nudge))[0]
    return space.align_sequence(as_curves(points)).reshape(points.shape)


class ControlTimes(NamedTuple):
    """Where in time the control points belong. Each field is `(curves, K + 1)`, in units of the mean segment."""

    times: Tensor  # at which each control point pulls hardest
    centers: Tensor  # around which its samples are taken
    legs: Tensor  # how long a leg of the polygon lasts there
    is_magnified: Tensor  # whether a joint magnifies its errors


def control_times(problem: Problem) -> ControlTimes:
    """Places the control points in time.

    A joint magnifies the last leg of a short segment. So all points of that segment take their samples from around
    its end, and from as far apart as the next long segment's legs.
    """
    layout, lengths = problem.layout, problem.splines.lengths
    own = layout.abscissae(lengths).expand(problem.curves, -1)
    times = problem.splines.elapsed(own, torch.arange(problem.curves, device=own.device).unsqueeze(1))
    is_short = lengths < _SHORT * lengths.roll(-1, 1)
    is_short[:, -1] &= layout.closed
    places = torch.arange(layout.segments, device=own.device)
    next_long = torch.where(is_short, layout.segments, places).flip(1).cummin(1).values.flip(1)
    segment = own.long().clamp_max(layout.segments - 1)
    chosen, starts = next_long.gather(1, segment), torch.nn.functional.pad(lengths.cumsum(1), (1, 0))
    legs = lengths.gather(1, chosen % layout.segments) / max(layout.degree, 2)
    is_magnified = (chosen > segment) | is_short.gather(1, (own.ceil().long() - 1).clamp_min(0))
    return ControlTimes(times, torch.where(chosen > segment, starts.gather(1, chosen), times), legs, is_magnified)


def _neighbours(problem: Problem, wanted: Tensor, searched: Tensor) -> tuple[Tensor, Tensor]:
    """Finds the last sample before `searched[..., 0]`, and the first from `searched[..., 1]` on.

    Returns how long before and after `wanted` they are, which is infinite where there is none, and their points.
    """
    samples, y, segments = problem.samples, problem.distance.y, problem.layout.segments
    if len(samples) == 0:  # on a rank without samples
        return torch.full_like(searched, torch.inf), y.new_zeros((*searched.shape, *y.shape[1:]))
    offsets = torch.arange(problem.curves, device=y.device)[:, None, None] * (segments + 2)
    first, last = samples.bounds[:-1, None, None], samples.bounds[1:, None, None] - 1
    times, sides = problem.splines.elapsed(samples.times, samples.index), torch.tensor([-1, 1], device=y.device)
    keys = samples.index * (segments + 2) + times.clamp(-0.5, segments + 0.5)
    rows = torch.searchsorted(keys, offsets + searched) + sides.clamp_max(0)
    is_missing = (rows < first) | (rows > last)
    rows = torch.where(is_missing, torch.cat([last, first], 2), rows).clamp(0, len(keys) - 1)
    gaps = (times[rows] - wanted.unsqueeze(2)) * sides
    gaps = torch.where(is_missing, gaps + (segments if problem.layout.closed else torch.inf), gaps)
    return torch.where(first > last, torch.inf, gaps), y[rows]


def points_between_samples(problem: Problem) -> Tensor:
    """Returns the guess for each control point, in the shape that `as_guess` takes."""
    wanted = problem.layout.abscissae(problem.distance.y).expand(problem.curves, -1)
    searched = wanted.unsqueeze(2).expand(-1, -1, 2)
    if not problem.splines.is_even:
        wanted, centers, legs, is_magnified = control_times(problem)
        reach = is_magnified * legs / 2
        searched = torch.stack([centers - reach, centers + reach], 2).clamp(0, problem.layout.segments)
    gaps, ends = problem.samples.ranks.at_least_score(*_neighbours(problem, wanted, searched))
    before, after = gaps.unbind(2)
    fractions = torch.where(before.isinf(), 1, (before / (before + after)).nan_to_num(0))
    return along_geodesics(problem.space, ends.flatten(0, 1), fractions.reshape(-1, 1))


def initial_guess(problem: Problem) -> Polygons:
    """Returns polygons whose points lie on the geodesics between the samples around their own times."""
    return as_guess(problem, points_between_samples(problem))

"""An initial guess that outliers and gaps in the data do not mislead.

Each control point lies between two geodesics: the one that passes nearest to the samples before it, and the one for
the samples after it. Each is the best, by the sum of distances, among geodesics through pairs of samples, so a minority
of bad samples cannot sway it. In a gap the two carry on the motion from both sides.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.smooth import root
from ...manifolds.core.geometry import Geometry
from ..data.axes import Polygons
from ..data.samples import SampleSet
from ..terms.distance import DistanceTerm
from ..terms.problem import Problem
from .initial_guess import along_geodesics, as_guess, control_times, points_between_samples

_SIDE = 7  # samples on each side of a control point
# Pairs of them, counted away from the control point: close ones follow fast turns, and distant ones bear noise.
_PAIRS_ON_A_SIDE = ((0, 1), (2, 3), (4, 5), (0, 3), (1, 4), (1, 5), (2, 6), (0, 6))
_PAIRS = [
    *((_SIDE - 1 - far, _SIDE - 1 - near) for near, far in _PAIRS_ON_A_SIDE),
    *((_SIDE + near, _SIDE + far) for near, far in _PAIRS_ON_A_SIDE),
    *((_SIDE - 1 - each, _SIDE + each) for each in (0, 1, 3)),
]
_SHARED_SAMPLES = 64  # for each control point, from each rank
_BUDGET = 1 << 21  # coordinates of the geodesics that are tried at a time


def on_one_rank(problem: Problem) -> Problem:
    """Returns one and the same problem on every rank, with enough of each rank's samples for a guess."""
    samples, ranks = problem.samples, problem.samples.ranks
    if not ranks.are_many:
        return problem
    strides = samples.counts // (_SHARED_SAMPLES * problem.layout.count) + 1
    is_kept = samples.places % strides[samples.index] == 0
    own = samples.index, samples.times, samples.weights, problem.distance.y
    index, times, weights, y = (ranks.concatenate(each[is_kept]) for each in own)
    order = times.argsort(stable=True)
    order = order[index[order].argsort(stable=True)]
    shared = SampleSet(index[order], times[order], weights[order], samples.curves, samples.segments, Ranks())
    return problem.with_distance(DistanceTerm(shared, y[order], problem.distance.loss))


class _Timeline:
    """Looks up each curve's samples by their place in order of time. Those of a closed curve repeat for ever.

    Places and times have the shape `(curves, ...)`, and times are in units of the mean segment.
    """

    def __init__(self, problem: Problem) -> None:
        samples, self._closed, self._period = problem.samples, problem.layout.closed, problem.layout.segments
        self._times = problem.splines.elapsed(samples.times, samples.index)
        self._first, self._counts = samples.bounds[:-1, None], samples.counts.unsqueeze(1)
        self._offsets = torch.arange(problem.curves, device=samples.index.device).unsqueeze(1) * (self._period + 2)
        self._keys = self._offsets[samples.index, 0] + self._times.clamp(-0.5, self._period + 0.5)

    def place_after(self, times: Tensor) -> Tensor:
        """Returns the place of the first sample at or after each time."""
        turns = (times / self._period).floor().long() if self._closed else 0
        inside = (times - turns * self._period).clamp(-0.5, self._period + 0.5)
        return torch.searchsorted(self._keys, self._offsets + inside) - self._first + turns * self._counts

    def at(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the rows and the times of the samples at these places, and whether there is one at each."""
        flat = places.flatten(1)
        inside = flat.remainder(self._counts) if self._closed else flat.clamp_min(0).minimum(self._counts - 1)
        turns = (flat - inside) // self._counts if self._closed else 0
        rows, exists = self._first + inside, (inside == flat) | self._closed
        times = self._times[rows] + turns * self._period
        return rows.view_as(places), times.view_as(places), exists.view_as(places)


class _Neighbourhoods(NamedTuple):
    """The samples around each control point, as `(control points of all curves, 2 * _SIDE)`."""

    rows: Tensor
    times: Tensor  # counted from the control point's own
    votes: Tensor  # (..., 2): each sample's weight in the choice of the geodesic before the point, and of the one after
    shares: Tensor  # (..., 1): how far the point lies from the first of those geodesics towards the second


def _neighbourhoods(problem: Problem) -> _Neighbourhoods:
    timeline, (times, centers, legs, _) = _Timeline(problem), control_times(problem)
    after = timeline.place_after(centers)
    (_, earlier, has_earlier), (_, later, has_later) = timeline.at(after - 1), timeline.at(after)
    gaps = later.where(has_later, problem.layout.segments) - earlier.where(has_earlier, 0)
    widths = torch.maximum(2 * legs, gaps / 4)  # A velocity that must carry far needs a long base.

    steps = torch.arange(_SIDE, device=times.device)
    before = (after - 1 - timeline.place_after(earlier - widths)).clamp_min(_SIDE - 1)
    beyond = (timeline.place_after(later + widths) - 1 - after).clamp_min(_SIDE - 1)
    back, ahead = (each.unsqueeze(2) * steps // (_SIDE - 1) for each in (before, beyond))
    rows, sample_times, exists = timeline.at(after.unsqueeze(2) + torch.cat([-1 - back.flip(2), ahead], 2))

    nearness = 1 - torch.cat([steps.flip(0), steps]) / (2.0 * _SIDE)
    is_later = torch.arange(2 * _SIDE, device=times.device) >= _SIDE
    is_own_side = torch.stack([~is_later, is_later], 1)
    across = (widths / (widths + gaps.clamp_min(0))).square()[:, :, None, None]
    votes = (problem.samples.weights[rows] * exists * nearness).unsqueeze(3) * torch.where(is_own_side, 1, across)
    shares = ((centers - earlier) / (later - earlier)).nan_to_num(0).where(has_earlier & has_later, has_later)
    fields = rows, sample_times - times.unsqueeze(2), votes, shares.unsqueeze(2)
    return _Neighbourhoods(*(each.flatten(0, 1) for each in fields))


def _voted_points(space: Geometry, y: Tensor, around: _Neighbourhoods) -> Tensor:
    """Chooses the best geodesic on each side of each control point, and returns the point between the two."""
    pairs = torch.tensor(_PAIRS, device=y.device)
    samples, (start, end) = y[around.rows], around.times[:, pairs].unsqueeze(3).unbind(2)
    times = torch.nn.functional.pad(around.times, (0, 1)).unsqueeze(1)  # The last is the control point's own.
    fractions = torch.where(end > start, (times - start) / (end - start), 0)
    lines = along_geodesics(space, samples[:, pairs].flatten(0, 1), fractions.flatten(0, 1))
    lines = lines.unflatten(0, (len(samples), -1))

    misses = root(space.dist2(lines[:, :, :, :-1], samples.transpose(1, 2).unsqueeze(1)))
    best = (misses @ around.votes.unsqueeze(1)).nan_to_num(torch.inf).argmin(1).transpose(1, 2)
    rows, copies = (torch.arange(size, device=y.device) for size in (len(samples), y.shape[1]))
    return along_geodesics(space, lines[rows[:, None, None], best, copies, -1], around.shares)


def robust_guess(problem: Problem, is_doubtful: Tensor) -> Polygons:
    """Returns the usual guess, with robust points near the samples of a mask. All samples must be on this rank."""
    around, points, y = _neighbourhoods(problem), points_between_samples(problem), problem.distance.y
    first, last, counts = around.rows[:, 0], around.rows[:, -1], is_doubtful.cumsum(0)
    has_doubts = (counts[last] > counts[first]) | is_doubtful[first] | (around.rows.diff() < 0).any(1)
    size = max(_BUDGET // (len(_PAIRS) * 2 * _SIDE * y[0].numel()), 1)
    for rows in has_doubts.nonzero().squeeze(1).split(size) if has_doubts.any() else ():
        points[rows] = _voted_points(problem.space, y, _Neighbourhoods(*(field[rows] for field in around)))
    return as_guess(problem, points)

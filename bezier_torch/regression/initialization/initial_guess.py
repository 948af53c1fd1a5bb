"""Where a fit starts. Unlike a fit in one tangent space, both starts follow data that go round the manifold.

The plain start is nearly free, but hangs on two neighbouring samples. The robust one is for where those mislead.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.smooth import root
from ..._support.tensors import generic, scaled
from ...manifolds.core.geometry import Geometry
from ...splines.evaluation import copied, curve
from ...splines.layout import layout_of
from ..data.axes import Polygons, as_curves, of_leaf
from ..terms.problem import Problem

_SIDE = 7  # samples on each side of a control point
# Pairs of them, counted away from the control point: close ones follow fast turns, and distant ones bear noise.
_PAIRS_ON_A_SIDE = ((0, 1), (2, 3), (4, 5), (0, 3), (1, 4), (1, 5), (2, 6), (0, 6))
_PAIRS = [
    *((_SIDE - 1 - far, _SIDE - 1 - near) for near, far in _PAIRS_ON_A_SIDE),
    *((_SIDE + near, _SIDE + far) for near, far in _PAIRS_ON_A_SIDE),
    *((_SIDE - 1 - each, _SIDE + each) for each in (0, 1, 3)),
]
_SHORT = 0.25  # of the next segment's length
_SHARED_SAMPLES = 64  # for each control point, from each rank
_BUDGET = 1 << 21  # coordinates of the geodesics that are tried at a time


def _along(space: Geometry, ends: Tensor, fractions: Tensor) -> Tensor:
    """Geodesics between `ends` (rows, 2, copies, *P), at (rows, N) times. The result is (rows, copies, N, *P)."""
    copies = ends.shape[2]
    at = copied(layout_of(1).samples(fractions), copies)
    return curve(space, as_curves(of_leaf(ends)), at).unflatten(0, (len(ends), copies))


def _finished(problem: Problem, points: Tensor) -> Polygons:
    """From (curves * (K + 1), copies, 1, *P)."""
    space, points = problem.space, of_leaf(points.squeeze(2).unflatten(0, (problem.curves, -1)))
    if not space.has_plain_metric:
        # Other libraries' derivatives tend to fail at special points, such as the identity, where data start.
        nudge = space.tangent(points, generic(points.shape[2:], points))
        points = space.retract(points, scaled(1e-4 * space.inner(points, nudge, nudge).rsqrt(), nudge))[0]
    return space.chain(as_curves(points)).reshape(points.shape)


class _Views(NamedTuple):
    """Each is (curves, K + 1), in units of the mean segment."""

    times: Tensor  # of the control points
    centers: Tensor  # around which their samples are taken
    legs: Tensor  # how long a leg of the polygon lasts there
    is_magnified: Tensor


def _views(problem: Problem) -> _Views:
    """A joint magnifies the last leg of a short segment, so all of that segment's points look from its end."""
    layout, lengths = problem.layout, problem.lengths
    own = layout.abscissae(lengths).expand(problem.curves, -1)
    times = problem.elapsed(own, torch.arange(problem.curves, device=own.device).unsqueeze(1))
    is_short = lengths < _SHORT * lengths.roll(-1, 1)
    is_short[:, -1] &= layout.closed
    places = torch.arange(layout.segments, device=own.device)
    next_long = torch.where(is_short, layout.segments, places).flip(1).cummin(1).values.flip(1)
    segment = own.long().clamp_max(layout.segments - 1)
    chosen, starts = next_long.gather(1, segment), torch.nn.functional.pad(lengths.cumsum(1), (1, 0))
    legs = lengths.gather(1, chosen % layout.segments) / max(layout.degree, 2)
    is_magnified = (chosen > segment) | is_short.gather(1, (own.ceil().long() - 1).clamp_min(0))
    return _Views(times, torch.where(chosen > segment, starts.gather(1, chosen), times), legs, is_magnified)


def _neighbours(problem: Problem, wanted: Tensor, searched: Tensor) -> tuple[Tensor, Tensor]:
    """The samples before searched[..., 0] and from searched[..., 1] on, and how long before and after `wanted`."""
    segments, device = problem.layout.segments, problem.y.device
    if len(problem.times) == 0:  # a rank without samples
        return torch.full_like(searched, torch.inf), problem.y.new_zeros((*searched.shape, *problem.y.shape[1:]))
    offsets = torch.arange(problem.curves, device=device)[:, None, None] * (segments + 2)
    first, last = problem.bounds[:-1, None, None], problem.bounds[1:, None, None] - 1
    times, sides = problem.elapsed(problem.times, problem.index), torch.tensor([-1, 1], device=device)
    keys = problem.index * (segments + 2) + times.clamp(-0.5, segments + 0.5)
    rows = torch.searchsorted(keys, offsets + searched) + sides.clamp_max(0)
    is_missing = (rows < first) | (rows > last)
    rows = torch.where(is_missing, torch.cat([last, first], 2), rows).clamp(0, len(keys) - 1)
    gaps = (times[rows] - wanted.unsqueeze(2)) * sides
    gaps = torch.where(is_missing, gaps + (segments if problem.layout.closed else torch.inf), gaps)
    return torch.where(first > last, torch.inf, gaps), problem.y[rows]


def _plain_points(problem: Problem) -> Tensor:
    wanted = problem.layout.abscissae(problem.y).expand(problem.curves, -1)
    searched = wanted.unsqueeze(2).expand(-1, -1, 2)
    if not problem.is_even:
        wanted, centers, legs, is_magnified = _views(problem)
        reach = is_magnified * legs / 2
        searched = torch.stack([centers - reach, centers + reach], 2).clamp(0, problem.layout.segments)
    gaps, ends = problem.ranks.at_least_score(*_neighbours(problem, wanted, searched))
    before, after = gaps.unbind(2)
    fractions = torch.where(before.isinf(), 1, (before / (before + after)).nan_to_num(0))
    return _along(problem.space, ends.flatten(0, 1), fractions.reshape(-1, 1))


def plain_start(problem: Problem) -> Polygons:
    """Each control point on the geodesic between the samples around its own time."""
    return _finished(problem, _plain_points(problem))


def on_one_rank(problem: Problem) -> Problem:
    """The same problem on every rank, with enough of each one's samples for a start."""
    if not problem.ranks.are_many:
        return problem
    strides = problem.bounds.diff() // (_SHARED_SAMPLES * problem.layout.count) + 1
    is_kept, names = problem.places % strides[problem.index] == 0, ("index", "times", "weights", "y")
    samples = {name: problem.ranks.concatenate(getattr(problem, name)[is_kept]) for name in names}
    order = samples["times"].argsort(stable=True)
    order = order[samples["index"][order].argsort(stable=True)]
    index, times, weights, y = (samples[name][order] for name in names)
    return replace(problem, index=index, times=times, weights=weights, y=y, ranks=Ranks())


class _Track:
    """Each curve's samples by their place in time. A closed curve's go on for ever; an open one's stop at its ends.

    Places and times are (curves, ...), and times are in units of the mean segment.
    """

    def __init__(self, problem: Problem) -> None:
        self._closed, self._period = problem.layout.closed, problem.layout.segments
        self._times = problem.elapsed(problem.times, problem.index)
        self._first, self._counts = problem.bounds[:-1, None], problem.bounds.diff().unsqueeze(1)
        self._offsets = torch.arange(problem.curves, device=problem.y.device).unsqueeze(1) * (self._period + 2)
        self._keys = self._offsets[problem.index, 0] + self._times.clamp(-0.5, self._period + 0.5)

    def place_after(self, times: Tensor) -> Tensor:
        turns = (times / self._period).floor().long() if self._closed else 0
        inside = (times - turns * self._period).clamp(-0.5, self._period + 0.5)
        return torch.searchsorted(self._keys, self._offsets + inside) - self._first + turns * self._counts

    def at(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The samples' rows and times, and whether there are any at these places."""
        flat = places.flatten(1)
        inside = flat.remainder(self._counts) if self._closed else flat.clamp_min(0).minimum(self._counts - 1)
        turns = (flat - inside) // self._counts if self._closed else 0
        rows, exists = self._first + inside, (inside == flat) | self._closed
        times = self._times[rows] + turns * self._period
        return rows.view_as(places), times.view_as(places), exists.view_as(places)


class _Windows(NamedTuple):
    """The samples around each control point, as (control points of all curves, 2 * _SIDE)."""

    rows: Tensor
    times: Tensor  # from the control point's own
    votes: Tensor  # (..., 2): the samples' weights for the geodesic before it, and for the one after
    shares: Tensor  # (..., 1): of the one after


def _windows(problem: Problem) -> _Windows:
    track, (times, viewpoints, legs, _) = _Track(problem), _views(problem)
    after = track.place_after(viewpoints)
    (_, earlier, has_earlier), (_, later, has_later) = track.at(after - 1), track.at(after)
    gaps = later.where(has_later, problem.layout.segments) - earlier.where(has_earlier, 0)
    widths = torch.maximum(2 * legs, gaps / 4)  # A velocity that must carry far needs a long base.

    steps = torch.arange(_SIDE, device=times.device)
    back = (after - 1 - track.place_after(earlier - widths)).clamp_min(_SIDE - 1).unsqueeze(2) * steps // (_SIDE - 1)
    ahead = (track.place_after(later + widths) - 1 - after).clamp_min(_SIDE - 1).unsqueeze(2) * steps // (_SIDE - 1)
    rows, sample_times, exists = track.at(after.unsqueeze(2) + torch.cat([-1 - back.flip(2), ahead], 2))

    nearness = 1 - torch.cat([steps.flip(0), steps]) / (2.0 * _SIDE)
    is_later = torch.arange(2 * _SIDE, device=times.device) >= _SIDE
    is_own_side = torch.stack([~is_later, is_later], 1)
    across = (widths / (widths + gaps.clamp_min(0))).square()[:, :, None, None]
    votes = (problem.weights[rows] * exists * nearness).unsqueeze(3) * torch.where(is_own_side, 1, across)
    shares = ((viewpoints - earlier) / (later - earlier)).nan_to_num(0).where(has_earlier & has_later, has_later)
    fields = rows, sample_times - times.unsqueeze(2), votes, shares.unsqueeze(2)
    return _Windows(*(each.flatten(0, 1) for each in fields))


def _voted_points(space: Geometry, y: Tensor, windows: _Windows) -> Tensor:
    pairs = torch.tensor(_PAIRS, device=y.device)
    samples, (start, end) = y[windows.rows], windows.times[:, pairs].unsqueeze(3).unbind(2)
    times = torch.nn.functional.pad(windows.times, (0, 1)).unsqueeze(1)  # The last is the control point's own.
    fractions = torch.where(end > start, (times - start) / (end - start), 0)
    lines = _along(space, samples[:, pairs].flatten(0, 1), fractions.flatten(0, 1)).unflatten(0, (len(samples), -1))

    misses = root(space.dist2(lines[:, :, :, :-1], samples.transpose(1, 2).unsqueeze(1)))
    best = (misses @ windows.votes.unsqueeze(1)).nan_to_num(torch.inf).argmin(1).transpose(1, 2)
    rows, copies = (torch.arange(size, device=y.device) for size in (len(samples), y.shape[1]))
    return _along(space, lines[rows[:, None, None], best, copies, -1], windows.shares)


def robust_start(problem: Problem, is_doubtful: Tensor) -> Polygons:
    """The plain start, mended around the samples of a mask. All samples must be on this rank.

    There a control point lies between two geodesics: those that pass nearest to the samples before it, and after it.
    They are chosen among the geodesics through pairs of samples, by the sum of distances, which a minority cannot
    sway. In a gap they carry on the motion from both sides.
    """
    windows, points = _windows(problem), _plain_points(problem)
    first, last, counts = windows.rows[:, 0], windows.rows[:, -1], is_doubtful.cumsum(0)
    has_doubts = (counts[last] > counts[first]) | is_doubtful[first] | (windows.rows.diff() < 0).any(1)
    size = max(_BUDGET // (len(_PAIRS) * 2 * _SIDE * problem.y[0].numel()), 1)
    for rows in has_doubts.nonzero().squeeze(1).split(size) if has_doubts.any() else ():
        points[rows] = _voted_points(problem.space, problem.y, _Windows(*(field[rows] for field in windows)))
    return _finished(problem, points)

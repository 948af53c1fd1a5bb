"""The operators that exported programs of earlier releases call, defined in terms of the current ones."""

from typing import Any

import torch
from torch import Tensor

from .._ops.operator import Arguments, Operator, define, register
from .._support.ranks import Ranks
from ..bezierfolds.sasaki import shoot_natively
from ..manifolds.core.geometry import Geometry
from ..manifolds.spaces.quaternions import UnitQuaternions
from ..manifolds.spaces.sphere import Sphere
from ..regression.solver.normal_matrix import is_rank_deficient
from ..regression.solver.solve import descend
from ..regression.terms.problem import Problem
from ..splines import operators
from ..splines.layout import layout_of


def _round_geometry(points: Tensor) -> Geometry:
    if points.shape[-1] not in (3, 4):
        raise ValueError(f"A point must have 3 or 4 coordinates, not {points.shape[-1]}.")
    return Sphere.geometry if points.shape[-1] == 3 else UnitQuaternions.geometry


def _least_squares(points: Tensor, progress: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    """Of the progress table, this fills the status, the iterations, the cost and the longest leg."""
    times, weights, y, starts, lengths, penalties, _, _, degrees, continuity, closed, iterations, *limits = arguments
    space, layout = _round_geometry(points), layout_of(degrees, closed, continuity)
    index = torch.repeat_interleave(starts[:: layout.segments].diff())
    own = penalties.unsqueeze(1) / torch.stack([lengths**3, lengths] * 2, 2)
    problem = Problem(space, layout, index, times, weights, y, lengths, own, Ranks(), torch.ones_like(y[0, :, 0]))
    result = descend(problem, points, limits[0], iterations).measured()
    assert result.misfit is not None and result.longest_leg is not None
    progress = progress.clone()
    progress[..., 0] = torch.where(is_rank_deficient(problem) & (limits[1] > 0), 3, result.converged.long()).unsqueeze(
        1
    )
    progress[..., 1] += result.iterations.unsqueeze(1)
    progress[..., 4] = (result.misfit + problem.energy(result.points)) / space.metric_scale
    progress[..., 5] = result.longest_leg / space.metric_scale**0.5
    return result.points.contiguous(), progress


define(
    "least_squares(Tensor points, Tensor progress, Tensor times, Tensor weights, Tensor targets, Tensor starts, "
    "Tensor lengths, Tensor penalties, Tensor rule, Tensor order, int[] degrees, int continuity, bool closed, "
    "int iterations, float tolerance, float rank_tolerance) -> (Tensor, Tensor)",
    _least_squares,
)
register(
    "least_squares", lambda points, progress, *_: (points.new_empty(points.shape), progress.new_empty(progress.shape))
)
define(
    "sasaki_logarithm(Tensor positions, Tensor targets) -> (Tensor, Tensor)",
    lambda x, targets: shoot_natively(_round_geometry(x), x, targets, targets),
)
register("sasaki_logarithm", lambda x, _: (x.new_empty(x.shape), x.new_empty(x.shape[0])))


def _curves(points: Tensor, times: Tensor, index: Any, offsets: Any, geometry: int, degree: int) -> operators.Curves:
    counts = [max((points.shape[1] - 1) // max(degree, 1), 1), degree]
    counts = counts if offsets is None else [len(offsets) - 1, *offsets.diff().tolist()]
    space = [1, 1, 0, 1, geometry, points.shape[2]]
    return operators.Curves(points, times, index, None, None, space, operators.expanded_numbers(counts))


def _like_samples(*arguments: Any) -> Tensor:
    return arguments[-6].new_empty((*arguments[-5].shape, arguments[-6].shape[2]))


class _Curve(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        points, times = arguments[:2]
        by_times = None
        if needs[1]:
            velocities = _curve_pushforward(None, torch.ones_like(times, dtype=points.dtype), *arguments)
            by_times = (velocities * cotangents[0]).sum(-1).to(times.dtype)
        return [_curve_pullback(cotangents[0], *arguments) if needs[0] else None, by_times]


def _curve_operator(kind: type[Operator], name: str, leading: str, function: Any, fake: Any) -> Operator:
    shared = "Tensor points, Tensor times, Tensor? index, Tensor? offsets, int geometry, int degree"
    define(f"{name}({leading}{shared}) -> Tensor", function)
    return kind(name, function, fake)


_curve_operator(_Curve, "curve", "", lambda *own: operators.spline(*_curves(*own), 1)[0], _like_samples)
_curve_pushforward = _curve_operator(
    Operator,
    "curve_pushforward",
    "Tensor? point_tangents, Tensor? time_tangents, ",
    lambda moves, rates, *own: operators.spline_pushforward(moves, rates, *_curves(*own)),
    _like_samples,
)
_curve_pullback = _curve_operator(
    Operator,
    "curve_pullback",
    "Tensor cotangents, ",
    lambda seeds, *own: operators.spline_pullback(seeds, None, None, *_curves(*own), False),
    lambda _, points, *__: points.new_empty(points.shape),
)

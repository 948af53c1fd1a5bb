"""The operators that exported programs of earlier releases call, defined in terms of the current ones."""

from typing import Any

import torch
from torch import Tensor

from .._ops import least_squares
from .._ops.least_squares import Penalties
from .._ops.operator import Arguments, Operator, define, register
from .._support.ranks import Ranks
from ..bezierfolds.sasaki import shoot_natively
from ..manifolds.core.geometry import Geometry
from ..manifolds.spaces.quaternions import UnitQuaternions
from ..manifolds.spaces.sphere import Sphere
from ..regression.data.samples import SampleSet
from ..regression.solver.solve import descend
from ..regression.solver.steps.normal_matrix import FlatMatrix
from ..regression.terms.distance import DistanceTerm
from ..regression.terms.penalty import BENDING, STRETCHING, PenaltyTerm
from ..regression.terms.problem import Problem
from ..regression.terms.spline_space import SplineSpace
from ..splines.kernels import operators
from ..splines.layout import layout_of
from ..splines.sparsity import sparsity_of


def _round_geometry(points: Tensor) -> Geometry:
    if points.shape[-1] not in (3, 4):
        raise ValueError(f"A point must have 3 or 4 coordinates, not {points.shape[-1]}.")
    return Sphere.geometry if points.shape[-1] == 3 else UnitQuaternions.geometry


def _least_squares(points: Tensor, progress: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    """Runs a whole fit, and fills in the status, the iterations, the cost and the longest leg of the progress table."""
    times, weights, y, starts, lengths, penalties, _, _, degrees, continuity, closed, iterations, *limits = arguments
    (tolerance, rank_tolerance), space = limits, _round_geometry(points)
    layout = layout_of(degrees, closed, continuity)
    index = torch.repeat_interleave(starts[:: layout.segments].diff())
    distance = DistanceTerm(SampleSet(index, times, weights, len(lengths), layout.segments, Ranks()), y)
    splines = SplineSpace(space, layout, lengths, is_even=False)
    bending, stretching = (
        penalties[:, [column, column + Penalties.MATRIX_BENDING]].T.unsqueeze(2) / lengths**power
        for column, power in ((Penalties.BENDING, 3), (Penalties.STRETCHING, 1))
    )
    problem = Problem(splines, (distance,), torch.ones_like(y[0, :, 0]))
    problem = problem.with_penalties(PenaltyTerm(BENDING, *bending), PenaltyTerm(STRETCHING, *stretching))
    result = descend(problem, points, tolerance, iterations).measured()
    assert result.misfit is not None and result.longest_leg is not None

    is_deficient = FlatMatrix(problem).is_rank_deficient() & (rank_tolerance > 0)
    progress = progress.clone()
    progress[..., 0] = torch.where(is_deficient, 3, result.converged.long()).unsqueeze(1)
    progress[..., 1] += result.iterations.unsqueeze(1)
    progress[..., 4] = (result.misfit + problem.penalty_cost(result.points)) / space.metric_scale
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


def _with_windows(geometry: int, degrees: list[int], continuity: int, closed: bool) -> tuple[Tensor, int, int, bool]:
    """Describes a layout by its windows, where version 2 gave its degrees."""
    return sparsity_of(layout_of(degrees, closed, continuity)).table, geometry, continuity, closed


_LAYOUT = "int geometry, int[] degrees, int continuity, bool closed"
define(
    "linearize_fit(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) summary, Tensor chosen, Tensor sides, "
    "Tensor times, Tensor weights, Tensor targets, Tensor starts, Tensor lengths, Tensor penalties, Tensor rule, "
    f"{_LAYOUT}, float huber_scale) -> ()",
    lambda *own: least_squares.normal_equations(*own[:12], *_with_windows(*own[12:16]), own[16]),
)
define(
    "step_fit(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) report, Tensor chosen, Tensor sides, Tensor damping, "
    f"{_LAYOUT}, bool checks_rank, int pinned_first, int pinned_last) -> ()",
    lambda *own: least_squares.damped_step(*own[:6], *_with_windows(*own[6:10]), *own[10:]),
)
register("linearize_fit", lambda *_: None)
register("step_fit", lambda *_: None)

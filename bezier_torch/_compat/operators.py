"""The operators that exported programs of earlier releases call, defined in terms of the current ones."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import least_squares
from .._ops.least_squares import Penalties
from .._ops.operator import Arguments, Operator, define, register
from .._support.ranks import Ranks
from ..bezierfolds.sasaki import shoot_natively
from ..manifolds.core.geometry import Geometry
from ..manifolds.kernels.space_argument import Group, Part, pack_space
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
from ..splines.kernels.arguments import Curves, pack_expanded_layout
from ..splines.layout import layout_of
from ..splines.sparsity import sparsity_of


class _Progress:
    """The columns of the progress table of version 1's `least_squares` that its programs read."""

    STATUS, ITERATIONS, COST, LONGEST_LEG = 0, 1, 4, 5


_RANK_DEFICIENT = 3  # a status in that table, where 1 means converged and 0 not yet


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
    progress[..., _Progress.STATUS] = torch.where(is_deficient, _RANK_DEFICIENT, result.converged.long()).unsqueeze(1)
    progress[..., _Progress.ITERATIONS] += result.iterations.unsqueeze(1)
    progress[..., _Progress.COST] = (result.misfit + problem.penalty_cost(result.points)) / space.metric_scale
    progress[..., _Progress.LONGEST_LEG] = result.longest_leg / space.metric_scale**0.5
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


class _CurveCall(NamedTuple):
    """The arguments of version 1's `curve`, with which those of its pushforward and its pullback end."""

    points: Tensor  # (curves, Q, coordinates): all control points
    times: Tensor
    index: Tensor | None  # type: ignore[assignment]
    offsets: Tensor | None  # each segment's first point and the last point, unless all segments have one degree
    geometry: int
    degree: int

    def as_curves(self) -> Curves:
        """Returns the arguments that the current operators take for the same curves."""
        if self.offsets is None:
            segments, degrees = max((self.points.shape[1] - 1) // max(self.degree, 1), 1), [self.degree]
        else:
            segments, degrees = len(self.offsets) - 1, self.offsets.diff().tolist()
        space = pack_space(1, [Group(1, False, [Part(self.geometry, self.points.shape[2])])])
        return Curves(self.points, self.times, self.index, None, None, space, pack_expanded_layout(segments, degrees))


def _curve(*call: Any) -> Tensor:
    return operators.spline(_CurveCall(*call).as_curves(), (0,))[0]


def _pushforward(point_tangents: Tensor | None, time_tangents: Tensor | None, *call: Any) -> Tensor:
    return operators.spline_pushforward(_CurveCall(*call).as_curves(), point_tangents, time_tangents)


def _pullback(cotangents: Tensor, *call: Any) -> Tensor:
    return operators.spline_pullback(_CurveCall(*call).as_curves(), cotangents)


def _fake_samples(*arguments: Any) -> Tensor:
    call = _CurveCall(*arguments[-len(_CurveCall._fields) :])
    return call.points.new_empty((*call.times.shape, call.points.shape[2]))


class _Curve(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed, (cotangent,) = _CurveCall(*arguments), _CurveCall(*needs), cotangents
        by_points = _curve_pullback(cotangent, *call) if needed.points else None
        by_times = None
        if needed.times:
            velocities = _curve_pushforward(None, torch.ones_like(call.times, dtype=call.points.dtype), *call)
            by_times = (velocities * cotangent).sum(-1).to(call.times.dtype)
        return [by_points, by_times]


def _curve_operator(kind: type[Operator], name: str, leading: str, function: Any, fake: Any) -> Operator:
    """Defines an operator whose schema has the `leading` arguments, and then those of `_CurveCall`."""
    shared = "Tensor points, Tensor times, Tensor? index, Tensor? offsets, int geometry, int degree"
    define(f"{name}({leading}{shared}) -> Tensor", function)
    return kind(name, function, fake)


_curve_operator(_Curve, "curve", "", _curve, _fake_samples)
_curve_pushforward = _curve_operator(
    Operator, "curve_pushforward", "Tensor? point_tangents, Tensor? time_tangents, ", _pushforward, _fake_samples
)
_curve_pullback = _curve_operator(
    Operator, "curve_pullback", "Tensor cotangents, ", _pullback, lambda _, points, *__: points.new_empty(points.shape)
)


def _with_windows(geometry: int, degrees: list[int], continuity: int, closed: bool) -> tuple[Tensor, int, int, bool]:
    """Describes a layout by its windows, where version 2 gave its degrees."""
    return sparsity_of(layout_of(degrees, closed, continuity)).table, geometry, continuity, closed


def _linearize_fit(*arguments: Any) -> None:
    *tensors, geometry, degrees, continuity, closed, huber_scale = arguments
    least_squares.normal_equations(*tensors, *_with_windows(geometry, degrees, continuity, closed), huber_scale)


def _step_fit(*arguments: Any) -> None:
    *tensors, geometry, degrees, continuity, closed, checks_rank, pinned_first, pinned_last = arguments
    layout = _with_windows(geometry, degrees, continuity, closed)
    least_squares.damped_step(*tensors, *layout, checks_rank, pinned_first, pinned_last)


_LAYOUT = "int geometry, int[] degrees, int continuity, bool closed"
define(
    "linearize_fit(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) summary, Tensor chosen, Tensor sides, "
    "Tensor times, Tensor weights, Tensor targets, Tensor starts, Tensor lengths, Tensor penalties, Tensor rule, "
    f"{_LAYOUT}, float huber_scale) -> ()",
    _linearize_fit,
)
define(
    "step_fit(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) report, Tensor chosen, Tensor sides, Tensor damping, "
    f"{_LAYOUT}, bool checks_rank, int pinned_first, int pinned_last) -> ()",
    _step_fit,
)
register("linearize_fit", lambda *_: None)
register("step_fit", lambda *_: None)

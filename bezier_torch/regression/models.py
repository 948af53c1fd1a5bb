"""The ways to solve a fit's step, for `Descent`: in a kernel, or in plain torch on the curve kernels."""

import torch
from torch import Tensor

from .._ops import least_squares as native
from .._ops.registry import solver_for
from .._solvers.linear import conjugate_gradient
from .._support.smooth import root
from .._support.tensors import choose, pad, scaled
from .axes import PerCopy, PerCurve, Polygons
from .normal_matrix import MAX_EXPLICIT_DIMENSION, FlatMatrix, NormalMatrix, matrix_for
from .problem import Problem
from .solution import Solution

_RANK_TOLERANCE = 1e-13  # on the smallest eigenvalue of the normal matrix, relative to its mean one
_ROUNDING = 16 * torch.finfo(torch.float64).eps
_SAMPLES_PER_PIECE, _ENOUGH_PIECES = 32, 256


class FitModel:
    """The batch is (curves, copies). `problem` may be replaced with one that has other penalties."""

    rounding = _ROUNDING
    order: Tensor

    def __init__(self, problem: Problem, start: Polygons) -> None:
        self.problem, batch = problem, start.shape[:2]
        self._points, self.sides = torch.stack([start, start]), start.new_zeros(batch, dtype=torch.bool)
        self.summary, self.report = start.new_zeros((*batch, 4)), start.new_zeros((*batch, 3))

    @property
    def points(self) -> Polygons:
        return choose(self.sides, self._points[1], self._points[0])

    def linearize(self, chosen: Tensor) -> None:
        raise NotImplementedError

    def step(self, chosen: Tensor, damping: PerCopy) -> None:
        raise NotImplementedError

    def is_deficient(self) -> PerCurve:
        return is_rank_deficient(self.problem)

    def solution(self, summary: Tensor, converged: PerCopy, iterations: PerCopy, is_deficient: PerCurve) -> Solution:
        return Solution(self.problem, self.points, converged.all(1), iterations.amax(1), is_deficient)


class KernelModel(FitModel):
    def __init__(self, problem: Problem, start: Polygons, number: int) -> None:
        super().__init__(problem, start)
        layout, copies, (starts, order) = problem.layout, problem.copies, problem.schedule
        self.order = order if copies == 1 else (order[:, None] * copies + torch.arange(copies).to(order)).flatten()
        size = native.block_size(layout.degree, problem.space.dimension(start.shape[3:]))
        self._state = self._points.flatten(4), start.new_empty((2, *start.shape[:2], layout.segments, size))
        self._samples = problem.times, problem.weights, problem.y.flatten(2), starts, problem.lengths
        self._layout = number, layout.degrees, layout.continuity * layout.has_joints, layout.closed
        # Few long segments are cut into pieces, so that there is work for all lanes.
        segments = problem.curves * layout.segments
        affordable = problem.times.shape[0] // (segments * _SAMPLES_PER_PIECE)
        self._splits = max(min(affordable, _ENOUGH_PIECES // (segments * copies)), 1)

    def linearize(self, chosen: Tensor) -> None:
        objective = *self._samples, self.problem.penalties, self.problem.rule
        native.linearize_fit(*self._state, self.summary, chosen, self.sides, *objective, *self._layout, self._splits)

    def step(self, chosen: Tensor, damping: PerCopy, *, checks_rank: bool = False) -> None:
        native.step_fit(*self._state, self.report, chosen, self.sides, damping, *self._layout, checks_rank)

    def is_deficient(self) -> PerCurve:
        self.step(self.order, self.report.new_full(self.sides.shape, _RANK_TOLERANCE / 16), checks_rank=True)
        return ~(self.report[..., native.SMALLEST_EIGENVALUE].amin(1) > _RANK_TOLERANCE)

    def solution(self, summary: Tensor, converged: PerCopy, iterations: PerCopy, is_deficient: PerCurve) -> Solution:
        problem, scale = self.problem, self.problem.space.metric_scale
        cost, _, leg, miss = summary.unbind(2)
        has_energy = problem.is_penalised and problem.penalties[..., : native.MATRIX_BENDING].any()
        measures = None if has_energy else cost * scale, leg * scale**0.5, (miss * scale).sqrt()
        return Solution(problem, self.points, converged.all(1), iterations.amax(1), is_deficient, *measures)


class TorchModel(FitModel):
    """It works on whole curves, and keeps the normal matrix for as long as that serves."""

    def __init__(self, problem: Problem, start: Polygons) -> None:
        super().__init__(problem, start)
        self.rounding = max(_ROUNDING, problem.space.precision / 4)
        self.order, self._descents = torch.arange(self.sides.numel(), device=start.device), 0 * self._points
        self._focus: tuple[Problem | None, Tensor] = None, self.order
        self._part = problem
        self._matrix: NormalMatrix | None = None

    def _focused(self, chosen: Tensor) -> Tensor:
        """The curves of some problems. `_part` becomes their own problem."""
        curves = (chosen // self.problem.copies).unique_consecutive()
        if self._focus[0] is not self.problem or not torch.equal(self._focus[1], curves):
            self._part = self.problem.select(torch.zeros_like(self.sides[:, 0]).index_fill(0, curves, True))
            self._focus, self._matrix = (self.problem, curves), None
        return curves

    def _read(self, pair: Tensor, curves: Tensor, *, on_trial: bool) -> Tensor:
        return choose(self.sides[curves] ^ on_trial, pair[1, curves], pair[0, curves])

    def _write_trial(self, pair: Tensor, curves: Tensor, values: Tensor) -> None:
        is_first = pad(self.sides[curves], values.ndim - 2)
        pair[:, curves] = torch.where(torch.stack([is_first, ~is_first]), values, pair[:, curves])

    def linearize(self, chosen: Tensor) -> None:
        curves = self._focused(chosen)
        cost, descent = self._part.evaluate(self._read(self._points, curves, on_trial=True))
        self._write_trial(self._descents, curves, descent)
        # A point without a gradient is no place to go on from.
        self.summary[curves, :, native.COST] = cost + 0 * descent.flatten(2).sum(2)
        self.summary[curves, :, native.NOISE_WEIGHT] = self._part.noise_weight()

    def step(self, chosen: Tensor, damping: PerCopy) -> None:
        curves, space = self._focused(chosen), self.problem.space
        points, descent = (self._read(each, curves, on_trial=False) for each in (self._points, self._descents))
        matrix = self._matrix or matrix_for(self._part, points)
        matrix.factor(damping[curves])
        if matrix.is_exact:
            step = space.tangent(points, matrix.solve(descent))
        else:
            step = self._newton_step(points, descent, matrix, damping[curves])
        gain, length = space.inner(points, descent, step).sum(2), root(space.inner(points, step, step).amax(2))
        self.report[curves, :, : native.LENGTH + 1] = torch.stack([gain, length], 2)
        # Near the optimum the matrix hardly changes, so one that has its own basis is merely projected along.
        self._matrix = matrix if space.is_flat or (matrix.is_exact and length.max() <= 1e-5) else None
        trial = space.retract(points, choose(length.isfinite(), step, torch.zeros_like(step)))[0]
        self._write_trial(self._points, curves, trial)

    def _newton_step(self, points: Polygons, descent: Polygons, matrix: NormalMatrix, damping: PerCopy) -> Polygons:
        """Conjugate gradients on the Hessian, which differences of the gradient supply."""
        problem, space, shape = self._part, self._part.space, points.shape
        # Where the matrix has a penalty that the objective lacks, the Hessian is singular and gets a floor.
        objective, own = problem.penalties.chunk(2, 2)
        floor = 1e-8 * (own != objective).flatten(1).any(1, keepdim=True)

        def multiply(rows: Tensor) -> Tensor:
            direction = rows.reshape(shape)
            spacing = 1e-5 / direction.flatten(2).norm(dim=2).clamp_min(1e-100)
            behind, ahead = (problem.evaluate(space.exp(points, scaled(s, direction)))[1] for s in (-spacing, spacing))
            product = scaled(0.5 / spacing, behind - ahead) + scaled((damping + floor) * matrix.scale, direction)
            return space.tangent(points, product).flatten(0, 1)

        def precondition(rows: Tensor) -> Tensor:
            return matrix.solve(rows.reshape(shape)).flatten(0, 1)

        return conjugate_gradient(multiply, precondition, descent.flatten(0, 1), 1e-2, 40)[0].reshape(shape)


def is_rank_deficient(problem: Problem) -> PerCurve:
    """Whether the same samples would leave a spline on a line underdetermined."""
    return FlatMatrix(problem, problem.y).is_rank_deficient(_RANK_TOLERANCE)


def fit_kernel(problem: Problem) -> int | None:
    layout = problem.layout
    is_simple = layout.is_banded and (layout.continuity < 2 or not layout.has_joints)
    number = solver_for(problem.space, "fit", problem.y) if is_simple and not problem.ranks.are_many else None
    return None if number is None or problem.space.dimension(problem.y.shape[2:]) > MAX_EXPLICIT_DIMENSION else number


def model_for(problem: Problem, start: Polygons) -> FitModel:
    number = fit_kernel(problem)
    return TorchModel(problem, start) if number is None else KernelModel(problem, start, number)

"""A fit's steps in the kernels."""

import torch
from torch import Tensor

from ..._ops import least_squares as native
from ..._ops.registry import solver_for
from ..data.axes import PerCopy, PerCurve, Polygons
from ..terms.problem import Problem
from .model import FitModel
from .normal_matrix import MAX_EXPLICIT_DIMENSION, RANK_TOLERANCE
from .solution import Solution


def fit_kernel(problem: Problem) -> int | None:
    is_simple = problem.layout.is_banded and not problem.ranks.are_many
    number = solver_for(problem.space, "fit", problem.y) if is_simple else None
    return None if number is None or problem.space.dimension(problem.y.shape[2:]) > MAX_EXPLICIT_DIMENSION else number


class KernelModel(FitModel):
    def __init__(self, problem: Problem, start: Polygons, number: int) -> None:
        super().__init__(problem, start)
        layout, copies, (starts, order) = problem.layout, problem.copies, problem.schedule
        self.order = order if copies == 1 else (order[:, None] * copies + torch.arange(copies).to(order)).flatten()
        size = native.block_size(layout.degree, problem.space.dimension(start.shape[3:]))
        self._state = self._points.flatten(4), start.new_empty((2, *start.shape[:2], layout.segments, size))
        self._samples = problem.times, problem.weights, problem.y.flatten(2), starts, problem.lengths
        self._layout = number, layout.degrees, layout.continuity * layout.has_joints, layout.closed

    def linearize(self, chosen: Tensor) -> None:
        objective = *self._samples, self.problem.penalties, self.problem.rule
        settings = *self._layout, self.problem.huber_scale
        native.linearize_fit(*self._state, self.summary, chosen, self.sides, *objective, *settings)

    def _longest_legs(self, summary: Tensor) -> PerCopy:
        return summary[..., native.LONGEST_LEG] * self.problem.space.metric_scale**0.5

    def step(self, chosen: Tensor, damping: PerCopy, *, checks_rank: bool = False) -> None:
        pinned = (self.problem.pins or (0, 0))[:2]
        native.step_fit(*self._state, self.report, chosen, self.sides, damping, *self._layout, checks_rank, *pinned)

    def is_deficient(self) -> PerCurve:
        self.step(self.order, self.report.new_full(self.sides.shape, RANK_TOLERANCE / 16), checks_rank=True)
        return ~(self.report[..., native.SMALLEST_EIGENVALUE].amin(1) > RANK_TOLERANCE)

    def solution(self, summary: Tensor, converged: PerCopy, iterations: PerCopy, is_deficient: PerCurve) -> Solution:
        problem, scale = self.problem, self.problem.space.metric_scale
        cost, _, _, miss = summary.unbind(2)
        has_energy = problem.is_penalised and problem.penalties[..., : native.MATRIX_BENDING].any()
        measures = None if has_energy else cost * scale, self._longest_legs(summary), (miss * scale).sqrt()
        return Solution(problem, self.points, converged.all(1), iterations.amax(1), is_deficient, *measures)

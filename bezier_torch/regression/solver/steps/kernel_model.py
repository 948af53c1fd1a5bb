"""Takes a fit's steps in the kernels, which assemble and solve the banded Gauss-Newton equations of all terms."""

from dataclasses import replace

import torch
from torch import Tensor

from ...._ops import least_squares as native
from ...._ops.least_squares import Evaluation, Penalties, StepReport
from ...._ops.registry import kernel_without_gradient
from ...._solvers.levenberg_marquardt import Outcome
from ....manifolds.core.geometry import SMALL_DIMENSION
from ....splines.sparsity import sparsity_of
from ...data.axes import PerCopy, PerCurve, Polygons
from ...data.samples import SampleSet
from ...terms.distance import DistanceTerm
from ...terms.penalty import BENDING, PenaltyTerm
from ...terms.problem import Problem
from ..solution import Solution
from .model import FitModel
from .normal_matrix import RANK_TOLERANCE


def fit_kernel(problem: Problem) -> int | None:
    """Returns the number of the kernel that takes a problem whole, or None if there is none.

    The kernels know the common problem: one term of distances and any penalties, with all samples in this process, on
    a banded layout and on a geometry of constant curvature and few dimensions.
    """
    first, *others = problem.terms
    if not isinstance(first, DistanceTerm) or not all(isinstance(term, PenaltyTerm) for term in others):
        return None
    if first.ranks.are_many or not problem.layout.is_banded:
        return None
    number = kernel_without_gradient(problem.space, "fit", first.y)
    return None if number is None or problem.space.dimension(first.y.shape[2:]) > SMALL_DIMENSION else number


def _schedule(samples: SampleSet) -> tuple[Tensor, Tensor]:
    """Returns the first sample of each segment, and the curves from the longest down, which fills the vectors best."""
    order = samples.counts.argsort(descending=True, stable=True)
    if samples.segments == 1:
        return samples.bounds, order
    every_segment = torch.arange(samples.curves * samples.segments + 1, device=samples.index.device)
    return torch.searchsorted(samples.segment_keys, every_segment), order


def _penalty_table(problem: Problem) -> Tensor:
    lengths = problem.splines.lengths
    table = lengths.new_zeros((*lengths.shape, Penalties.COLUMNS))
    for term in problem.penalties:
        is_bending = term.order == BENDING
        table[..., Penalties.BENDING if is_bending else Penalties.STRETCHING] = term.weights
        table[..., Penalties.MATRIX_BENDING if is_bending else Penalties.MATRIX_STRETCHING] = term.matrix_weights
    return table


class KernelModel(FitModel):
    """Evaluates all chosen problems with one call of an operator, and takes their steps with another."""

    def __init__(self, problem: Problem, guess: Polygons, kernel: int) -> None:
        super().__init__(problem, guess)
        layout, copies, samples = problem.layout, problem.copies, problem.samples
        self._starts, order = samples.cached("schedule", lambda: _schedule(samples))
        self.order = order if copies == 1 else (order[:, None] * copies + torch.arange(copies).to(order)).flatten()
        size = native.block_size(layout.degree, problem.space.dimension(guess.shape[3:]))
        self._blocks = guess.new_empty((2, *guess.shape[:2], layout.segments, size))
        self._points = self._buffers.flatten(4)
        self._layout = native.FitLayout(
            windows=sparsity_of(layout).table,
            geometry=kernel,
            continuity=layout.continuity if layout.has_joints else 0,
            closed=layout.closed,
        )
        self._tabulated, self._terms = problem, self._tabulate(problem)

    def _tabulate(self, problem: Problem) -> native.FitTerms:
        return native.FitTerms(
            times=problem.samples.times,
            weights=problem.samples.weights,
            targets=problem.distance.y.flatten(2),
            starts=self._starts,
            lengths=problem.splines.lengths,
            penalties=_penalty_table(problem),
            rule=problem.splines.quadrature_rule,
        )

    def restrict(self, chosen: Tensor) -> None:
        pass  # The operators are given the chosen problems each time.

    def linearize(self, chosen: Tensor) -> None:
        problem = self.problem
        if problem is not self._tabulated:
            self._tabulated, self._terms = problem, self._tabulate(problem)
        state = native.FitState(self._points, self._blocks, self.evaluation, chosen, self.sides)
        loss_scale = problem.distance.loss.scale / problem.space.metric_scale**0.5
        native.normal_equations(*state, *self._terms, *self._layout, loss_scale)

    def step(self, chosen: Tensor, damping: PerCopy, *, checks_rank: bool = False) -> None:
        fixed = self.problem.fixed
        first, last = (0, 0) if fixed is None else (fixed.first, fixed.last)
        state = native.FitState(self._points, self._blocks, self.report, chosen, self.sides)
        native.damped_step(*state, damping, *self._layout, checks_rank, first, last)

    def is_deficient(self) -> PerCurve:
        self.step(self.order, self.report.new_full(self.sides.shape, RANK_TOLERANCE / 16), checks_rank=True)
        return ~(self.report[..., StepReport.SMALLEST_EIGENVALUE].amin(1) > RANK_TOLERANCE)

    def _longest_legs(self, evaluation: Tensor) -> PerCopy:
        return evaluation[..., Evaluation.LONGEST_LEG] * self.problem.space.metric_scale**0.5

    def solution(self, outcome: Outcome, is_deficient: PerCurve) -> Solution:
        """Returns the current points, with the distances that the kernels have measured on their way."""
        problem, evaluation, scale = self.problem, outcome.evaluation, self.problem.space.metric_scale
        is_cost_misfit = not problem.penalties and not problem.distance.loss.is_robust
        return replace(
            super().solution(outcome, is_deficient),
            misfit=evaluation[..., Evaluation.COST] * scale if is_cost_misfit else None,
            longest_leg=self._longest_legs(evaluation),
            max_residual=(evaluation[..., Evaluation.MAX_SQUARED_RESIDUAL] * scale).sqrt(),
        )

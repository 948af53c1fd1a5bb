"""Takes a fit's steps in plain torch, for any geometry and any terms. A step strategy solves each linear system."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._ops.least_squares import Evaluation, StepReport
from ...._support.smooth import root
from ...._support.tensors import choose
from ....manifolds.kernels import maps
from ...data.axes import PerCopy, PerCurve, Polygons, as_curves, as_polygons
from ...terms.problem import Problem
from .difficulty import Difficulty
from .model import FitModel
from .normal_matrix import FlatMatrix
from .strategies import AndersonStep, StepStrategy, choose_strategy


@dataclass
class _ActiveSet:
    """The curves that are being worked on. Converged ones stay among them until it pays to make a smaller set."""

    whole: Problem  # of all curves
    is_included: PerCurve
    curves: Tensor  # the numbers of those included
    problem: Problem  # of those alone
    difficulty: Difficulty
    open_count: int  # how many problems were chosen when the set was last checked
    flat_matrix: FlatMatrix | None = None
    strategy: StepStrategy | None = None
    has_moved_far: Tensor | None = None  # whether the last step was too long for the strategy to reuse its matrix


class TorchModel(FitModel):
    """Takes steps for whole curves with all their copies, and passes to a more robust strategy if one struggles."""

    def __init__(self, problem: Problem, guess: Polygons) -> None:
        super().__init__(problem, guess)
        self.rounding = max(self.rounding, problem.space.precision / 4)
        self.order = torch.arange(self.sides.numel(), device=guess.device)
        self._descents = torch.zeros_like(self._buffers)
        self._difficulty, self._has_struggled = Difficulty.at_guess(problem, guess), False
        self._active = self._active_set(~self.sides[:, 0], len(self.order))

    def _active_set(self, is_included: PerCurve, open_count: int) -> _ActiveSet:
        whole, curves = self.problem, is_included.nonzero().squeeze(1)
        difficulty = self._difficulty.with_penalties_of(whole)
        return _ActiveSet(whole, is_included, curves, whole.select(is_included), difficulty, open_count)

    def restrict(self, chosen: Tensor) -> None:
        active = self._active
        is_wanted = torch.zeros_like(active.is_included).index_fill_(0, chosen // self.problem.copies, True)
        wanted, missing = torch.stack([is_wanted, is_wanted & ~active.is_included]).sum(1).tolist()
        active.open_count = len(chosen)
        if active.whole is not self.problem or missing or 3 * wanted < 2 * len(active.curves):
            self._active = self._active_set(is_wanted, len(chosen))

    def _active_for(self, chosen: Tensor) -> _ActiveSet:
        if 3 * len(chosen) < 2 * self._active.open_count:
            self.restrict(chosen)
        return self._active

    def _rows(self, *, on_trial: bool) -> Tensor:
        """Returns the places of the active problems' current or trial points, in both buffers taken as one."""
        curves = self._active.curves
        return (self.order.view_as(self.sides)[curves] + (self.sides[curves] ^ on_trial) * len(self.order)).flatten()

    def _read(self, buffers: Tensor, rows: Tensor) -> Polygons:
        return as_polygons(buffers.flatten(0, 2).index_select(0, rows), self.problem.copies)

    def _write(self, buffers: Tensor, rows: Tensor, values: Polygons) -> None:
        buffers.flatten(0, 2).index_copy_(0, rows, as_curves(values))

    def is_deficient(self) -> PerCurve:
        self.restrict(self.order)
        self._active.flat_matrix = matrix = FlatMatrix(self._active.problem)
        return matrix.is_rank_deficient()

    def linearize(self, chosen: Tensor) -> None:
        active = self._active_for(chosen)
        rows = self._rows(on_trial=True)
        points = self._read(self._buffers, rows)
        cost, descent = active.problem.cost_and_descent(points)
        self._write(self._descents, rows, descent)
        # A gradient that is not finite makes the cost NaN, so that the point is rejected.
        self.evaluation[active.curves, :, Evaluation.COST] = cost + 0 * descent.flatten(2).sum(2)
        self.evaluation[active.curves, :, Evaluation.ROUNDING_WEIGHT] = active.problem.rounding_weight(points)[:, None]

    def _strategy_for(self, damping: PerCopy) -> tuple[StepStrategy, bool]:
        """Returns the strategy for the next step, and whether any problem is damped."""
        active, no = self._active, self.sides.new_zeros(())
        flags = (damping > 0).any(), active.has_moved_far, None if active.strategy is None else active.strategy.is_slow
        # One transfer answers all three questions, since each would make the host wait for a GPU.
        is_damped, has_moved_far, is_slow = torch.stack([no if each is None else each for each in flags]).tolist()
        has_struggled = self._has_struggled or is_damped or is_slow
        kind = choose_strategy(active.problem, active.difficulty, has_struggled=has_struggled)
        self._has_struggled = kind is not AndersonStep
        if active.strategy is None or type(active.strategy) is not kind:
            if active.strategy is not None and isinstance(active.strategy.matrix, FlatMatrix):
                active.flat_matrix = active.strategy.matrix
            active.strategy = kind(active.problem, active.difficulty, active.flat_matrix)
        elif has_moved_far:
            active.strategy.forget_points()
        return active.strategy, is_damped

    def step(self, chosen: Tensor, damping: PerCopy) -> None:
        active, space = self._active_for(chosen), self.problem.space
        is_chosen = torch.zeros_like(self.sides).flatten().index_fill_(0, chosen, True).view_as(self.sides)
        is_chosen, damping = is_chosen[active.curves], (damping * is_chosen)[active.curves]
        rows = self._rows(on_trial=False)
        points, descent = self._read(self._buffers, rows), self._read(self._descents, rows)
        strategy, is_damped = self._strategy_for(damping)
        step = strategy.solve(points, descent, damping if is_damped else None, is_chosen)

        assert strategy.matrix is not None
        gain, squares = maps.inner(space, points, descent, step).sum(2), maps.inner(space, points, step, step)
        length, stiffness = root(squares.amax(2)), gain / squares.sum(2) / strategy.matrix.scale
        self.report[active.curves, :, StepReport.GAIN] = gain
        self.report[active.curves, :, StepReport.LENGTH] = length
        self.report[active.curves, :, StepReport.RAYLEIGH_QUOTIENT] = stiffness
        active.has_moved_far = (is_chosen & ~(length <= strategy.reuse_length)).any()
        trial = maps.retract(space, points, choose(length.isfinite(), step, torch.zeros_like(step)))[0]
        self._write(self._buffers, self._rows(on_trial=True), trial)

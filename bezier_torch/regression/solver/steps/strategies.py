"""The step strategies in plain torch, and the function that chooses among them.

Each solves one damped linear system for the moves of the control points. From the cheapest to the most robust:

- `AndersonStep` solves with the flat matrix, and mixes the result with earlier steps.
- `GaussNewtonStep` solves with the Gauss-Newton matrix of the geometry itself.
- `NewtonStep` runs conjugate gradients on the true Hessian, with either matrix as its preconditioner.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...._solvers.anderson import History, Systems
from ...._solvers.linear import conjugate_gradient
from ...._support.smooth import root
from ...._support.tensors import scaled
from ....manifolds.kernels import maps
from ...data.axes import PerCopy, Polygons, middle
from ...terms.problem import Problem
from .difficulty import Difficulty
from .normal_matrix import FlatMatrix, NormalMatrix, matrix_for

_SLOW = 0.25  # a ratio of successive steps above which a better strategy is worth its cost


class StepStrategy(ABC):
    """Solves the steps of one problem, and keeps what it can reuse from one step to the next.

    Attributes:
        matrix: The matrix of the last step.
        reuse_length: The length of a step after which that matrix is still as good as a new one.
        is_slow: A tensor that says whether the strategy has made too little headway, or None.
    """

    reuse_length = 0.1
    is_slow: Tensor | None = None

    def __init__(self, problem: Problem, difficulty: Difficulty, flat_matrix: FlatMatrix | None) -> None:
        """A flat matrix of the problem, if there is one already, saves the making of another."""
        self._problem, self._difficulty = problem, difficulty
        self.matrix: NormalMatrix | None = flat_matrix if self._uses_flat_matrix else None
        self._is_undamped = False  # whether the matrix has been factored without damping

    @property
    def _uses_flat_matrix(self) -> bool:
        return not self._difficulty.affords_own_matrix

    def forget_points(self) -> None:
        """Learns that the points have moved further than `reuse_length`. The flat matrix does not depend on them."""
        if not self._uses_flat_matrix:
            self.matrix = None

    def _factored(self, points: Polygons, damping: PerCopy | None) -> NormalMatrix:
        if self.matrix is None:
            self.matrix = FlatMatrix(self._problem) if self._uses_flat_matrix else matrix_for(self._problem, points)
            self._is_undamped = False
        if damping is not None or not self._is_undamped:
            self.matrix.factor(0.0 if damping is None else damping)
            self._is_undamped = damping is None
        return self.matrix.moved_to(points) if isinstance(self.matrix, FlatMatrix) else self.matrix

    @abstractmethod
    def solve(self, points: Polygons, descent: Polygons, damping: PerCopy | None, is_chosen: PerCopy) -> Polygons:
        """Returns the moves of the control points.

        Args:
            points: The current control points.
            descent: Minus half of the objective's gradient there.
            damping: In units of the matrix's mean diagonal entry, or None if no problem is damped.
            is_chosen: Which problems are still being solved. The moves of the others are ignored.
        """


class GaussNewtonStep(StepStrategy):
    """Solves the damped normal equations by a banded Cholesky factorisation."""

    def __init__(self, problem: Problem, difficulty: Difficulty, flat_matrix: FlatMatrix | None) -> None:
        super().__init__(problem, difficulty, flat_matrix)
        self.reuse_length = 1e-2 if difficulty.has_short_legs else 1e-5

    def solve(self, points: Polygons, descent: Polygons, damping: PerCopy | None, is_chosen: PerCopy) -> Polygons:
        # A matrix that is reused has its basis at earlier points.
        return maps.tangent(self._problem.space, points, self._factored(points, damping).solve(descent))


class AndersonStep(StepStrategy):
    """Iterates with the flat matrix under Anderson's acceleration. It suits nearly flat data, and takes no damping."""

    _LEAST_STEP = 1e3 * 16 * torch.finfo(torch.float64).eps  # Shorter ones are rounding errors, which never shrink.

    def __init__(self, problem: Problem, difficulty: Difficulty, flat_matrix: FlatMatrix | None) -> None:
        super().__init__(problem, difficulty, flat_matrix)
        self._history: History | None = None

    @property
    def _uses_flat_matrix(self) -> bool:
        return True

    def solve(self, points: Polygons, descent: Polygons, damping: PerCopy | None, is_chosen: PerCopy) -> Polygons:
        space = self._problem.space
        # The flat matrix would magnify the differences between the points' tangent spaces.
        shared = maps.tangent(space, middle(points), descent) if self._difficulty.is_compact else descent
        plain = mixed = self._factored(points, None).solve(shared).reshape(is_chosen.numel(), -1)
        if self._history is None:
            self._history = History(plain, Systems())
        else:
            sizes, least = plain.norm(dim=1), max(self._LEAST_STEP, 250 * space.precision)
            is_slow = ~(sizes <= _SLOW * self._last_plain.norm(dim=1)) & ~(sizes <= least)
            self.is_slow = (is_slow & is_chosen.flatten()).any()
            self._history.add(self._last_mixed, plain - self._last_plain)
            mixed = self._history.step(plain)
        self._last_plain: Tensor = plain
        self._last_mixed: Tensor = mixed
        return mixed.reshape(descent.shape)


class NewtonStep(StepStrategy):
    """Runs preconditioned conjugate gradients on the Hessian, whose products are differences of the gradient."""

    def _hessian_times(self, points: Polygons, descent: Polygons, direction: Polygons) -> Polygons:
        problem, space = self._problem, self._problem.space

        def descent_at(spacing: PerCopy) -> Polygons:
            end = maps.exp(space, points, scaled(spacing, direction))
            return space.approximate_transport(end, points, problem.cost_and_descent(end)[1])

        squares = maps.inner(space, points, direction, direction) / space.metric_scale
        spacing = 1e-5 / root(squares.sum(2)).clamp_min(1e-100)
        if space.solver_hints.has_costly_maps and not self._difficulty.is_stiff:
            return scaled(10 / spacing, descent - descent_at(spacing / 10))
        return scaled(0.5 / spacing, descent_at(-spacing) - descent_at(spacing))

    def solve(self, points: Polygons, descent: Polygons, damping: PerCopy | None, is_chosen: PerCopy) -> Polygons:
        space, shape, matrix = self._problem.space, points.shape, self._factored(points, damping)
        # Where the matrix has a part that the objective lacks, the Hessian is singular and gets a floor.
        shift = 1e-8 * self._problem.has_extra_blocks().unsqueeze(1) + (0.0 if damping is None else damping)

        def lowered(vectors: Polygons) -> Tensor:
            return (vectors if space.has_plain_metric else space.lower(points, vectors)).flatten(0, 1)

        def multiply(rows: Tensor) -> Tensor:
            direction = rows.reshape(shape)
            product = self._hessian_times(points, descent, direction) + scaled(shift * matrix.scale, direction)
            return lowered(maps.tangent(space, points, product))

        def precondition(rows: Tensor) -> Tensor:
            return matrix.precondition(rows.reshape(shape)).flatten(0, 1)

        tolerance = 1e-2 if self._uses_flat_matrix else 0.1
        return conjugate_gradient(multiply, precondition, lowered(descent), tolerance, 40)[0].reshape(shape)


def choose_strategy(problem: Problem, difficulty: Difficulty, *, has_struggled: bool) -> type[StepStrategy]:
    """Returns the cheapest strategy that is likely to converge fast.

    Args:
        problem: The problem to solve.
        difficulty: What is known of it.
        has_struggled: Whether Anderson's steps have been slow, or have needed damping.
    """
    hints = problem.space.solver_hints
    if problem.space.is_flat:
        return GaussNewtonStep
    if not (has_struggled or difficulty.is_stiff):
        is_flat_enough = not difficulty.has_derivatives and (difficulty.is_compact or hints.has_costly_maps)
        if is_flat_enough or difficulty.has_short_legs or not difficulty.affords_own_matrix:
            return AndersonStep
    return GaussNewtonStep if difficulty.affords_own_matrix and not hints.needs_newton else NewtonStep

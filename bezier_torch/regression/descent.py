"""Levenberg-Marquardt for a batch of problems: native where there is a kernel, and in plain torch otherwise."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import least_squares as native
from .._support.linear import conjugate_gradient
from .._support.smooth import root
from .._support.tensors import choose, scaled
from .normal_equations import FlatMatrix, NormalMatrix, matrix_for
from .problem import Problem

MAX_ITERATIONS = 300
RANK_TOLERANCE = 1e-13  # on the smallest eigenvalue of the normal matrix, relative to its mean one
_EPSILON = torch.finfo(torch.float64).eps
_SAMPLES_PER_CALL = 1 << 21  # times iterations: a native call cannot be interrupted, so it is kept short


class Descent(NamedTuple):
    points: Tensor
    converged: Tensor  # each of these is (curves,)
    iterations: Tensor
    is_deficient: Tensor  # such curves are left as they were
    # For each curve and copy, where they are known: the kernel finds them on the way.
    misfit: Tensor | None = None  # the weighted sum of squared distances
    longest_leg: Tensor | None = None
    widest_miss: Tensor | None = None  # about the largest distance from a sample
    spread: Tensor | None = None  # the misfit of the best constant, or NaN

    def without_measures(self) -> "Descent":
        """A copy to go on from."""
        state = self.points.clone(), self.converged.clone(), self.iterations.clone()
        return Descent(*state, self.is_deficient, spread=self.spread)

    def select(self, rows: Tensor) -> "Descent":
        return Descent(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]

    def with_rows(self, rows: Tensor, other: "Descent") -> "Descent":
        """With other results for some curves. Their rank and spread do not depend on the solver."""

        def merged(name: str) -> Tensor | None:
            whole, own = getattr(self, name), getattr(other, name)
            return None if whole is None or own is None else whole.index_copy(0, rows, own)

        names = ("points", "converged", "iterations", "misfit", "longest_leg", "widest_miss")
        return self._replace(**{name: merged(name) for name in names})  # type: ignore[arg-type]


def has_kernel(problem: Problem) -> bool:
    layout = problem.layout
    is_simple = layout.is_banded and (layout.continuity < 2 or not layout.has_joints)
    return problem.space._is_small_sphere(problem.y) and is_simple and not problem.ranks.are_many


def descend(
    problem: Problem, points: Tensor, tolerance: float, *, checks_rank: bool = False, iterations: int = MAX_ITERATIONS
) -> Descent:
    """Iterates until a step is shorter than `tolerance`, or as short as rounding errors allow."""
    if has_kernel(problem):
        return _descend_natively(problem, points, tolerance, checks_rank, iterations)
    is_deficient = torch.zeros(problem.curves, dtype=torch.bool, device=points.device)
    if checks_rank:
        is_deficient = FlatMatrix(problem, points).is_rank_deficient(RANK_TOLERANCE)
    return Descent(*_descend_in_torch(problem, points, ~is_deficient, tolerance, iterations), is_deficient)


def _descend_natively(
    problem: Problem, points: Tensor, tolerance: float, checks_rank: bool, iterations: int
) -> Descent:
    layout, copies = problem.layout, points.shape[1]
    starts, order = problem.schedule
    progress = points.new_zeros((problem.curves, copies, native.COLUMNS))
    progress[..., native.LAST_STEP] = torch.inf
    work = len(problem.times) * max(copies, 8 // problem.curves) * (layout.degree + 1) ** 3 // 64
    stride = min(max(8 * _SAMPLES_PER_CALL // max(work, 1), 2), iterations)
    for done in range(0, iterations, stride):
        points, progress = native.least_squares(
            *(points, progress, problem.times, problem.weights, problem.y, starts, problem.lengths),
            *(problem.penalties, problem.rule, order, layout.degrees, layout.continuity * layout.has_joints),
            *(layout.closed, stride, tolerance, RANK_TOLERANCE if checks_rank and done == 0 else 0.0),
        )
        status = progress[..., native.STATUS]
        if status.all():
            break
        order = order[(status == native.RUNNING).any(1)[order]]
    counts = progress[..., native.ITERATIONS].amax(1).long()
    scale = problem.space._metric_scale
    return Descent(
        *(points, (status == native.CONVERGED).all(1), counts, (status == native.RANK_DEFICIENT).any(1)),
        misfit=None if problem.penalties[..., : native.MATRIX_BENDING].any() else progress[..., native.COST] * scale,
        longest_leg=progress[..., native.LONGEST_LEG] * scale**0.5,
        widest_miss=(progress[..., native.WIDEST_MISS] * scale).sqrt(),
        spread=progress[..., native.SPREAD] * scale,
    )


def _newton_step(problem: Problem, points: Tensor, descent: Tensor, matrix: NormalMatrix, damping: Tensor) -> Tensor:
    """Conjugate gradients on the Hessian, which differences of the gradient supply."""
    space, shape = problem.space, points.shape
    # Where the matrix has a penalty that the objective lacks, the Hessian is singular and gets a floor.
    floor = 1e-8 * (problem.penalties[..., 2:] != problem.penalties[..., :2]).flatten(1).any(1, keepdim=True)

    def multiply(rows: Tensor) -> Tensor:
        direction = rows.reshape(shape)
        spacing = 1e-5 / direction.flatten(2).norm(dim=2).clamp_min(1e-100)
        behind, ahead = (problem.evaluate(space._expmap(points, scaled(s, direction)))[1] for s in (-spacing, spacing))
        product = scaled(0.5 / spacing, behind - ahead) + scaled((damping + floor) * matrix.scale, direction)
        return space._proju(points, product).flatten(0, 1)

    def precondition(rows: Tensor) -> Tensor:
        return matrix.solve(rows.reshape(shape)).flatten(0, 1)

    return conjugate_gradient(multiply, precondition, descent.flatten(0, 1), 1e-2, 40)[0].reshape(shape)


def _descend_in_torch(
    problem: Problem, points: Tensor, is_open: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The rules of csrc/algorithms/least_squares.h. Finished curves leave the batch."""
    space, result = problem.space, points.clone()
    converged, counts = torch.zeros_like(is_open), torch.zeros_like(is_open, dtype=torch.int64)
    if not is_open.any():
        return result, converged, counts
    active, points, problem = is_open.nonzero().squeeze(1), points[is_open], problem.select(is_open)
    (cost, descent), weight = problem.evaluate(points), problem.noise_weight()
    damping, last_step = torch.zeros_like(cost), torch.full_like(cost, torch.inf)
    is_running, is_solved = torch.ones_like(cost, dtype=torch.bool), torch.zeros_like(cost, dtype=torch.bool)
    rounding, matrix, length = max(16 * _EPSILON, space._precision / 4), None, last_step
    for _ in range(iterations):
        counts[active] += 1
        # Near the optimum the matrix hardly changes, so one that has its own basis is merely projected along.
        if matrix is None or not space._is_flat and (not matrix.is_exact or length[is_running].max() > 1e-5):
            matrix = matrix_for(problem, points)
        matrix.factor(damping)
        if matrix.is_exact:
            step = space._proju(points, matrix.solve(descent))
        else:
            step = _newton_step(problem, points, descent, matrix, damping)
        gain = space._inner(points, descent, step).sum(2)
        length = root(space._inner(points, step, step).amax(2))
        trial = space._retract(points, choose(length.isfinite(), step, torch.zeros_like(step)))[0]

        # Below the objective's rounding noise only the steps themselves can tell whether there is progress.
        noise = rounding * (cost + (cost * weight).sqrt() + rounding * weight)
        is_flat = gain.abs() <= noise
        is_done = is_running & is_flat & (damping <= 1) & ((length < tolerance) | (length >= last_step))
        points = choose(is_done & (length < tolerance), trial, points)
        is_solved, is_running = is_solved | is_done, is_running & ~is_done
        if is_running.any():
            trial_cost, trial_descent = problem.evaluate(trial)
            is_better = is_running & (trial_cost <= cost + noise) & length.isfinite()
            is_poor = ~is_better | (~is_flat & (cost - trial_cost < 0.25 * gain))
            points, descent = choose(is_better, trial, points), choose(is_better, trial_descent, descent)
            cost, last_step = trial_cost.where(is_better, cost), length.where(is_better & is_flat, torch.inf)
            damping = torch.where(is_poor, (damping * torch.where(is_better, 2, 8)).clamp_min(1e-9), damping * 0.2)
            is_running = is_running & (damping < 1e8) & descent.flatten(2).sum(2).isfinite()
            length = length.nan_to_num(torch.inf)

        result[active], converged[active] = points, is_solved.all(1)
        is_open = is_running.any(1)
        if not is_open.any():
            break
        if not is_open.all():
            state = (active, points, cost, descent, weight, damping, last_step, is_running, is_solved)
            active, points, cost, descent, weight, damping, last_step, is_running, is_solved = (
                x[is_open] for x in state
            )
            problem, matrix = problem.select(is_open), None
    return result, converged, counts

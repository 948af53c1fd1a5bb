"""Minimises a robust loss of the distances, starting from a least-squares fit.

The kernels minimise the loss directly if there is one leaf with one copy. Otherwise the method is iteratively
reweighted least squares, under Anderson's acceleration.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._solvers.anderson import Systems
from ..._solvers.roots import find_root
from ..._solvers.status import SolverStatus
from ..._support.smooth import root
from ..._support.tensors import choose, scaled
from ...manifolds.products.leaves import magnitude
from ..data.axes import PerCopy, PerCurve
from ..terms.losses import Loss
from ..terms.stiffness import reweighted, tie_broken
from .solution import Solution, have_converged, squared_distances
from .solve import solve
from .steps.kernel_model import fit_kernel

_MAX_ROUNDS = 500
_MOST_FAILURES = 5  # fits in a row that do not converge, after which a curve is given up
_LEAST_SCALE = 1e-5  # Below it the loss has kinks, at which Newton's method stalls.


def costs(leaves: list[Solution], loss: Loss) -> tuple[PerCurve, list[PerCopy]]:
    """Returns the objective of each curve under a loss, and that of each copy of each leaf as if it were alone."""
    samples = leaves[0].problem.samples

    def misfit(squared: Tensor) -> Tensor:
        return samples.sum(scaled(samples.weights, loss(squared)))

    squares, penalties, alone = [], [], []
    for leaf in leaves:
        # Where the data leave points free, the smoother of two equal fits is the better.
        problem = tie_broken(leaf.problem, leaf.is_deficient)
        squared, penalty = leaf.squared_distances(), problem.penalty_cost(leaf.points)
        squares.append(problem.sum_over_copies(squared))
        penalties.append(problem.sum_over_copies(penalty))
        alone.append((misfit(squared) + penalty).nan_to_num(torch.inf))
    total = misfit(torch.stack(squares).sum(0)) + torch.stack(penalties).sum(0)
    return total.nan_to_num(torch.inf), alone


def _magnitudes(leaf: Solution) -> PerCurve:
    """Returns the largest weighted `magnitude` among each curve's control points."""
    return (magnitude(leaf.problem.space, leaf.points).amax(2) * leaf.problem.copy_weights).amax(1)


class _WeightEquations(Systems):
    """The fixed-point equations for the logarithms of the weights with which least squares minimises the loss.

    Each curve is one system. A scale far below the distances, or below their rounding errors, is raised together with
    the smoothing. That keeps the weights within reach of each other, and the result is still that of least distances.
    """

    is_monotone = True

    def __init__(self, leaves: list[Solution], loss: Loss, tolerance: float) -> None:
        self.leaves, self._samples, self._loss, self._tolerance = leaves, leaves[0].problem.samples, loss, tolerance
        self._scales = torch.full_like(self._samples.total_weights, loss.scale)
        self._is_open, self._failures = torch.ones_like(leaves[0].converged), torch.zeros_like(leaves[0].iterations)

    def sum(self, values: Tensor) -> Tensor:
        return self._samples.sum(values)

    def largest(self, values: Tensor) -> Tensor:
        return self._samples.largest(values)

    def spread(self, values: Tensor) -> Tensor:
        return values[self._samples.index]

    def narrow(self, is_open: Tensor) -> bool:
        self._is_open = is_open
        return False

    def log_weights(self) -> Tensor:
        """Returns the logarithms of the weights that the current fit asks for."""
        samples, distances = self._samples, root(squared_distances(self.leaves))
        logs = torch.maximum(distances, self.spread(self._scales)).log()
        typical = (samples.sum(samples.weights * logs) / samples.total_weights).exp()
        sizes = torch.stack([_magnitudes(leaf) for leaf in self.leaves]).amax(0).sqrt()
        self._scales = torch.maximum(1e-8 * typical, 1e-13 * sizes).clamp_min(self._loss.scale)
        return -(distances / self.spread(self._scales)).clamp_min(1).log()

    def _refitted(self, leaf: Solution, factors: Tensor) -> Solution:
        problem = reweighted(leaf.problem, factors, self._scales / self._loss.scale).select(self._is_open)
        better = solve(problem, self._tolerance, leaf.points[self._is_open])
        iterations = leaf.iterations[self._is_open] + better.iterations
        return leaf.updated(self._is_open, replace(better, iterations=iterations, misfit=None))

    def residual(self, log_weights: Tensor) -> Tensor:
        """Fits with the given weights, and returns by how much the weights that this fit asks for differ."""
        factors = log_weights.clamp(-50, 1).exp()
        self.leaves = [self._refitted(leaf, factors) for leaf in self.leaves]
        self._failures = (self._failures + 1) * ~have_converged(self.leaves)
        return (self.log_weights() - log_weights) * self.spread(self._is_open & (self._failures < _MOST_FAILURES))


def _by_reweighting(leaves: list[Solution], loss: Loss, tolerance: float, rounds: int) -> list[Solution]:
    # The weights come before the first fit, so that outliers cannot drag a curve from a start that has avoided them.
    equations, wanted = _WeightEquations(leaves, loss, tolerance), 100 * tolerance
    first = equations.log_weights()
    _, errors = find_root(equations.residual, first, tolerance=wanted, iterations=rounds, systems=equations)
    of_weights = torch.where(errors < 1e3 * wanted, SolverStatus.CONVERGED.value, SolverStatus.ITERATION_LIMIT.value)
    found = [replace(leaf, status=leaf.status.maximum(of_weights)) for leaf in equations.leaves]
    has_failed = ~have_converged(found)
    if rounds < _MAX_ROUNDS or not has_failed.any():
        return found
    # A round lowers the loss only if its own fit converges, so a curve that has failed may have been better before.
    is_worse = has_failed & (costs(found, loss)[0] > costs(leaves, loss)[0])
    return [
        replace(leaf, points=choose(is_worse, given.points, leaf.points), misfit=None, longest_leg=None)
        for leaf, given in zip(found, leaves)
    ]


def minimise_robustly(
    leaves: list[Solution], loss: Loss, tolerance: float, rounds: int = _MAX_ROUNDS
) -> list[Solution]:
    """Moves the solutions of least-squares problems to where a robust loss of their distances is least.

    Args:
        leaves: The solutions to start from, one for each leaf.
        loss: The loss of a sample's distance in the whole manifold.
        tolerance: As for `solve`.
        rounds: The most times that the weights are updated.
    """
    first, problem = leaves[0], leaves[0].problem
    if len(leaves) > 1 or problem.copies > 1 or fit_kernel(problem) is None:
        return _by_reweighting(leaves, loss, tolerance, rounds)
    own_loss = Loss.of_scale(loss.scale / float(problem.copy_weights) ** 0.5)
    if own_loss.scale < _LEAST_SCALE * problem.space.metric_scale**0.5:
        return _by_reweighting(leaves, loss, tolerance, rounds)
    found = solve(problem.with_loss(own_loss), tolerance, first.points, first.is_deficient)
    found = replace(found, problem=problem, iterations=first.iterations + found.iterations)
    if (is_open := ~found.converged).any():
        return [found.updated(is_open, *_by_reweighting([found.select(is_open)], loss, tolerance, rounds))]
    return [found]

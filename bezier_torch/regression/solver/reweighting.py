"""Huber's loss. The kernel minimises it for a single leaf and copy. Several are coupled through the samples' weights,
which are updated until they settle.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._solvers.mixing import Systems
from ..._solvers.roots import find_root
from ..._support.smooth import root
from ..._support.tensors import choose, scaled
from ...manifolds.products.leaves import magnitude
from ..data.axes import PerCopy, PerCurve
from ..terms.bending import reweighted, tie_broken
from .kernel_model import fit_kernel
from .solution import Solution, squared_distances
from .solve import solve

_MAX_ROUNDS, _MOST_FAILURES = 500, 5  # the latter of fits in a row that do not converge
_LEAST_SCALE = 1e-5  # Below it the loss has kinks, at which Newton's method stalls.


def huber_losses(squared: Tensor, scale: float | None) -> Tensor:
    if scale is None:
        return squared
    factors = scale / root(squared).clamp_min(scale)
    return squared * factors * (2 - factors)


def costs(leaves: list[Solution], huber_scale: float | None) -> tuple[PerCurve, list[PerCopy]]:
    """Returns the objective of each curve, and that of each copy of each leaf as if it were alone."""

    def misfit(squared: Tensor) -> Tensor:
        return leaves[0].problem.sum(scaled(leaves[0].problem.weights, huber_losses(squared, huber_scale)))

    squares, energies, alone = [], [], []
    for leaf in leaves:
        # Where the data leave points free, the smoother of two equal fits is the better.
        problem = tie_broken(leaf.problem, leaf.is_deficient)
        squared, energy = leaf.distances(), problem.energy(leaf.points)
        squares.append(problem.weigh(squared))
        energies.append(problem.weigh(energy))
        alone.append((misfit(squared) + energy).nan_to_num(torch.inf))
    total = misfit(torch.stack(squares).sum(0)) + torch.stack(energies).sum(0)
    return total.nan_to_num(torch.inf), alone


def _magnitudes(leaf: Solution) -> Tensor:
    """Returns the largest weighted `magnitude` among each curve's control points."""
    return (magnitude(leaf.problem.space, leaf.points).amax(2) * leaf.problem.copy_weights).amax(1)


class _Reweighting(Systems):
    """The equations for the logarithms of the factors that make least squares minimise Huber's loss.

    A scale far below the distances or their rounding errors is raised, and the penalties with it. That keeps the
    weights within reach of each other, and the result is still that of least distances.
    """

    is_safe = True

    def __init__(self, leaves: list[Solution], tolerance: float, scale: float) -> None:
        self.leaves, self._problem, self._tolerance, self._scale = leaves, leaves[0].problem, tolerance, scale
        self._scales = torch.full_like(self._problem.total_weights, scale)
        self._is_open, self._failures = torch.ones_like(leaves[0].converged), torch.zeros_like(leaves[0].iterations)

    def sum(self, values: Tensor) -> Tensor:
        return self._problem.sum(values)

    def largest(self, values: Tensor) -> Tensor:
        return self._problem.largest(values)

    def spread(self, values: Tensor) -> Tensor:
        return values[self._problem.index]

    def narrow(self, is_open: Tensor) -> bool:
        self._is_open = is_open
        return False

    def logs(self) -> Tensor:
        problem, distances = self._problem, root(squared_distances(self.leaves))
        logs = torch.maximum(distances, self.spread(self._scales)).log()
        typical = (problem.sum(problem.weights * logs) / problem.total_weights).exp()
        sizes = torch.stack([_magnitudes(leaf) for leaf in self.leaves]).amax(0).sqrt()
        self._scales = torch.maximum(1e-8 * typical, 1e-13 * sizes).clamp_min(self._scale)
        return -(distances / self.spread(self._scales)).clamp_min(1).log()

    def _refitted(self, leaf: Solution, factors: Tensor) -> Solution:
        problem = reweighted(leaf.problem, factors, self._scales / self._scale).select(self._is_open)
        better = solve(problem, self._tolerance, leaf.points[self._is_open])
        iterations = leaf.iterations[self._is_open] + better.iterations
        return leaf.updated(self._is_open, replace(better, iterations=iterations, misfit=None))

    def residual(self, logs: Tensor) -> Tensor:
        factors = logs.clamp(-50, 1).exp()
        self.leaves = [self._refitted(leaf, factors) for leaf in self.leaves]
        self._failures = (self._failures + 1) * ~torch.stack([leaf.converged for leaf in self.leaves]).all(0)
        return (self.logs() - logs) * self.spread(self._is_open & (self._failures < _MOST_FAILURES))


def _by_weights(leaves: list[Solution], tolerance: float, scale: float, rounds: int) -> list[Solution]:
    """The weights come first, so that outliers cannot drag a curve away from a start that has avoided them."""
    equations, wanted = _Reweighting(leaves, tolerance, scale), 100 * tolerance
    _, errors = find_root(equations.residual, equations.logs(), tolerance=wanted, iterations=rounds, systems=equations)
    found = [replace(leaf, converged=leaf.converged & (errors < 1e3 * wanted)) for leaf in equations.leaves]
    has_failed = ~torch.stack([leaf.converged for leaf in found]).all(0)
    if rounds < _MAX_ROUNDS or not has_failed.any():
        return found
    # Each round lowers the loss only if its own fit converges, so a curve that failed may have been better before.
    is_worse = has_failed & (costs(found, scale)[0] > costs(leaves, scale)[0])
    return [
        replace(leaf, points=choose(is_worse, first.points, leaf.points), misfit=None, longest_leg=None)
        for leaf, first in zip(found, leaves)
    ]


def reweigh(leaves: list[Solution], tolerance: float, scale: float, rounds: int = _MAX_ROUNDS) -> list[Solution]:
    first, problem = leaves[0], leaves[0].problem
    if len(leaves) > 1 or problem.copies > 1 or fit_kernel(problem) is None:
        return _by_weights(leaves, tolerance, scale, rounds)
    own_scale = scale / (float(problem.copy_weights) * problem.space.metric_scale) ** 0.5
    if own_scale < _LEAST_SCALE:
        return _by_weights(leaves, tolerance, scale, rounds)
    found = solve(replace(problem, huber_scale=own_scale), tolerance, first.points, first.is_deficient)
    found = replace(found, problem=problem, iterations=first.iterations + found.iterations, misfit=None)
    if (is_open := ~found.converged).any():
        return [found.updated(is_open, *_by_weights([found.select(is_open)], tolerance, scale, rounds))]
    return [found]

"""Measures how well a solution fits its samples, beside how well their mean does."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import scaled
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import magnitude
from .frechet import solve_mean
from .solution import Solution, SumsOfSquares

_MEAN_TOLERANCE = 1e-7  # The sum of squares about the mean is off by only the square of this.


def sums_of_squares(leaf: Solution, weights_for: Callable[[Tensor], Tensor] | None = None) -> SumsOfSquares:
    """Returns one leaf's sums of squares.

    Args:
        leaf: The solution.
        weights_for: A function from squared distances to the weights with which to sum them. By default the samples'
            own weights are used.
    """
    problem, samples = leaf.problem, leaf.problem.samples

    def weighted_sum(squared: Tensor) -> Tensor:
        return samples.sum(scaled(samples.weights if weights_for is None else weights_for(squared), squared))

    with torch.no_grad():
        mean, _, total = solve_mean(problem, _MEAN_TOLERANCE)
    residual = leaf.misfit
    if residual is None or weights_for is not None:
        residual = weighted_sum(leaf.squared_distances())
    if total is None or weights_for is not None or problem.is_tracked:
        total = weighted_sum(maps.dist2(problem.space, mean[samples.index], problem.distance.y))
    residual, total, size = problem.sum_over_copies(torch.stack([residual, total, magnitude(problem.space, mean)]))
    return SumsOfSquares(residual, total, size.detach() * samples.total_weights, samples.total_weights)

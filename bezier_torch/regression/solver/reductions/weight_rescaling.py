"""The reduction of a problem whose weights span more decades than float64 can tell apart."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.axes import PerCurve
from ...terms.penalty import BENDING
from ...terms.problem import Problem
from ...terms.stiffness import EASY, reweighted
from ..solution import Solution
from ..steps.normal_matrix import FlatMatrix
from ..sums_of_squares import sums_of_squares
from .reduction import Reduction

_DECADES = 330  # from the largest weight, which is 1, down to the least number of float64
_VISIBLE = 11  # the decades within which the normal matrix sees all weights
_LEAST_GAP = 5  # A gap of so many decades is as good as a wider one.


def _factors(problem: Problem, is_deficient: PerCurve) -> tuple[Tensor, PerCurve]:
    """Returns the factors, on each sample's weight and on each curve's smoothing, that narrow the gaps."""
    samples, bending = problem.samples, problem.penalty(BENDING)
    weights, device = samples.weights.detach(), samples.index.device
    smoothing = weights.new_zeros(problem.curves) if bending is None else bending.weights.detach().amax(1)
    sample_decades, smoothing_decades = ((-each.log10()).clamp(0, _DECADES).long() for each in (weights, smoothing))
    curves, decades = torch.arange(problem.curves, device=device), torch.arange(_DECADES + 1, device=device)

    is_used = weights.new_zeros((problem.curves, _DECADES + 1))
    is_used[samples.index, sample_decades] = 1
    is_used[curves, smoothing_decades] += smoothing > 0
    is_used = samples.ranks.max(is_used) > 0
    previous_used = (decades * is_used).cummax(1).values.roll(1, 1)
    gaps = ((decades - previous_used) * is_used).clamp_min(0)

    # The wide gaps share the decades that are left by the narrow ones, and by a smoothing that outweighs all samples.
    visible = _VISIBLE - 1 - smoothing.clamp(1, EASY).log10().round().long().unsqueeze(1)
    is_wide = gaps > _LEAST_GAP
    room = (visible - (gaps * ~is_wide).sum(1, True)) / is_wide.sum(1, True).clamp_min(1)
    removed = (gaps - room.clamp_min(_LEAST_GAP)).clamp_min(0) * is_deficient.unsqueeze(1)
    factors = 10 ** removed.double().cumsum(1).clamp_max(300)
    return factors[samples.index, sample_decades], factors[curves, smoothing_decades]


class WeightRescaling(Reduction):
    """Narrows the empty decades between a curve's weights, where enormous ones would drown all others.

    The heavy samples still act as constraints, and the light ones decide what those leave open.
    """

    _given: Problem | None = None

    def reduce(self, problem: Problem) -> Problem:
        samples, least_visible = problem.samples, 10.0**-_VISIBLE * (EASY if problem.penalties else 1)
        if not samples.ranks.are_many and samples.weights.detach().min() >= least_visible:
            return problem
        with torch.no_grad():
            is_deficient = FlatMatrix(problem).is_rank_deficient()
        if not is_deficient.any():
            return problem
        self._given, (self._factors, smoothing_factors) = problem, _factors(problem, is_deficient)
        return reweighted(problem, self._factors, smoothing_factors)

    def restore(self, solution: Solution) -> Solution:
        """Returns the solution with the given weights, and with its sums of squares.

        Those are measured here, since the given weights would magnify the rounding errors at the heavy samples.
        """
        if self._given is None:
            return solution
        problem, samples, factors = solution.problem, solution.problem.samples, self._factors
        largest = samples.largest(factors)

        def weights_for(squared: Tensor) -> Tensor:
            """Returns the given weights, except that a sample which is met exactly counts like the lightest."""
            squared = problem.sum_over_copies(squared.detach())
            mean = samples.sum(squared) / samples.sum(torch.ones_like(squared))
            return samples.weights / torch.where(squared <= 1e-8 * mean[samples.index], largest[samples.index], factors)

        sums = sums_of_squares(solution, weights_for)
        sums = sums._replace(rounding=sums.rounding / largest, weight=self._given.samples.total_weights)
        return replace(solution, problem=self._given, misfit=None, sums=sums)

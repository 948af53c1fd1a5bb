"""Problems whose options are too extreme for float64, replaced with ones that have the same answer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._support.tensors import choose
from ..data.axes import PerCurve, of_leaf
from ..terms.problem import Problem
from .normal_matrix import is_rank_deficient
from .solution import Solution

_DECADES = 330  # from 1 down to the least weight
_VISIBLE, _LEAST_GAP = 11, 5  # in decades


def lifts(problem: Problem) -> tuple[Tensor, PerCurve] | None:
    """Where enormous weights drown all else: factors on the samples' weights and on the penalties that narrow the
    empty decades between them until all can be seen. None if nowhere.
    """
    weights = problem.weights.detach()
    if not problem.ranks.are_many and weights.min() >= 10.0**-_VISIBLE:
        return None
    if not (is_deficient := is_rank_deficient(replace(problem, weights=weights))).any():
        return None
    curves, strongest = torch.arange(problem.curves, device=weights.device), problem.penalties.amax((1, 2))
    own, of_penalties = ((-each.log10()).clamp(0, _DECADES).long() for each in (weights, strongest))
    is_used = weights.new_zeros((problem.curves, _DECADES + 1)).index_put((problem.index, own), weights.new_ones(()))
    is_used[curves, of_penalties] += strongest > 0
    is_used, decades = problem.ranks.max(is_used) > 0, torch.arange(_DECADES + 1, device=weights.device)
    above = (decades * is_used).cummax(1).values.roll(1, 1)
    gaps = ((decades - above) * is_used).clamp_min(0)
    is_wide = gaps > _LEAST_GAP
    room = (_VISIBLE - 1 - (gaps * ~is_wide).sum(1, True)) / is_wide.sum(1, True).clamp_min(1)
    removed = (gaps - room.clamp_min(_LEAST_GAP)).clamp_min(0) * is_deficient.unsqueeze(1)
    factors = 10 ** removed.double().cumsum(1).clamp_max(300)
    return factors[problem.index, own], factors[curves, of_penalties]


def telling_weights(problem: Problem, factors: Tensor, squared: Tensor) -> Tensor:
    """The weights for a sum of squares, from lifted ones. A sample that is met adds next to nothing, however heavy."""
    is_met = squared <= 1e-8 * (problem.sum(squared) / problem.sum(torch.ones_like(squared)))[problem.index]
    return problem.weights / torch.where(is_met, problem.largest(factors)[problem.index], factors)


def evened(problem: Problem, curves: PerCurve) -> Problem:
    """With even knots for some curves. A geodesic is the same on any knots, and even ones magnify no errors."""
    times = torch.where(curves[problem.index], problem.elapsed(problem.times, problem.index), problem.times)
    return replace(problem, times=times, lengths=choose(curves, torch.ones_like(problem.lengths), problem.lengths))


def on_own_knots(leaf: Solution, own: Problem, curves: PerCurve) -> Solution:
    """Undoes `evened`: a geodesic's control points lie on it."""
    abscissae = own.layout.abscissae(own.lengths)
    index = torch.arange(own.curves, device=curves.device).repeat_interleave(len(abscissae))
    along = leaf.problem.at(leaf.points, own.elapsed(abscissae.repeat(own.curves), index), index)
    points = choose(curves, of_leaf(along.unflatten(0, (own.curves, -1))), leaf.points)
    problem = replace(leaf.problem, times=own.times, lengths=own.lengths)
    return Solution(problem, points, leaf.converged, leaf.iterations, leaf.is_deficient).measured()

"""Sets the weights of a problem's penalties, and keeps them within what float64 can solve for.

A segment's stiffness is the weight on its acceleration, in units of a segment's mean share of the samples' weight.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._support.tensors import scaled
from ..data.axes import PerCurve
from .penalty import BENDING, STRETCHING, PenaltyTerm
from .problem import Problem

# These faint stiffnesses choose the smoothest among equally good fits. The first eases the way to the second.
STRONG_TIE_BREAK, TIE_BREAK = 1e-4, 1e-8
_STRETCHING_SHARE = 1e-4  # of a tie-break's weight on bending
_STIFFEST = 1e12  # Beyond it the data drown in the rounding errors of the normal matrix.
# A spline of L segments with the stiffness _RIGID · L⁴ departs from a geodesic by 2e-10 of what it would without
# smoothing. With _NEARLY_RIGID · L⁴ it departs by 1e-4 of that.
_RIGID, _NEARLY_RIGID = 1e7, 20.0
EASY, _CONTINUATION_STEP = 1e4, 100.0  # a stiffness that any start can bear, and the factor to the next one


def _unit(problem: Problem) -> Tensor:
    """Returns a segment's mean share of the samples' weight, `(curves, 1)`."""
    return (problem.samples.total_weights / problem.layout.segments).unsqueeze(1)


def _span(problem: Problem) -> int:
    """Returns the number of segments that infinite smoothing turns into one geodesic."""
    return problem.layout.segments if problem.layout.continuity > 0 else 1


def _with_bending(problem: Problem, weights: Tensor) -> Problem:
    """Sets the penalty on bending, but no higher than it takes to make the curves rigid."""
    stiffest = (_RIGID * _span(problem) ** 4 / problem.splines.lengths**3).clamp_max(_STIFFEST)
    weights = torch.minimum(weights, stiffest * _unit(problem))
    return problem.with_penalties(PenaltyTerm(BENDING, weights, weights))


def with_bending_penalty(problem: Problem, smoothing: PerCurve) -> Problem:
    """Adds `smoothing` times the integral of the squared acceleration, over a time that runs from 0 to L."""
    finite = smoothing.clamp_max(1e200)  # Infinity would make the gradients NaN.
    return _with_bending(problem, finite.unsqueeze(1) / problem.splines.lengths**3)


def is_too_stiff(problem: Problem, smoothing: PerCurve) -> PerCurve:
    """Says whether the limit on the stiffness leaves each curve visibly less smooth than was asked for."""
    if _NEARLY_RIGID * _span(problem) ** 4 <= _STIFFEST:
        return torch.zeros_like(smoothing, dtype=torch.bool)
    return smoothing > _STIFFEST * _unit(problem).squeeze(1)


def is_stiff(problem: Problem) -> bool:
    """Says whether a penalty outweighs the samples on any segment."""
    return any(bool((term.matrix_weights > _unit(problem)).any()) for term in problem.penalties)


def is_rigid(problem: Problem, smoothing: PerCurve) -> PerCurve:
    """Says whether the smoothing makes each curve a geodesic, as nearly as its uneven knots let float64 tell."""
    stiffness, lengths, span = smoothing / _unit(problem).squeeze(1), problem.splines.lengths, _span(problem)
    magnification = (lengths.roll(-1, 1) / lengths).amax(1) ** (2 * problem.layout.continuity)
    is_blurred = (stiffness * magnification > 1e4 * _STIFFEST) & (stiffness >= _NEARLY_RIGID * span**4)
    return (is_blurred | (stiffness >= _RIGID * span**4)) & (span > 1)


def reweighted(problem: Problem, sample_factors: Tensor, penalty_factors: PerCurve) -> Problem:
    """Multiplies each sample's weight, and each curve's smoothing, by a factor."""
    other = problem.with_samples(problem.samples.with_weights(problem.samples.weights * sample_factors))
    bending = problem.penalty(BENDING)
    if bending is None or (penalty_factors == 1).all():
        return other
    return _with_bending(other, scaled(penalty_factors, bending.weights).nan_to_num(0))


def continuation(problem: Problem) -> Iterator[Problem]:
    """Yields ever stiffer versions of a problem, which end with the problem itself.

    On a curved space, a stiff problem converges very slowly unless it starts close to its optimum.
    """
    if (bending := problem.penalty(BENDING)) is not None:
        limit = EASY * _unit(problem)
        while ((bending.weights > limit) & (limit > 0)).any():
            yield problem.with_penalties(bending.mapped(limit.minimum))
            limit = limit * _CONTINUATION_STEP
    yield problem


def needs_stretching(problem: Problem) -> PerCurve:
    """Says whether a penalty on bending would still leave each curve underdetermined.

    A C¹ spline that does not bend is a geodesic, and two distinct times determine that.
    """
    samples = problem.samples
    if problem.layout.has_joints and problem.layout.continuity == 0:
        return torch.ones(problem.curves, dtype=torch.bool, device=samples.index.device)
    both = torch.stack([samples.times, -samples.times], 1)
    empty = both.new_full((problem.curves, 2), -torch.inf)
    extremes = empty.scatter_reduce(0, samples.index.unsqueeze(1).expand_as(both), both, "amax")
    return samples.ranks.max(extremes).sum(1) < 1e-6


def tie_broken(
    problem: Problem,
    is_deficient: PerCurve,
    strength: float = TIE_BREAK,
    in_objective: tuple[int, ...] = (BENDING, STRETCHING),
) -> Problem:
    """Adds faint penalties to the curves whose data leave control points free, which makes their optimum unique.

    Both penalties enter the matrix. Those whose orders are listed in `in_objective` enter the objective too.
    """
    if not is_deficient.any():
        return problem
    lengths, given = problem.splines.lengths, problem.penalty(BENDING)
    unit = is_deficient.unsqueeze(1) * _unit(problem)
    smoothing = torch.zeros_like(lengths) if given is None else given.weights
    bending = torch.maximum(smoothing, unit * (strength / lengths**3).clamp_max(_STIFFEST))
    # Stretching must stay visible beside the smoothing.
    stretching = torch.maximum(unit * strength * _STRETCHING_SHARE / lengths, smoothing / _STIFFEST)
    stretching = stretching * (is_deficient & needs_stretching(problem)).unsqueeze(1)
    return problem.with_penalties(
        PenaltyTerm(BENDING, bending if BENDING in in_objective else smoothing, bending),
        PenaltyTerm(STRETCHING, stretching * (STRETCHING in in_objective), stretching),
    )


def breaks_ties(problem: Problem) -> bool:
    """Says whether the problem has a penalty that is so faint that it can only be a tie-break."""
    if problem.penalty(STRETCHING) is not None:
        return True
    if (bending := problem.penalty(BENDING)) is None:
        return False
    faint = 1.01 * STRONG_TIE_BREAK * _unit(problem) / problem.splines.lengths**3
    return bool(((bending.matrix_weights > 0) & (bending.matrix_weights <= faint)).any())

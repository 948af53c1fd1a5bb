"""The weights of the penalties on acceleration and velocity, kept within what float64 can solve for.

They are relative to a segment's mean share of the samples' weight. A segment's weight on its acceleration is its
stiffness.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..._ops.least_squares import BENDING, MATRIX_BENDING
from ..._support.tensors import scaled
from .problem import Problem

# Penalties that choose among equally good fits. The first eases the way to the second.
STRONG_TIE_BREAK, TIE_BREAK = 1e-4, 1e-8
_STRETCHING_SHARE = 1e-4
_STIFFEST = 1e12  # Beyond it the data drown in the rounding errors of the normal matrix.
# With a stiffness of this times (its number of segments)⁴, a curve has 2e-10 of its bend left; with that, 1e-4.
_RIGID, _NEARLY_RIGID = 1e7, 20.0
_EASY, _RUNG = 1e4, 100.0


def _unit(problem: Problem) -> Tensor:
    return (problem.total_weights / problem.layout.segments).unsqueeze(1)


def _span(problem: Problem) -> int:
    """How many segments become one geodesic."""
    return problem.layout.segments if problem.layout.continuity > 0 else 1


def _capped(problem: Problem, penalties: Tensor) -> Problem:
    stiffest = (_RIGID * _span(problem) ** 4 / problem.lengths**3).clamp_max(_STIFFEST)
    return problem.with_penalties(torch.minimum(penalties, (stiffest * _unit(problem)).unsqueeze(2)))


def smoothed(problem: Problem, smoothing: Tensor) -> tuple[Problem, Tensor]:
    """With a penalty of `smoothing` (curves,) on the acceleration, and whether each curve's is too stiff to have."""
    bending = smoothing.clamp_max(1e200).unsqueeze(1) / problem.lengths**3  # Infinity would make gradients NaN.
    is_beyond_reach = _NEARLY_RIGID * _span(problem) ** 4 > _STIFFEST
    is_too_stiff = (smoothing > _STIFFEST * _unit(problem).squeeze(1)) & is_beyond_reach
    return _capped(problem, torch.stack([bending, torch.zeros_like(bending)] * 2, 2)), is_too_stiff


def is_stiff(problem: Problem) -> bool:
    """Whether a penalty outweighs the samples anywhere."""
    return bool((problem.penalties > _unit(problem).unsqueeze(2)).any())


def breaks_ties(problem: Problem) -> bool:
    """Whether a penalty is too faint to be a smoothing."""
    bending = problem.penalties[..., MATRIX_BENDING]
    return bool(((bending > 0) & (bending <= 1.01 * STRONG_TIE_BREAK * _unit(problem) / problem.lengths**3)).any())


def is_rigid(problem: Problem, smoothing: Tensor) -> Tensor:
    """Whether each curve is a geodesic, as nearly as its uneven knots would let float64 tell."""
    stiffness, lengths = smoothing / _unit(problem).squeeze(1), problem.lengths
    magnification = (lengths.roll(-1, 1) / lengths).amax(1) ** (2 * problem.layout.continuity)
    is_blurred = (stiffness * magnification > 1e4 * _STIFFEST) & (stiffness >= _NEARLY_RIGID * _span(problem) ** 4)
    return (is_blurred | (stiffness >= _RIGID * _span(problem) ** 4)) & (_span(problem) > 1)


def reweighted(problem: Problem, factors: Tensor, penalty_factors: Tensor) -> Problem:
    """With a factor on each sample's weight, and one on each curve's penalties."""
    other = replace(problem, weights=problem.weights * factors)
    if not problem.is_penalised or (penalty_factors == 1).all():
        return other
    return _capped(other, scaled(penalty_factors, problem.penalties).nan_to_num(0))


def stiffening(problem: Problem) -> Iterator[Problem]:
    """Ever stiffer versions of a problem, up to itself. On a curved space a stiff one crawls unless it starts close."""
    limit = _EASY * _unit(problem).unsqueeze(2) if problem.is_penalised else None
    while limit is not None and ((problem.penalties > limit) & (limit > 0)).any():
        yield problem.with_penalties(torch.minimum(problem.penalties, limit))
        limit = limit * _RUNG
    yield problem


def tie_broken(problem: Problem, is_deficient: Tensor, strength: float = TIE_BREAK, kept: int = 2) -> Problem:
    """Adds bending and, where that leaves freedom, stretching to the matrix; the first `kept` to the objective too."""
    if not is_deficient.any():
        return problem
    unit, smoothing = is_deficient.unsqueeze(1) * _unit(problem), problem.penalties[..., BENDING]
    bending = torch.maximum(smoothing, unit * (strength / problem.lengths**3).clamp_max(_STIFFEST))
    # Stretching must stay visible beside the smoothing.
    stretching = torch.maximum(unit * strength * _STRETCHING_SHARE / problem.lengths, smoothing / _STIFFEST)
    stretching = stretching * (is_deficient & problem.needs_stretching).unsqueeze(1)
    objective = [bending if kept > 0 else smoothing, stretching * (kept > 1)]
    return problem.with_penalties(torch.stack([*objective, bending, stretching], 2))

"""The Fréchet mean."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .._solvers.implicit import attach_root
from .._support.gradients import refuse_forward_mode
from .._support.ranks import Ranks
from .._support.reporting import ConvergenceWarning, some_of, warn
from .._support.tensors import ArrayLike, name_entry, scaled
from ..manifolds.adapters.adapter import warn_if_learnable
from ..manifolds.core.description import description
from ..manifolds.products.leaves import from_leaves
from ..splines.layout import layout_of
from .data.observations import Observations
from .data.placement import pose
from .solver.frechet import first_samples, solve_mean
from .terms.problem import Problem

_CHUNK = 1 << 22


def _attached(problem: Problem, mean: Tensor) -> Tensor:
    space = problem.space

    def residual(move: Tensor, weights: Tensor, y: Tensor) -> Tensor:
        tangent = space.tangent(mean, move)
        moved = space.retract(mean, tangent)[0]
        directions = space.attraction(moved[problem.index], y)[0]
        pull = scaled(1 / problem.local_sum(weights), problem.local_sum(scaled(weights, directions)))
        return space.tangent(mean, space.resultant(moved, pull)) + tangent - move

    return space.retract(mean, attach_root(residual, torch.zeros_like(mean), problem.weights, problem.y))[0]


@torch.compiler.disable
def frechet_mean(
    manifold: geoopt.Manifold, x: ArrayLike, weights: ArrayLike | None = None, *, process_group: Any = None
) -> Tensor:
    """The point with the least weighted sum of squared distances to the samples. Warns if it does not converge.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(..., N, *P)`.
        weights: `(..., N)`. A weight of 0 masks a sample, even a NaN one.
        process_group: If given, each rank holds its own samples, and all get the mean of all.

    Returns:
        `(..., *P)`, differentiable in `x` and `weights` within one process.

    >>> bt.frechet_mean(bt.Sphere(), torch.eye(3))
    tensor([0.5774, 0.5774, 0.5774])
    """
    ranks = Ranks(process_group)
    with ranks.failing_together():
        data = Observations(manifold, None, x, weights, name="x")
        ranks.check_constant(*data.differentiable)
    ranks.check_same(manifold=description(manifold), batch=data.batch, point_shape=data.point_shape)
    warn_if_learnable(manifold)

    means, flags = [data.y.new_zeros((0, *data.point_shape))], [torch.ones(0, dtype=torch.bool, device=data.device)]
    for chunk in data.chunks(_CHUNK, ranks):
        jets, converged = [], torch.ones(chunk.size, dtype=torch.bool, device=data.device)
        for problem in pose(data, chunk, layout_of(0), torch.zeros_like(chunk.index, dtype=torch.float64), None, ranks):
            refuse_forward_mode("frechet_mean", problem.weights, None if problem.space.is_flat else problem.y)
            with torch.no_grad():
                mean = solve_mean(problem)
            points = _attached(problem, mean.points) if problem.is_tracked else mean.points
            jets.append(problem.space.align(first_samples(problem, problem.y), points))
            converged &= mean.converged
        means.append(from_leaves(data.space, jets, data.point_shape)[0].to(data.y.dtype))
        flags.append(converged)

    failed = (~torch.cat(flags)).nonzero().squeeze(1)
    if len(failed):
        names = some_of([name_entry("mean", place, data.batch) for place in failed[:5].tolist()], len(failed))
        warn(f"frechet_mean did not converge ({names}). The samples may be too far apart.", ConvergenceWarning)
    return torch.cat(means).reshape(data.batch + data.point_shape)

"""The Fréchet mean."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .._solvers.implicit import attach_root
from .._support.arguments import ArrayLike, name_entry
from .._support.gradients import refuse_forward_mode
from .._support.ranks import Ranks
from .._support.reporting import ConvergenceWarning, some_of, warn
from .._support.tensors import scaled
from ..manifolds.adapters.adapter import warn_if_learnable
from ..manifolds.core.description import description
from ..manifolds.products.leaves import from_leaves
from ..splines.layout import layout_of
from .data.observations import Observations
from .solver.frechet import solve_mean
from .terms.build import build_problems
from .terms.problem import Problem

_CHUNK = 1 << 22  # coordinates


def _with_gradient(problem: Problem, mean: Tensor) -> Tensor:
    """Returns the mean as a differentiable function of the samples, by the condition that their logarithms cancel."""
    space, samples = problem.space, problem.samples

    def residual(move: Tensor, weights: Tensor, y: Tensor) -> Tensor:
        tangent = space.tangent(mean, move)
        moved = space.retract(mean, tangent)[0]
        directions = space.descent_and_dist2(moved[samples.index], y)[0]
        average = scaled(1 / samples.local_sum(weights), samples.local_sum(scaled(weights, directions)))
        return space.tangent(mean, space.descent_to_tangent(moved, average)) + tangent - move

    return space.retract(mean, attach_root(residual, torch.zeros_like(mean), samples.weights, problem.distance.y))[0]


@torch.compiler.disable
def frechet_mean(
    manifold: geoopt.Manifold, x: ArrayLike, weights: ArrayLike | None = None, *, process_group: Any = None
) -> Tensor:
    """Returns the point m that minimises Σᵢ weights[i] · dist(m, x[i])².

    If the iteration does not converge, as for samples that are too far apart, there is a `ConvergenceWarning`.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(..., N, *P)`.
        weights: The samples' weights `(..., N)`. A weight of 0 masks a sample, even a NaN one.
        process_group: If given, each rank holds its own samples, and all get the mean of all.

    Returns:
        The means `(..., *P)`. Within one process they can be differentiated once in `x` and `weights`.

    Raises:
        ValueError: If shapes disagree, a sample is not finite or is off the manifold, a weight is negative, or a mean
            has no sample with a positive weight.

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
        times = torch.zeros_like(chunk.index, dtype=torch.float64)
        for problem in build_problems(data, chunk, layout_of(0), times, None, ranks):
            y = problem.distance.y
            refuse_forward_mode("frechet_mean", chunk.weights, None if problem.space.is_flat else y)
            with torch.no_grad():
                mean = solve_mean(problem)
            points = _with_gradient(problem, mean.points) if problem.is_tracked else mean.points
            jets.append(problem.space.align(problem.samples.earliest(y), points))
            converged &= mean.converged
        means.append(from_leaves(data.space, jets, data.point_shape)[0].to(data.y.dtype))
        flags.append(converged)

    failed = (~torch.cat(flags)).nonzero().squeeze(1)
    if len(failed):
        names = some_of([name_entry("mean", place, data.batch) for place in failed[:5].tolist()], len(failed))
        warn(f"frechet_mean did not converge ({names}). The samples may be too far apart.", ConvergenceWarning)
    return torch.cat(means).reshape(data.batch + data.point_shape)

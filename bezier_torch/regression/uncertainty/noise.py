"""The size and the shape of the noise, from a fit's residuals, and the balls that hold it."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..._support.smooth import root
from ..._support.tensors import flatten_last
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ..data.axes import PerCurve
from ..terms.problem import Problem

_RUN = 24  # samples, over which the noise is taken to keep its directions


def clipping(squared: Tensor, scale: float, alignment: Tensor | float) -> tuple[Tensor, Tensor]:
    """The share of each residual that Huber's loss keeps, and the slope of what it keeps.

    A long one has no slope along itself. `alignment` is the share of the noise that lies that way: 1 / dimension if it
    is isotropic.
    """
    kept = scale / root(squared).clamp_min(scale)
    return kept, torch.where(kept < 1, kept * (1 - alignment), 1)


def huber_factors(
    problem: Problem, squared: Tensor, scale: float | None, alignment: Tensor | float
) -> tuple[Tensor, PerCurve]:
    """To first order Huber's loss is least squares with these factors on the residuals, and those on the weights."""
    if scale is None:
        return torch.ones_like(squared), torch.ones_like(problem.total_weights)
    clipped, slopes = clipping(squared, scale, alignment)
    slope = (problem.sum(problem.weights * slopes) / problem.total_weights).clamp_min(1e-100)
    return clipped / slope[problem.index], slope


def spread_moments(
    space: Geometry, problem: Problem, x: Tensor, residuals: Tensor, freedom: PerCurve
) -> tuple[PerCurve, PerCurve]:
    """The sums of the squares and the cubes of the noise's variances along its axes, where those add up to 1.

    Runs of neighbouring residuals are brought to one point. There the traces of the powers of their scatter matrix give
    unbiased estimates, by the Wishart distribution's moments, in any number of dimensions. `freedom` is the share of
    the samples that the fit has not used up.
    """
    counts, index = problem.bounds.diff(), problem.index
    runs = torch.where(counts > 0, (counts // _RUN).clamp_min(1), 0)
    run = (runs.cumsum(0) - runs)[index] + problem.places * runs[index] // counts[index]
    sizes = run.bincount()
    firsts = sizes.cumsum(0) - sizes
    centers = x[firsts + sizes // 2][run]
    moved, places = (
        maps.transport(space, x, centers, residuals),
        torch.arange(len(run), device=run.device) - firsts[run],
    )

    def in_runs(vectors: Tensor) -> Tensor:
        rows = flatten_last(vectors, space.ndim)
        longest = int(sizes.max()) if len(sizes) else 0
        return rows.new_zeros((len(sizes), longest, rows.shape[1])).index_put_((run, places), rows)

    rows, lowered = in_runs(moved), in_runs(space.lower(centers, moved))
    scatter = rows @ lowered.mT if rows.shape[1] < rows.shape[2] else lowered.mT @ rows
    t1, t2, t3 = (each.diagonal(0, 1, 2).sum(1) for each in (scatter, scatter @ scatter, scatter @ scatter @ scatter))
    m = sizes * freedom[index[firsts]]
    terms = [
        m * t2 - t1**2,
        (m + 1) * t1**2 - 2 * t2,
        m**2 * t3 - 3 * m * t1 * t2 + 2 * t1**3,
        (m**2 + 3 * m - 2) * t1**3 - 6 * (m + 2) * t1 * t2 + 16 * t3,
    ]
    totals = problem.ranks.sum(t1.new_zeros((problem.curves, 4)).index_add_(0, index[firsts], torch.stack(terms, 1)))
    # Where too little is known, all noise is taken to lie along one axis, which needs the largest ball.
    squares, cubes = (torch.where(totals[:, i + 1] > 0, totals[:, i] / totals[:, i + 1], 1) for i in (0, 2))
    squares = squares.clamp(1 / max(space.dimension(x.shape[1:]), 1), 1)
    return squares, cubes.clamp(squares**2, squares**1.5)


class Spread(NamedTuple):
    """Of a normal vector."""

    total: Tensor  # its mean squared length
    squares: Tensor  # as from `spread_moments`, like the cubes
    cubes: Tensor
    freedom: Tensor  # how many independent vectors the total was estimated from

    def squared_radius(self, level: float) -> Tensor:
        """The squared length is taken for a shifted χ² with the same three cumulants, and then for an F."""
        count, share = self.squares**3 / self.cubes**2, self.squares**2 / self.cubes
        degrees = (each.cpu().numpy() for each in (count, (self.freedom / self.squares).clamp_max(1e9)))
        quantile = torch.as_tensor(special.fdtri(*degrees, level), device=count.device)
        return torch.where(self.freedom > 0.01, self.total * (1 - share + share * quantile), math.inf)

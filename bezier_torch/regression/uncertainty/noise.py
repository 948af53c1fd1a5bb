"""Estimates the size and the shape of the noise from a fit's residuals, and finds the balls that hold it."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..._support.tensors import flatten_last
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ..data.axes import PerCurve
from ..data.samples import SampleSet
from ..terms.losses import Loss

_RUN = 24  # samples, over which the noise is taken to keep its directions


def linearised_loss(
    samples: SampleSet, squared: Tensor, loss: Loss, alignment: Tensor | float
) -> tuple[Tensor, PerCurve]:
    """Returns the factors on the residuals, and on each curve's weights, that turn a loss into least squares.

    That holds to first order about the fit. `alignment` is as for `Loss.clipping`.
    """
    if not loss.is_robust:
        return torch.ones_like(squared), torch.ones_like(samples.total_weights)
    clipped, slopes = loss.clipping(squared, alignment)
    slope = (samples.sum(samples.weights * slopes) / samples.total_weights).clamp_min(1e-100)
    return clipped / slope[samples.index], slope


def spread_moments(
    space: Geometry, samples: SampleSet, x: Tensor, residuals: Tensor, freedom: PerCurve
) -> tuple[PerCurve, PerCurve]:
    """Returns the sums of the squares and of the cubes of the noise's principal variances, scaled to add up to 1.

    Runs of neighbouring residuals are brought to one point. There the traces of the powers of their scatter matrix give
    unbiased estimates, by the Wishart distribution's moments, in any number of dimensions. `freedom` is the share of
    the samples that the fit has not used up.
    """
    counts, index = samples.counts, samples.index
    runs = torch.where(counts > 0, (counts // _RUN).clamp_min(1), 0)
    run = (runs.cumsum(0) - runs)[index] + samples.places * runs[index] // counts[index]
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
    totals = samples.ranks.sum(t1.new_zeros((samples.curves, 4)).index_add_(0, index[firsts], torch.stack(terms, 1)))
    # Where too little is known, all noise is taken to lie along one axis, which needs the largest ball.
    squares, cubes = (torch.where(totals[:, i + 1] > 0, totals[:, i] / totals[:, i + 1], 1) for i in (0, 2))
    squares = squares.clamp(1 / max(space.dimension(x.shape[1:]), 1), 1)
    return squares, cubes.clamp(squares**2, squares**1.5)


class Spread(NamedTuple):
    """The size and the shape of the distribution of a normal vector."""

    total: Tensor  # its mean squared length
    squares: Tensor  # the first result of `spread_moments`
    cubes: Tensor  # and the second
    freedom: Tensor  # how many independent vectors the total was estimated from

    def squared_radius(self, level: float) -> Tensor:
        """Returns the squared radius of the ball that holds the vector with this probability.

        The squared length is approximated by a shifted χ² with the same three cumulants. An F distribution then allows
        for the error in the estimate of its mean.
        """
        count, share = self.squares**3 / self.cubes**2, self.squares**2 / self.cubes
        degrees = (each.cpu().numpy() for each in (count, (self.freedom / self.squares).clamp_max(1e9)))
        quantile = torch.as_tensor(special.fdtri(*degrees, level), device=count.device)
        return torch.where(self.freedom > 0.01, self.total * (1 - share + share * quantile), math.inf)

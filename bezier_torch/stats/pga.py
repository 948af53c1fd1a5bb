"""Finds the principal modes of points on a manifold, by principal geodesic analysis (PGA)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from .._ops.eigen import symmetric_eigen
from .._support.arguments import ArrayLike, as_real, check_count
from .._support.masks import present, split_mask
from .._support.pickling import Versioned
from .._support.ranks import Ranks
from .._support.tensors import flatten_last, scaled, split_shape
from ..manifolds.adapters.adapter import checks_of, geometry_of
from ..manifolds.core.geometry import Geometry
from ..regression.mean import frechet_mean
from .tangent_space import TangentSpace

# The first two are shares of the largest sum of squares.
_LEAST_SHARE = 1e-14  # Below this, a mode counts as absent.
_INACCURATE_SHARE = 1e-9  # Below this, LAPACK finds a mode only roughly.
_ROUNDING = 1e-28  # This is the squared rounding error of a logarithm, as a share of its point's `magnitude`.


@dataclass(frozen=True, eq=False, repr=False)
class PGAResult(Versioned):
    """Holds the principal modes of variation about a mean, as `pga` returns them.

    Attributes:
        manifold: The manifold on which the data lie.
        mean: Their Fréchet mean, `(..., *P)`.
        modes: Orthonormal tangent vectors at the mean, `(..., components, *P)`.
        variances: The mean squared score of each mode, `(..., components)`, from the largest down.
        scores: The data's logarithms at the mean in the basis of the modes, `(..., N, components)`.
        total_variance: The mean squared length of those logarithms, `(...)`.
    """

    manifold: geoopt.Manifold
    mean: Tensor
    modes: Tensor
    variances: Tensor
    scores: Tensor
    total_variance: Tensor

    def __repr__(self) -> str:
        return f"PGAResult({self.manifold!r}, samples={self.scores.shape[-2]}, components={self.scores.shape[-1]})"

    def transform(self, x: ArrayLike) -> Tensor:
        """Returns the scores of points, which are the inner products of their logarithms with the modes.

        Args:
            x: Points `(..., *P)`. For a batch of analyses they are `(..., N, *P)`, with that batch in front.

        Returns:
            The scores `(..., components)`, in the dtype of `x`.

        Raises:
            ValueError: If the points have another shape than the mean, are not finite, or are off the manifold.
        """
        space = geometry_of(self.manifold)
        points = as_real(x, "x").to(self.mean.device)
        if points.ndim < space.ndim or split_shape(points, space.ndim)[1] != split_shape(self.mean, space.ndim)[1]:
            raise ValueError(f"x has the shape {tuple(points.shape)}, but the mean has {tuple(self.mean.shape)}.")
        mean = space.project(self.mean.double()).unsqueeze(-space.ndim - 1)
        is_batched = mean.ndim > space.ndim + 1
        logs = space.log(mean if is_batched else mean[0], checks_of(self.manifold).accept(points, "x"))
        lowered = flatten_last(space.lower(mean, self.modes.double()), space.ndim)
        return (flatten_last(logs, space.ndim) @ lowered.mT).to(points.dtype)

    def inverse_transform(self, scores: ArrayLike) -> Tensor:
        """Returns the points that have the given scores, by following the modes from the mean.

        Args:
            scores: The scores `(..., m)` on the first m modes. For a batch of analyses they are `(..., N, m)`.

        Returns:
            The points `(..., *P)`, in the dtype of the mean.

        Raises:
            ValueError: If `scores` is a single number, or has more columns than there are modes.
        """
        space = geometry_of(self.manifold)
        given = as_real(scores, "scores").to(self.mean.device, torch.float64)
        batch, shape = split_shape(self.mean, space.ndim)
        if given.ndim == 0 or given.shape[-1] > self.scores.shape[-1]:
            raise ValueError(f"scores has the shape {tuple(given.shape)}, but there are {self.scores.shape[-1]} modes.")
        vectors = given @ flatten_last(self.modes.double(), space.ndim)[..., : given.shape[-1], :]
        mean = space.project(self.mean.double())
        mean = mean.unsqueeze(len(batch)) if batch else mean
        return space.exp(mean, vectors.reshape(vectors.shape[:-1] + shape)).to(self.mean.dtype)


def _compressed(rows: Tensor) -> Tensor:
    """Returns linear combinations of the rows that have the same second moments, and do not outnumber the columns."""
    return torch.linalg.qr(rows, mode="r").R if rows.shape[-2] > rows.shape[-1] else rows


def _modes_in_mixed_units(tangents: TangentSpace, rows: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """Returns what `_modes` does, for data in which some coordinates would drown in the rounding errors of others.

    With the largest coordinates first, a triangular factor has a row on the scale of each, and Jacobi's method keeps
    such scales apart. A mode then counts if it is visible in any coordinate.
    """
    sizes = tangents.pool_by_unit(rows.square().sum(-2, keepdim=True))
    order = sizes.argsort(dim=-1, descending=True, stable=True)
    rows = rows * (sizes > floors)
    triangle = torch.linalg.qr(rows.take_along_dim(order, -1), mode="r").R
    triangle = triangle.take_along_dim(order.argsort(-1), -1)
    values, vectors = symmetric_eigen(tangents.inner_products(triangle, triangle))
    axes = vectors.mT @ triangle
    is_real = (tangents.pool_by_unit(axes.square()) > _LEAST_SHARE * sizes + floors).any(-1) & (values > 0)
    values, order = (values * is_real).sort(-1, descending=True)
    return values, axes.take_along_dim(order.unsqueeze(-1), -2)


def _modes(tangents: TangentSpace, rows: Tensor, count: int, most: int) -> tuple[Tensor, Tensor]:
    """Returns the rows' sum of squares along each mode, from the largest down, and the modes scaled by its root.

    The sum is 0 for a mode that is only rounding error. The rows stand for `count` samples, and the caller needs at
    most `most` modes.
    """
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(tangents.inner_products(rows, rows)))
    floor = _ROUNDING * count * tangents.magnitude()
    if tangents.has_units and (values[..., :most] < _INACCURATE_SHARE * values[..., :1] + floor).any():
        sizes = tangents.pool_by_unit(rows.square().sum(-2, keepdim=True))
        floors = _ROUNDING * count * tangents.coordinate_magnitudes()
        is_small = sizes < _INACCURATE_SHARE**0.5 * sizes.amax(-1, keepdim=True) + floor[..., None]
        if (is_small & (sizes > floors)).any():
            return _modes_in_mixed_units(tangents, rows, floors)
    is_real = values > _LEAST_SHARE * values[..., :1] + floor
    return values * is_real, vectors[..., :most].mT @ rows


class PrincipalModes(NamedTuple):
    """Holds the fields of `PGAResult` that have the same names, in float64."""

    modes: Tensor
    variances: Tensor
    scores: Tensor
    total_variance: Tensor


def principal_modes(
    space: Geometry, mean: Tensor, points: Tensor, components: int | None, ranks: Ranks
) -> PrincipalModes:
    """Returns the principal modes of all ranks' points `(..., N, *P)` about a mean, and this rank's scores."""
    tangents = TangentSpace(space, mean)
    logs = tangents.logs(points)
    count = int(ranks.sum(torch.tensor(logs.shape[-2], device=logs.device)))
    limit = min(count, space.dimension(tangents.shape))
    if components is not None and check_count(components, "components") > limit:
        raise ValueError(f"components is {components}, but {count} samples of this manifold have at most {limit}.")

    rows = _compressed(ranks.concatenate(_compressed(logs)))
    most = min(limit, count - 1) if components is None else components
    values, axes = _modes(tangents, rows, count, most)
    if components is None:
        components = min(most, int(values.count_nonzero(-1).max()) if values.numel() else 0)

    axes = scaled(torch.where(values > 0, values.rsqrt(), 0)[..., :components], axes[..., :components, :])
    modes = flatten_last(tangents.vectors(axes), space.ndim)
    # The sign of a mode is arbitrary, so it is fixed by making the largest coordinate positive.
    signs = modes.gather(-1, modes.abs().argmax(-1, keepdim=True)).sign()
    return PrincipalModes(
        modes=(signs * modes).reshape(modes.shape[:-1] + tangents.shape),
        variances=values[..., :components] / count,
        scores=tangents.inner_products(logs, signs * axes),
        total_variance=values.sum(-1) / count,
    )


def pga_about(manifold: geoopt.Manifold, mean: Tensor, x: Tensor, components: int | None, ranks: Ranks) -> PGAResult:
    """Runs the analysis about a mean that is already known, and returns it in the dtype of the points."""
    space = geometry_of(manifold)
    with torch.no_grad():
        results = principal_modes(space, space.project(mean.double()), x, components, ranks)
    return PGAResult(manifold, mean.detach(), *(result.to(x.dtype) for result in results))


@torch.compiler.disable
def pga(manifold: geoopt.Manifold, x: ArrayLike, components: int | None = None) -> PGAResult:
    """Finds the directions in which points vary most about their Fréchet mean μ, in the manifold's metric.

    This is principal component analysis in the tangent space at μ. The k-th mode is the unit vector v there, orthogonal
    to the modes before it, that maximises the variance

        (1 / N) Σᵢ ⟨v, logmap(μ, x[i])⟩²

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(..., N, *P)`. Without a batch, those that NumPy masks are left out, and get the scores NaN.
        components: How many modes to keep. By default these are all along which the data vary. Any further modes that
            are asked for are zero.

    Returns:
        The mean, the modes, their variances and the samples' scores, without a gradient.

    Raises:
        ValueError: If `x` has the wrong shape, is not finite or is off the manifold, or if `components` is below 1 or
            exceeds N or the manifold's dimension.
        TypeError: If `manifold` is no manifold, `x` holds no real numbers, or `components` is not an integer.

    >>> x = torch.tensor([[2.0, 0.0], [-2.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    >>> bt.pga(bt.Euclidean(), x).variances
    tensor([2.0000, 0.5000])
    """
    ndim = geometry_of(manifold).ndim
    points = as_real(present(x, ndim), "x").detach()
    _, mask = split_mask(x, ndim)
    result = pga_about(manifold, frechet_mean(manifold, points), points, components, Ranks())
    if mask is None:
        return result
    scores = result.scores.new_full((len(mask), result.scores.shape[1]), torch.nan)
    scores[torch.from_numpy(~mask)] = result.scores
    return replace(result, scores=scores)

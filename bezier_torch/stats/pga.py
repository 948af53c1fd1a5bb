"""Principal geodesic analysis."""

from dataclasses import dataclass, replace

import geoopt
import torch
from torch import Tensor

from .._support.masks import present, split_mask
from .._support.ranks import Ranks
from .._support.tensors import ArrayLike, as_real, check_count, flatten_last, split_shape
from ..manifolds.adapter import checks_of, geometry_of
from ..manifolds.geometry import Geometry
from ..regression.mean import frechet_mean
from .tangent_space import TangentSpace


@dataclass(frozen=True, eq=False, repr=False)
class PGAResult:
    """The principal modes of variation about a mean.

    Attributes:
        manifold: Where the data lie.
        mean: Their Fréchet mean, `(..., *P)`.
        modes: Orthonormal tangent vectors at the mean, `(..., components, *P)`.
        variances: The mean squared score of each mode, `(..., components)`, from the largest down.
        scores: The data's logarithms in the basis of the modes, `(..., N, components)`.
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
        """The scores `(..., components)` of points `(..., *P)`."""
        space, points = geometry_of(self.manifold), as_real(x, "x").to(self.mean.device)
        if points.ndim < space.ndim or split_shape(points, space.ndim)[1] != split_shape(self.mean, space.ndim)[1]:
            raise ValueError(f"x has the shape {tuple(points.shape)}, but the mean has {tuple(self.mean.shape)}.")
        mean = space.project(self.mean.double()).unsqueeze(-space.ndim - 1)
        logs = space.log(mean if mean.ndim > space.ndim + 1 else mean[0], checks_of(self.manifold).accept(points, "x"))
        lowered = flatten_last(space.lower(mean, self.modes.double()), space.ndim)
        return (flatten_last(logs, space.ndim) @ lowered.mT).to(points.dtype)

    def inverse_transform(self, scores: ArrayLike) -> Tensor:
        """The points `(..., *P)` with scores `(..., m)` on the first m modes."""
        space, given = geometry_of(self.manifold), as_real(scores, "scores").to(self.mean.device, torch.float64)
        batch, shape = split_shape(self.mean, space.ndim)
        if given.ndim == 0 or given.shape[-1] > self.scores.shape[-1]:
            raise ValueError(f"scores has the shape {tuple(given.shape)}, but there are {self.scores.shape[-1]} modes.")
        vectors = given @ flatten_last(self.modes.double(), space.ndim)[..., : given.shape[-1], :]
        mean = space.project(self.mean.double())
        mean = mean.unsqueeze(len(batch)) if batch else mean
        return space.exp(mean, vectors.reshape(vectors.shape[:-1] + shape)).to(self.mean.dtype)


def _condensed(rows: Tensor) -> Tensor:
    """Combinations of the rows that have the same second moments, and do not outnumber their coordinates."""
    return torch.linalg.qr(rows, mode="r").R if rows.shape[-2] > rows.shape[-1] else rows


def principal_modes(
    space: Geometry, mean: Tensor, points: Tensor, components: int | None, ranks: Ranks
) -> tuple[Tensor, ...]:
    """Modes, variances, scores and total variance of points (..., N, *P) about a mean, in float64."""
    tangents = TangentSpace(space, mean)
    logs = tangents.logs(points)
    count = int(ranks.sum(torch.tensor(logs.shape[-2], device=logs.device)))
    limit = min(count, space.dimension(tangents.shape))
    if components is not None and check_count(components, "components") > limit:
        raise ValueError(f"components is {components}, but {count} samples of this manifold have at most {limit}.")

    rows = _condensed(ranks.concatenate(_condensed(logs)))
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(tangents.products(rows, rows)))
    is_real = values > 1e-14 * values[..., :1] + 1e-28 * count
    if components is None:
        components = min(limit, count - 1, int(is_real.sum(-1).max()) if is_real.numel() else 0)
    factors = torch.where(is_real, values.clamp_min(1e-300).rsqrt(), 0)
    axes = (vectors * factors.unsqueeze(-2))[..., :components].mT @ rows
    modes = flatten_last(tangents.vectors(axes), space.ndim)
    signs = modes.gather(-1, modes.abs().argmax(-1, keepdim=True)).sign()
    variances = (values * is_real)[..., :components] / count
    scores = tangents.products(logs, signs * axes)
    return (signs * modes).reshape(modes.shape[:-1] + tangents.shape), variances, scores, values.sum(-1) / count


def pga_about(manifold: geoopt.Manifold, mean: Tensor, x: Tensor, components: int | None, ranks: Ranks) -> PGAResult:
    space = geometry_of(manifold)
    with torch.no_grad():
        results = principal_modes(space, space.project(mean.double()), x, components, ranks)
    return PGAResult(manifold, mean.detach(), *(result.to(x.dtype) for result in results))


@torch.compiler.disable
def pga(manifold: geoopt.Manifold, x: ArrayLike, components: int | None = None) -> PGAResult:
    """Principal components of the logarithms at the Fréchet mean, in the manifold's metric. It has no gradient.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(..., N, *P)`. Without a batch, masked ones are left out and get the scores NaN.
        components: How many modes to keep. By default, all along which the data vary; further ones are zero.

    >>> x = torch.tensor([[2.0, 0.0], [-2.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    >>> bt.pga(bt.Euclidean(), x).variances
    tensor([2.0000, 0.5000])
    """
    ndim = geometry_of(manifold).ndim
    points, mask = as_real(present(x, ndim), "x").detach(), split_mask(x, ndim)[1]
    result = pga_about(manifold, frechet_mean(manifold, points), points, components, Ranks())
    if mask is None:
        return result
    scores = result.scores.new_full((len(mask), result.scores.shape[1]), torch.nan)
    scores[torch.from_numpy(~mask)] = result.scores
    return replace(result, scores=scores)

"""Tests whether two groups of points differ."""

from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_real, check_count
from ..._support.masks import present
from ..._support.pickling import Versioned
from ..._support.ranks import Ranks
from ..._support.tensors import flatten_last
from ...manifolds.adapters.adapter import checks_of, geometry_of
from ...manifolds.spaces.euclidean import Euclidean
from ...regression.mean import frechet_mean
from ..pga import principal_modes
from .resampling import Resampling

_SINGULAR = 1e-15  # A correlation matrix is singular if its least eigenvalue is below this share of its largest.


@dataclass(frozen=True, eq=False)
class TwoSampleResult(Versioned):
    """Holds the outcome of `two_sample_test`.

    Attributes:
        statistic: The value of the statistic for the groups as they were given.
        pvalue: (1 + the number of permutations with a value at least as large) / (1 + permutations).
        components: How many principal modes were tested, or None if the points themselves were.
    """

    statistic: Tensor
    pvalue: Tensor
    components: int | None


def _mahalanobis(vectors: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the squared Mahalanobis lengths of vectors `(splits, 1, D)`, and the covariances' log-determinants.

    Each coordinate is first taken in its own unit, so that a small one does not make the covariance look singular.
    """
    scales = (covariances.diagonal(0, 1, 2).unsqueeze(1) + _SINGULAR**0.5 * vectors.square()).sqrt().clamp_min(1e-150)
    variances, axes = torch.linalg.eigh(covariances / scales / scales.mT)
    square = ((vectors / scales @ axes).squeeze(1).square() / variances).sum(1)
    is_regular = variances[:, 0] > _SINGULAR * variances[:, -1]
    log_determinant = variances.clamp_min(1e-300).log().sum(1) + 2 * scales.log().sum((1, 2))
    return torch.where(is_regular, square, torch.inf), log_determinant


def _intrinsic_statistic(manifold: geoopt.Manifold, x: Tensor, y: Tensor, statistic: str) -> Tensor:
    """Returns Hotelling's or Bhattacharyya's statistic of groups `(splits, N, *P)`, or infinity if it is singular."""
    space = geometry_of(manifold)
    means = [frechet_mean(manifold, group).unsqueeze(1) for group in (x, y)]
    squares, log_determinants = [], []
    for group, mean, other in zip((x, y), means, reversed(means)):
        logs = flatten_last(space.log(mean, torch.cat([other, group], 1)), space.ndim)
        coordinates = logs @ flatten_last(space.lower(mean, space.basis(mean[:, 0])), space.ndim).mT
        difference, deviations = coordinates[:, :1], coordinates[:, 1:]
        square, log_determinant = _mahalanobis(difference, deviations.mT @ deviations / group.shape[1])
        squares.append(square)
        log_determinants.append(log_determinant)
    hotelling = (squares[0] + squares[1]) / 2
    if statistic == "hotelling":
        return hotelling
    half_gap = (log_determinants[0] - log_determinants[1]) / 2
    return hotelling / 8 + (torch.logaddexp(half_gap, -half_gap) - hotelling.new_tensor(2.0).log()) / 2


def _welch_statistic(x: Tensor, y: Tensor) -> Tensor:
    """Returns Welch's statistic of groups of scores `(draws, N, components)`, or infinity if it is singular."""
    deviations = [group - group.mean(1, keepdim=True) for group in (x, y)]
    first, second = (each.mT @ each / (each.shape[1] * (each.shape[1] - 1)) for each in deviations)
    return _mahalanobis((x.mean(1) - y.mean(1)).unsqueeze(1), first + second)[0]


def _common_mean(x: Tensor, y: Tensor) -> Tensor:
    """Estimates the mean under the null hypothesis, by weighting each group's mean with its precision.

    Flipping the residuals about the groups' own means instead would reject too often.
    """
    first, second = (group.var(0).sum() / len(group) for group in (x, y))
    return torch.lerp(x.mean(0), y.mean(0), first / (first + second))


@torch.compiler.disable
@torch.no_grad()
def two_sample_test(
    manifold: geoopt.Manifold,
    x: ArrayLike,
    y: ArrayLike,
    statistic: str = "hotelling",
    permutations: int = 999,
    components: int | None = None,
    generator: torch.Generator | None = None,
    *,
    progress: bool | None = None,
) -> TwoSampleResult:
    """Tests whether two groups of points come from one distribution or, with `"welch"`, have one mean.

    Let u be the logarithm of y's Fréchet mean at that of x, and A the mean outer product of the logarithms of x there.
    Let v and B be the same with x and y swapped. The statistics are

        hotelling     = (uᵀ A⁻¹ u + vᵀ B⁻¹ v) / 2
        bhattacharyya = hotelling / 8 + log((det A + det B) / (2 √(det A · det B))) / 2
        welch         = dᵀ (Sx / N + Sy / M)⁻¹ d

    For `"welch"`, all points are taken to the tangent space at their pooled mean. There d is the difference of the
    groups' means, and Sx and Sy are their unbiased covariances.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: One group, `(N, *P)`. Samples that NumPy masks are left out.
        y: The other group, `(M, *P)`.
        statistic: `"hotelling"` looks at the means, and `"bhattacharyya"` at the spreads as well. Both permute the
            labels, so either may reject for unequal spreads alone. `"welch"` tests the means whatever the spreads, by
            flipping the signs of the samples' residuals.
        permutations: How many random splits, or sets of signs, to compare with.
        components: If given, the scores on this many principal modes of the pooled data are tested in place of the
            points. Where the manifold's dimension reaches a group's size, the default is half the smaller group's size.
            Which modes lead, and so the result, depends on the units of the coordinates.
        generator: The source of the random splits or signs.
        progress: Whether to show a progress bar. By default one appears on a terminal if the test takes long.

    Returns:
        The statistic and its p-value, without a gradient.

    Raises:
        ValueError: If `statistic` is unknown, a group has the wrong shape or fewer than two samples, a sample is not
            finite or is off the manifold, `permutations` is negative, `components` is not between 1 and the dimension
            or reaches the smaller group's size, or a group's covariance is singular.
        TypeError: If `manifold` is no manifold, a group holds no real numbers, or a count is not an integer.

    >>> x = torch.randn(20, 2)
    >>> bt.two_sample_test(bt.Euclidean(), x, x + 10, permutations=99).pvalue
    tensor(0.0100)
    """
    if statistic not in ("hotelling", "bhattacharyya", "welch"):
        raise ValueError(f"statistic must be 'hotelling', 'bhattacharyya' or 'welch', not {statistic!r}.")
    resampling = Resampling(permutations, generator, progress)
    space, checks = geometry_of(manifold), checks_of(manifold)
    first, second = as_real(present(x, space.ndim), "x"), as_real(present(y, space.ndim), "y")
    for name, group in (("x", first), ("y", second)):
        checks.shape(group, name, "N")
        if group.ndim != space.ndim + 1 or len(group) < 2 or group.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"{name} has the shape {tuple(group.shape)}, but each group needs (N, *point) with N >= 2."
            )
    pooled = torch.cat([checks.accept(first, "x"), checks.accept(second.to(first.device), "y")])
    count, smaller = len(first), min(len(first), len(second))
    if components is not None and check_count(components, "components") >= smaller:
        raise ValueError(f"components is {components}, but must be below the smaller group's size, {smaller}.")
    dimension = space.dimension(pooled.shape[1:])
    is_reduced = components is not None or dimension >= smaller
    modes = principal_modes(space, frechet_mean(manifold, pooled), pooled, components, Ranks())
    is_singular = len(modes.variances) < dimension
    if is_reduced or statistic == "welch":
        # The scores are standardised, so that not even Welch's common mean depends on the data's units.
        scores = modes.scores / modes.variances.sqrt().clamp_min(1e-150)
        is_singular = len(modes.variances) == 0
        if is_reduced:
            scores = scores[:, : components or smaller // 2]
            components = scores.shape[1]
        manifold, pooled = Euclidean(), scores

    def of_splits(splits: Tensor) -> Tensor:
        groups = splits[:, :count], splits[:, count:]
        return _welch_statistic(*groups) if statistic == "welch" else _intrinsic_statistic(manifold, *groups, statistic)

    def rearranged(draws: int) -> Tensor:
        if statistic != "welch":
            return of_splits(pooled[resampling.permutations(draws, len(pooled))])
        residuals = pooled - _common_mean(pooled[:count], pooled[count:])
        return of_splits(resampling.signs(draws, len(pooled)).to(pooled).unsqueeze(2) * residuals)

    if is_singular or not (observed := of_splits(pooled[None])[0]).isfinite():
        raise ValueError(
            "A group does not vary in every direction, so its covariance is singular. Pass fewer components."
        )
    pvalue = resampling.pvalues(observed, rearranged, pooled.numel() + pooled[0].numel() ** 2)
    return TwoSampleResult(statistic=observed.to(first.dtype), pvalue=pvalue.to(first.dtype), components=components)

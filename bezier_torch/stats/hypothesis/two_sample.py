"""Tests of whether two groups differ."""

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

_SINGULAR = 1e-15  # the ratio of a correlation matrix's least eigenvalue to its largest


@dataclass(frozen=True, eq=False)
class TwoSampleResult(Versioned):
    """What `two_sample_test` returns.

    Attributes:
        statistic: Its value for the groups as given.
        pvalue: (1 + the number of permutations with a value at least as large) / (1 + permutations).
        components: How many principal modes were tested, or None if the points themselves were.
    """

    statistic: Tensor
    pvalue: Tensor
    components: int | None


def _squared_length(vectors: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Returns Mahalanobis' squared length of vectors (splits, 1, D), and the logarithm of the determinant.

    Each coordinate is first taken in its own unit, so that a small one does not make the covariance look singular.
    """
    scales = (covariances.diagonal(0, 1, 2).unsqueeze(1) + _SINGULAR**0.5 * vectors.square()).sqrt().clamp_min(1e-150)
    variances, axes = torch.linalg.eigh(covariances / scales / scales.mT)
    square = ((vectors / scales @ axes).squeeze(1).square() / variances).sum(1)
    is_regular = variances[:, 0] > _SINGULAR * variances[:, -1]
    log_volume = variances.clamp_min(1e-300).log().sum(1) + 2 * scales.log().sum((1, 2))
    return torch.where(is_regular, square, torch.inf), log_volume


def _statistics(manifold: geoopt.Manifold, x: Tensor, y: Tensor, statistic: str) -> Tensor:
    """For groups (splits, N, *P). A singular covariance gives infinity."""
    space, means = geometry_of(manifold), [frechet_mean(manifold, group).unsqueeze(1) for group in (x, y)]
    squares, log_volumes = [], []
    for group, mean, other in zip((x, y), means, reversed(means)):
        logs = flatten_last(space.log(mean, torch.cat([other, group], 1)), space.ndim)
        coordinates = logs @ flatten_last(space.lower(mean, space.basis(mean[:, 0])), space.ndim).mT
        square, log_volume = _squared_length(
            coordinates[:, :1], coordinates[:, 1:].mT @ coordinates[:, 1:] / group.shape[1]
        )
        squares.append(square)
        log_volumes.append(log_volume)
    hotelling = (squares[0] + squares[1]) / 2
    if statistic == "hotelling":
        return hotelling
    half_gap = (log_volumes[0] - log_volumes[1]) / 2
    return hotelling / 8 + (torch.logaddexp(half_gap, -half_gap) - hotelling.new_tensor(2.0).log()) / 2


def _welch(x: Tensor, y: Tensor) -> Tensor:
    """For groups of scores (draws, N, components). A singular covariance gives infinity."""
    deviations = [group - group.mean(1, keepdim=True) for group in (x, y)]
    first, second = (each.mT @ each / (each.shape[1] * (each.shape[1] - 1)) for each in deviations)
    return _squared_length((x.mean(1) - y.mean(1)).unsqueeze(1), first + second)[0]


def _common_mean(x: Tensor, y: Tensor) -> Tensor:
    """The best guess if the means are equal. Residuals about the groups' own means reject too often."""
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

    The result has no gradient.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: One group, `(N, *P)`.
        y: The other, `(M, *P)`.
        statistic: `"hotelling"` looks at the means, and `"bhattacharyya"` at the spreads as well. Both permute the
            labels, so either may reject for unequal spreads alone. `"welch"` tests the means whatever the spreads,
            by flipping the signs of the samples' residuals.
        permutations: How many random splits, or sets of signs, to compare with.
        components: Tests the scores on this many principal modes of the pooled data. Where the manifold's
            dimension reaches a group's size, the default is half the smaller group's size.
        generator: The source of the splits.
        progress: Whether to show a progress bar.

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
    _, variances, scores, _ = principal_modes(space, frechet_mean(manifold, pooled), pooled, components, Ranks())
    is_singular = len(variances) < dimension
    if is_reduced or statistic == "welch":
        # In units of their own spread, so that not even Welch's common mean depends on those of the data.
        scores, is_singular = scores / variances.sqrt().clamp_min(1e-150), len(variances) == 0
        manifold, pooled = Euclidean(), scores[:, : components or smaller // 2] if is_reduced else scores
        components = pooled.shape[1] if is_reduced else None

    def of_splits(splits: Tensor) -> Tensor:
        groups = splits[:, :count], splits[:, count:]
        return _welch(*groups) if statistic == "welch" else _statistics(manifold, *groups, statistic)

    def rearranged(draws: int) -> Tensor:
        if statistic != "welch":
            return of_splits(pooled[resampling.orders(draws, len(pooled))])
        residuals = pooled - _common_mean(pooled[:count], pooled[count:])
        return of_splits(resampling.signs(draws, len(pooled)).to(pooled).unsqueeze(2) * residuals)

    if is_singular or not (observed := of_splits(pooled[None])[0]).isfinite():
        raise ValueError(
            "A group does not vary in every direction, so its covariance is singular. Pass fewer components."
        )
    pvalue = resampling.pvalues(observed, rearranged, pooled.numel() + pooled[0].numel() ** 2)
    return TwoSampleResult(observed.to(first.dtype), pvalue.to(first.dtype), components)

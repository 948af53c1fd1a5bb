"""Permutation tests of whether two groups differ."""

from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from .._support.masks import present
from .._support.ranks import Ranks
from .._support.reporting import progress_bar, warn_of_no_effect
from .._support.tensors import ArrayLike, as_real, check_count, flatten_last
from ..manifolds.adapter import checks_of, geometry_of
from ..manifolds.euclidean import Euclidean
from ..regression.mean import frechet_mean
from .pga import principal_modes

_BUDGET = 1 << 20  # coordinates in one batch of permutations


@dataclass(frozen=True, eq=False)
class TwoSampleResult:
    """What `two_sample_test` returns.

    Attributes:
        statistic: Its value for the groups as given.
        pvalue: (1 + the number of permutations with a value at least as large) / (1 + permutations).
        components: How many principal modes were tested, or None if the points themselves were.
    """

    statistic: Tensor
    pvalue: Tensor
    components: int | None


def _statistics(manifold: geoopt.Manifold, x: Tensor, y: Tensor, statistic: str) -> Tensor:
    """For groups (splits, N, *P). A singular covariance gives infinity."""
    space, means = geometry_of(manifold), [frechet_mean(manifold, group).unsqueeze(1) for group in (x, y)]
    squares, log_volumes = [], []
    for group, mean, other in zip((x, y), means, reversed(means)):
        logs = flatten_last(space.log(mean, torch.cat([other, group], 1)), space.ndim)
        coordinates = logs @ flatten_last(space.lower(mean, space.basis(mean[:, 0])), space.ndim).mT
        variances, axes = torch.linalg.eigh(coordinates[:, 1:].mT @ coordinates[:, 1:] / group.shape[1])
        square = ((coordinates[:, :1] @ axes).squeeze(1).square() / variances).sum(1)
        squares.append(torch.where(variances[:, 0] > 1e-15 * variances[:, -1], square, torch.inf))
        log_volumes.append(variances.clamp_min(1e-300).log().sum(1))
    hotelling = (squares[0] + squares[1]) / 2
    if statistic == "hotelling":
        return hotelling
    half_gap = (log_volumes[0] - log_volumes[1]) / 2
    return hotelling / 8 + (torch.logaddexp(half_gap, -half_gap) - hotelling.new_tensor(2.0).log()) / 2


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
    """Tests whether two groups of points come from one distribution, by permuting their labels.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: One group, `(N, *P)`.
        y: The other, `(M, *P)`.
        statistic: `"hotelling"` compares the means, and `"bhattacharyya"` the spreads as well.
        permutations: How many random splits to compare with.
        components: Tests the scores on this many principal modes of the pooled data. Where the manifold's
            dimension reaches a group's size, the default is half the smaller group's size.
        generator: The source of the splits.
        progress: Whether to show a progress bar.

    >>> x = torch.randn(20, 2)
    >>> bt.two_sample_test(bt.Euclidean(), x, x + 10, permutations=99).pvalue
    tensor(0.0100)
    """
    if statistic not in ("hotelling", "bhattacharyya"):
        raise ValueError(f"statistic must be 'hotelling' or 'bhattacharyya', not {statistic!r}.")
    check_count(permutations, "permutations", 0)
    if generator is not None and permutations == 0:
        warn_of_no_effect("generator", "there are no permutations")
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
    if components is not None or space.dimension(pooled.shape[1:]) >= smaller:
        scores = principal_modes(space, frechet_mean(manifold, pooled), pooled, components, Ranks())[2]
        manifold, pooled = Euclidean(), scores[:, : components or smaller // 2]
        components = pooled.shape[1]

    observed = (
        _statistics(manifold, pooled[None, :count], pooled[None, count:], statistic)[0] if pooled.numel() else None
    )
    if observed is None or not observed.isfinite():
        raise ValueError(
            "A group does not vary in every direction, so its covariance is singular. Pass fewer components."
        )
    exceeding, size = 0, max(_BUDGET // (pooled.numel() + pooled[0].numel() ** 2), 1)
    with progress_bar(permutations, "permutations", progress) as bar:
        for start in range(0, permutations, size):
            device = "cpu" if generator is None else generator.device
            draws = range(min(size, permutations - start))
            shuffled = pooled[
                torch.stack([torch.randperm(len(pooled), generator=generator, device=device) for _ in draws])
            ]
            values = _statistics(manifold, shuffled[:, :count], shuffled[:, count:], statistic)
            exceeding += int((~(values < observed * (1 - 1e-9))).sum())  # Ties count, whatever their rounding.
            bar.update(len(draws))
    pvalue = observed.new_tensor((1 + exceeding) / (1 + permutations))
    return TwoSampleResult(observed.to(first.dtype), pvalue.to(first.dtype), components)

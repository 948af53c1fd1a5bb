"""Compares the degrees of splines by their error on held-out samples."""

import warnings
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, check_count, first_true
from .._support.ranks import Ranks
from .._support.reporting import UnderdeterminedWarning, progress_bar
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.core.checks import projected
from ..splines.layout import Degrees, layout_of
from ..splines.spline import BezierSpline
from .data.observations import Observations
from .data.placement import given_clock, in_order_of_time, spanning_clock
from .data.time_outliers import TimeOutliers
from .fit import fit


@torch.compiler.disable
@torch.no_grad()
def cross_validate(
    manifold: geoopt.Manifold,
    t: Any,
    y: ArrayLike,
    candidates: Sequence[Degrees],
    folds: int = 5,
    groups: Any = None,
    *,
    weights: ArrayLike | None = None,
    closed: bool = False,
    continuity: int = 1,
    domain: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tensor:
    """Returns, for each candidate, the mean squared distance of held-out samples from fits to the others.

    Each curve's samples are dealt to the folds in order of time, and all folds share the knots of the whole curve.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        t: Times `(..., N)`, or `(T,)` with `groups`.
        y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
        candidates: The `degrees` to compare, as in `[1, 2, 3, (3, 3)]`.
        folds: How many parts to hold out in turn.
        groups: For ragged data, each sample's label `(T,)`.
        weights: Each sample's weight, shaped like `t`, both in the fits and in the mean error.
        closed: Whether the splines are periodic, which needs `domain`.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        domain: `(start, end)`, over which the knots are spaced evenly. By default it is each curve's range of times.
        progress: Whether to show a progress bar.
        options: `smoothing`, `loss` or `loss_scale`, for `fit`.

    Returns:
        The weighted means over the samples of all curves, `(len(candidates),)`, without a gradient.

    Raises:
        ValueError: If there are no candidates or no curves, `folds` is below 2, a curve has fewer than two samples, or
            `fit` refuses the arguments.
        TypeError: If an option is none of those three.

    >>> t = torch.linspace(-1, 1, 30)
    >>> int(bt.cross_validate(bt.Euclidean(), t, t[:, None] ** 2, [0, 1, 2]).argmin())
    2
    """
    check_count(folds, "folds", 2)
    if unknown := set(options) - {"smoothing", "loss", "loss_scale"}:
        raise TypeError(f"cross_validate takes no argument {unknown.pop()!r}.")
    if not isinstance(candidates, Sequence) or len(candidates) == 0:
        raise ValueError(f"candidates must list the degrees to compare, as in [1, 2, (3, 3)], not {candidates!r}.")
    layouts = [layout_of(degrees, closed, continuity) for degrees in candidates]
    space = geometry_of(manifold)
    data = Observations(manifold, t, y, weights, groups)
    chunk = data.chunk(slice(0, data.curves))
    counts = chunk.index.bincount(minlength=data.curves)
    if data.curves == 0:
        raise ValueError("There are no curves to cross-validate.")
    if (bad := first_true(counts < 2)) is not None:
        raise ValueError(f"Cross-validation needs 2 samples or more in {data.curve_name(bad)}.")
    whole, outliers = layout_of(3, closed), TimeOutliers(closed, has_knots=False)
    clock = given_clock(data, whole, domain, None)
    clock = spanning_clock(data, chunk, 1, Ranks()) if clock is None else clock.merged(data.batch)
    chunk, times = in_order_of_time(data, chunk, clock, whole)
    outliers.look(chunk, times, 1)
    outliers.warn()

    fold = (torch.arange(len(times), device=data.device) - (counts.cumsum(0) - counts)[chunk.index]) % folds
    folds, errors = min(folds, int(counts.max())), times.new_zeros(len(layouts))
    with progress_bar(len(layouts) * folds, "fits", progress) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnderdeterminedWarning)  # Too many parameters are what the error reveals.
        warnings.filterwarnings("ignore", ".* as far from its curve's other times")
        if max(layout.degree for layout in layouts) >= 2:
            warnings.filterwarnings("ignore", "smoothing has no effect")
        for place, layout in enumerate(layouts):
            for is_held in (fold == each for each in range(folds)):
                spline: BezierSpline = fit(
                    *(manifold, times, chunk.y, layout.degrees),
                    groups=chunk.index,
                    weights=chunk.weights * ~is_held,
                    closed=closed,
                    continuity=continuity,
                    domain=(0.0, 1.0),
                    progress=False,
                    **options,
                ).spline
                x = spline(times[is_held], index=chunk.index[is_held])
                squared = space.dist2(x, projected(space, chunk.y[is_held]))
                errors[place] += (chunk.weights[is_held] * squared).sum()
                bar.update()
    return (errors / chunk.weights.sum()).to(data.y.dtype)

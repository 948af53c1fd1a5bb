"""Hierarchical models: one spline for each subject, and the mean of those splines."""

from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.ranks import Ranks
from .._support.reporting import warn_of_no_effect
from .._support.tensors import ArrayLike
from ..bezierfolds.integral_bezierfold import IntegralBezierfold
from ..bezierfolds.sasaki_bezierfold import SasakiBezierfold
from ..regression.fit import fit
from ..regression.mean import frechet_mean
from ..regression.result import SplineFitResult
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.spline import BezierSpline, spline_of
from .pga import PGAResult, pga_about

_STEPS = 4


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalResult:
    """What `fit_hierarchical` returns.

    Attributes:
        subjects: The fit of each subject.
        space: The Bézierfold in which the mean was taken.
        points: The subjects as points of that space.
        mean: The mean spline.
    """

    subjects: SplineFitResult
    space: SasakiBezierfold | IntegralBezierfold
    points: Tensor
    mean: BezierSpline
    _center: Tensor
    _ranks: Ranks

    def __repr__(self) -> str:
        return f"HierarchicalResult({self.space!r}, subjects={len(self.points)})"

    def pga(self, components: int | None = None) -> PGAResult:
        """The subjects' principal modes. With a process group all ranks must call it, and each gets its own scores."""
        self._ranks.check_same(components=components)
        return pga_about(self.space, self._center, self.points, components, self._ranks)


def _space(manifold: geoopt.Manifold, metric: str, degrees: Degrees, closed: bool, continuity: int, steps: int) -> Any:
    if metric == "integral":
        return IntegralBezierfold(manifold, degrees, closed, steps, continuity=continuity)
    if metric != "sasaki":
        raise ValueError(f"metric must be 'sasaki' or 'integral', not {metric!r}.")
    if steps != _STEPS:
        warn_of_no_effect("steps", "only metric='integral' has discrete geodesics")
    layout = layout_of(degrees, closed, continuity)
    if set(layout.degrees) != {3} or (layout.has_joints and continuity != 1):
        raise ValueError(
            f"The Sasaki metric needs cubic segments with continuity=1, not degrees {layout.degrees} with "
            f"continuity={continuity}. Use metric='integral'."
        )
    return SasakiBezierfold(manifold, layout.segments, closed)


@torch.compiler.disable
def fit_hierarchical(
    manifold: geoopt.Manifold,
    t: Any,
    y: ArrayLike,
    degrees: Degrees,
    *,
    domain: Any,
    groups: Any = None,
    metric: str = "sasaki",
    weights: ArrayLike | None = None,
    closed: bool = False,
    continuity: int = 1,
    smoothing: float = 0.0,
    loss: str = "squared",
    loss_scale: float | None = None,
    steps: int = _STEPS,
    process_group: Any = None,
    progress: bool | None = None,
) -> HierarchicalResult:
    """Fits a spline to each subject, and takes the Fréchet mean of the splines in a Bézierfold.

    Arguments that are not listed here are those of `fit`.

    Args:
        y: `(subjects, N, *P)`, with missed visits masked by `weights`; or `(T, *P)` with `groups`.
        domain: `(start, end)` puts all subjects on one clock, whose times the mean takes. `"each"` stretches each
            subject's own range of times to [0, L], where the mean then runs.
        metric: `"sasaki"`, for cubics, or `"integral"`.
        steps: Those of the integral metric's discrete geodesics.
        process_group: If given, each rank holds its own subjects, and all get the mean of all.

    >>> t = torch.linspace(0, 1, 8)
    >>> y = torch.stack([t, 3 * t])[..., None]
    >>> bt.fit_hierarchical(bt.Euclidean(), t, y, 3, domain=(0, 1)).mean(0.6)
    tensor([1.2000])
    """
    ranks, is_each = Ranks(process_group), isinstance(domain, str) and domain == "each"
    with ranks.failing_together():
        if domain is None or (isinstance(domain, str) and not is_each):
            raise ValueError(f"domain must be (start, end) for one shared clock, or 'each', not {domain!r}.")
        if is_each and closed:
            raise ValueError("Closed splines need domain=(start, end), which sets the period.")
        space = _space(manifold, metric, degrees, closed, continuity, steps)
        subjects = fit(
            *(manifold, t, y, degrees),
            groups=groups,
            weights=weights,
            closed=closed,
            continuity=continuity,
            domain=None if is_each else domain,
            smoothing=smoothing,
            loss=loss,
            loss_scale=loss_scale,
            progress=progress,
        )
        if len(subjects.spline.batch_shape) != 1:
            raise ValueError("fit_hierarchical needs one batch of subjects: y of shape (subjects, N, *P), or groups.")
        points, clock = space.encode(subjects.spline), subjects.spline.parts.clock
    ranks.check_same(domain=domain if is_each else subjects.spline.knots)
    center = frechet_mean(space, points, process_group=process_group)
    mean = spline_of(space.decode(center).parts._replace(clock=Clock() if is_each or clock.batch() else clock))
    return HierarchicalResult(subjects, space, points, mean, center, ranks)

"""Hierarchical models: one spline for each subject, and a mean spline."""

from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike
from .._support.pickling import State, Versioned
from .._support.ranks import Ranks
from .._support.reporting import UnderdeterminedWarning, warn, warn_of_no_effect
from .._support.tracing import with_own_gradients
from ..bezierfolds.integral_bezierfold import IntegralBezierfold
from ..bezierfolds.sasaki_bezierfold import SasakiBezierfold
from ..regression.data.end_constraints import EndConstraints
from ..regression.data.observations import Observations
from ..regression.data.options import Plan, Smoothing, checked_objective
from ..regression.data.placement import given_clock
from ..regression.fit import fit_as_planned
from ..regression.mean import frechet_mean
from ..regression.result import SplineFitResult
from ..regression.uncertainty.posterior import Posterior
from ..splines.clock import Clock
from ..splines.layout import Degrees, Layout, layout_of
from ..splines.spline import BezierSpline, spline_of
from .mixed.fit import fit_mixed
from .mixed.population import Population
from .pga import PGAResult, pga_about

_STEPS = 4
_POOR = 10.0  # a curve's mean variance, in that of one sample, at which it is poorly determined
_MANY = 0.2  # a share of the subjects


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalResult(Versioned):
    """What `fit_hierarchical` returns.

    Attributes:
        subjects: The fit of each subject. With random effects, each is drawn towards the mean.
        space: The Bézierfold of the modes and, without random effects, of the mean.
        points: The subjects as points of that space.
        mean: The mean spline.
    """

    subjects: SplineFitResult
    space: SasakiBezierfold | IntegralBezierfold
    points: Tensor
    mean: BezierSpline
    _center: Tensor
    _ranks: Ranks
    _population: Population | None = None
    _noise: Tensor | None = None

    def __repr__(self) -> str:
        return f"HierarchicalResult({self.space!r}, subjects={len(self.points)})"

    def _to_state(self) -> State:
        population = self._population and self._population.to_state()
        return vars(self) | {"_ranks": self._ranks.group, "_population": population}

    def _from_state(self, state: State) -> None:
        population = state["_population"] and Population.from_state(state["_population"])
        vars(self).update(state, _ranks=Ranks(state["_ranks"]), _population=population)

    @property
    def noise(self) -> Tensor:
        """σ: the samples' standard deviation about their subjects' curves, in each direction and at the weight 1."""
        return self._center.new_full((), torch.nan) if self._noise is None else self._noise

    @torch.compiler.disable
    @with_own_gradients
    @torch.no_grad()
    def predict(self, t: Any, y: ArrayLike, groups: Any = None, *, weights: ArrayLike | None = None) -> BezierSpline:
        """The most probable splines of new subjects, even from one sample each. It needs `random_effects=True`.

        The arguments are those of `fit`, and the result has no gradient.
        """
        if self._population is None:
            raise ValueError("predict needs a model of how subjects differ. Fit it with random_effects=True.")
        return self._population.predict(t, y, weights, groups)

    def pga(self, components: int | None = None) -> PGAResult:
        """The subjects' principal modes. With a process group all ranks must call it, and each gets its own scores."""
        self._ranks.check_same(components=components)
        return pga_about(self.space, self._center, self.points, components, self._ranks)


def _space(manifold: geoopt.Manifold, metric: str, layout: Layout, steps: int, random_effects: bool) -> Any:
    if metric not in ("sasaki", "integral"):
        raise ValueError(f"metric must be 'sasaki' or 'integral', not {metric!r}.")
    is_cubic = set(layout.degrees) == {3} and (layout.continuity == 1 or not layout.has_joints)
    if metric == "integral" or (random_effects and not is_cubic):
        return IntegralBezierfold(manifold, layout.degrees, layout.closed, steps, continuity=layout.continuity)
    if steps != _STEPS:
        warn_of_no_effect("steps", "only metric='integral' has discrete geodesics")
    if not is_cubic:
        raise ValueError(
            f"The Sasaki metric needs cubic segments with continuity=1, not degrees {layout.degrees} with "
            f"continuity={layout.continuity}. Use metric='integral'."
        )
    return SasakiBezierfold(manifold, layout.segments, layout.closed)


def _warn_if_poorly_determined(posterior: Posterior, ranks: Ranks) -> None:
    """If many are, or if a few make the mean as uncertain. Free control points have a warning of their own."""
    leverages = posterior.mean_leverages()
    figures = torch.stack(
        [(leverages > _POOR) | posterior.is_extrapolated(), torch.ones_like(leverages), leverages.nan_to_num(posinf=0)]
    )
    poor, count, total = ranks.sum(figures.sum(1)).tolist()
    if poor > _MANY * count or total > _POOR * count**2:
        warn(
            f"The samples of {poor:.0f} of {count:.0f} subjects are too few or too close together to determine their "
            "curves, so the mean of those curves may be far off. Pass random_effects=True.",
            UnderdeterminedWarning,
        )


def _in_two_stages(
    space: Any, data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> HierarchicalResult:
    def fitted(own: Plan) -> tuple[SplineFitResult, Posterior, Tensor]:
        with ranks.failing_together():
            ends = EndConstraints(own.manifold, data, own.layout, None, None)
            result, posterior = fit_as_planned(data, own, ends, Ranks(), has_knots=False, progress=progress)
            return result, posterior, space.encode(result.spline)

    subjects, posterior, points = fitted(plan)
    _warn_if_poorly_determined(posterior, ranks)
    center = middle = frechet_mean(space, points, process_group=ranks.group)
    if plan.objective.smoothing is None:
        # The subjects share the bias of smoothing, so for their mean it must fall as fast as the standard error.
        chosen = ranks.concatenate(subjects.smoothing)
        less = plan.objective._replace(smoothing=float(chosen.median() / len(chosen) ** 0.5))
        middle = frechet_mean(space, fitted(plan._replace(objective=less))[2], process_group=ranks.group)
    clock = Clock() if plan.clock is None or plan.clock.batch() else plan.clock
    mean = spline_of(space.decode(middle).parts._replace(clock=clock))
    sse, freedom = ranks.sum(torch.stack([subjects.sse.detach().double().sum(), posterior.freedom.sum()]))
    noise = (sse / (freedom.where(freedom > 0.01, torch.nan) * data.space.dimension(data.point_shape))).sqrt()
    return HierarchicalResult(subjects, space, points, mean, center, ranks, None, noise.to(points.dtype))


def _mixed(space: Any, data: Observations, plan: Plan, ranks: Ranks, progress: bool | None) -> HierarchicalResult:
    subjects, population = fit_mixed(data, plan, ranks, progress)
    mean, noise = population.mean_spline(), (population.unit * population.variances.noise).sqrt().to(population.dtype)
    with ranks.failing_together():
        points, center = space.encode(subjects.spline), space.encode(mean)
    return HierarchicalResult(subjects, space, points, mean, center, ranks, population, noise)


@torch.compiler.disable
@with_own_gradients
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
    smoothing: Smoothing = 0.0,
    loss: str = "squared",
    loss_scale: float | None = None,
    steps: int = _STEPS,
    random_effects: bool = False,
    process_group: Any = None,
    progress: bool | None = None,
) -> HierarchicalResult:
    """Fits a spline to each subject, and takes the Fréchet mean of the splines in a Bézierfold.

    That needs enough samples of each subject over the whole domain, and warns otherwise. With `random_effects` all
    subjects are fitted together in a mixed-effects model, for which a few close visits of each are enough.
    Arguments that are not listed here are those of `fit`.

    Args:
        y: `(subjects, N, *P)`, with missed visits masked by `weights`; or `(T, *P)` with `groups`.
        domain: `(start, end)` puts all subjects on one clock, whose times the mean takes. `"each"` stretches each
            subject's own range of times to [0, L], where the mean then runs.
        metric: `"sasaki"`, for cubics, or `"integral"`. With random effects it only sets `space`, and other splines
            than cubics get the integral one.
        steps: Those of the integral metric's discrete geodesics.
        random_effects: Whether subjects are normal deviations from the mean, whose covariance is estimated too.
            `smoothing` then is the mean's, and the result has no gradient.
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
        layout = layout_of(degrees, closed, continuity)
        space, data = (
            _space(manifold, metric, layout, steps, random_effects),
            Observations(manifold, t, y, weights, groups),
        )
        if len(data.batch) != 1:
            raise ValueError("fit_hierarchical needs one batch of subjects: y of shape (subjects, N, *P), or groups.")
        objective = checked_objective(data, layout, smoothing, loss, loss_scale)
        plan = Plan(manifold, layout, given_clock(data, layout, None if is_each else domain, None), objective)
    ranks.check_same(domain=domain, random_effects=random_effects)
    return (_mixed if random_effects else _in_two_stages)(space, data, plan, ranks, progress)

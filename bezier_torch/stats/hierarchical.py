"""Fits hierarchical models, which have one spline for each subject and a mean spline."""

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

_DEFAULT_STEPS = 4
# A curve is poorly determined if its mean variance over the domain exceeds that of one sample by this factor.
_POOR_LEVERAGE = 10.0
_TOLERATED_SHARE = 0.2  # This share of the subjects may be poorly determined without a warning.


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalResult(Versioned):
    """Holds the subjects' splines and their mean, as `fit_hierarchical` returns them.

    Attributes:
        subjects: The fit of each subject. With random effects, each is shrunk towards the mean.
        space: The Bézierfold in which the modes are computed and, without random effects, the mean too.
        points: The subjects' splines as points of that space.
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
        """The residual standard deviation σ of a sample with the weight 1, in each direction.

        It is NaN if the subjects' splines leave no degrees of freedom to estimate it.
        """
        return self._center.new_full((), torch.nan) if self._noise is None else self._noise

    @torch.compiler.disable
    @with_own_gradients
    @torch.no_grad()
    def predict(self, t: Any, y: ArrayLike, groups: Any = None, *, weights: ArrayLike | None = None) -> BezierSpline:
        """Returns the most probable splines of new subjects under the mixed model, even from one sample each.

        The mean and the variances stay as they were fitted. A subject whose iteration fails gets the curve that fitted
        it best, with a `ConvergenceWarning`.

        Args:
            t: Times `(..., N)`, or `(T,)` with `groups`.
            y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
            groups: For ragged data, each sample's subject `(T,)`. Splines come in the order of the sorted labels.
            weights: Each sample's weight, shaped like `t`, on the scale of the weights in the fit.

        Returns:
            One spline for each subject, without a gradient.

        Raises:
            ValueError: If the model was fitted without `random_effects=True`, the points have another shape than the
                model's, or the samples are faulty in a way that `fit` refuses.
            TypeError: If an array holds no real numbers, or `t` holds dates and the model's domain does not.
        """
        if self._population is None:
            raise ValueError("predict needs a model of how subjects differ. Fit it with random_effects=True.")
        return self._population.predict(t, y, weights, groups)

    def pga(self, components: int | None = None) -> PGAResult:
        """Finds the principal modes along which the subjects' splines vary about their mean, in `space`.

        If the model was fitted with a process group, all ranks must call this, and each gets its own subjects' scores.

        Args:
            components: How many modes to keep. By default these are all along which the subjects vary.

        Returns:
            The modes, their variances and the subjects' scores, without a gradient.

        Raises:
            ValueError: If `components` is below 1, exceeds the number of subjects or the dimension of `space`, or
                differs between ranks.
            TypeError: If `components` is not an integer.
        """
        self._ranks.check_same(components=components)
        return pga_about(self.space, self._center, self.points, components, self._ranks)


def _bezierfold(manifold: geoopt.Manifold, metric: str, layout: Layout, steps: int, random_effects: bool) -> Any:
    """Returns the space of splines that the options ask for, or raises if its metric does not suit the layout."""
    if metric not in ("sasaki", "integral"):
        raise ValueError(f"metric must be 'sasaki' or 'integral', not {metric!r}.")
    is_cubic = set(layout.degrees) == {3} and (layout.continuity == 1 or not layout.has_joints)
    if metric == "integral" or (random_effects and not is_cubic):
        return IntegralBezierfold(manifold, layout.degrees, layout.closed, steps, continuity=layout.continuity)
    if steps != _DEFAULT_STEPS:
        warn_of_no_effect("steps", "only metric='integral' has discrete geodesics")
    if not is_cubic:
        raise ValueError(
            f"The Sasaki metric needs cubic segments with continuity=1, not degrees {layout.degrees} with "
            f"continuity={layout.continuity}. Use metric='integral'."
        )
    return SasakiBezierfold(manifold, layout.segments, layout.closed)


def _warn_if_poorly_determined(posterior: Posterior, ranks: Ranks) -> None:
    """Warns if many subjects' curves are poorly determined, or if a few are so poor that the mean is too."""
    leverages = posterior.mean_leverages()
    is_poor = (leverages > _POOR_LEVERAGE) | posterior.is_extrapolated()
    finite_leverages = leverages.nan_to_num(posinf=0)  # Free control points have a warning of their own.
    sums = torch.stack([is_poor, torch.ones_like(leverages), finite_leverages]).sum(1)
    poor, count, total = ranks.sum(sums).tolist()
    if poor > _TOLERATED_SHARE * count or total > _POOR_LEVERAGE * count**2:
        warn(
            f"The samples of {poor:.0f} of {count:.0f} subjects are too few or too close together to determine their "
            "curves, so the mean of those curves may be far off. Pass random_effects=True.",
            UnderdeterminedWarning,
        )


def _fit_two_stage(
    space: Any, data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> HierarchicalResult:
    """Fits each subject on its own, and then takes the Fréchet mean of the splines."""

    def fit_subjects(own: Plan) -> tuple[SplineFitResult, Posterior, Tensor]:
        with ranks.failing_together():
            ends = EndConstraints(own.manifold, data, own.layout, None, None)
            result, posterior = fit_as_planned(data, own, ends, Ranks(), has_knots=False, progress=progress)
            return result, posterior, space.encode(result.spline)

    subjects, posterior, points = fit_subjects(plan)
    _warn_if_poorly_determined(posterior, ranks)
    center = mean_point = frechet_mean(space, points, process_group=ranks.group)
    if plan.objective.smoothing is None:
        # The subjects share the bias of smoothing, so for their mean it must fall as fast as the standard error.
        chosen = ranks.concatenate(subjects.smoothing)
        undersmoothed = plan.objective._replace(smoothing=float(chosen.median() / len(chosen) ** 0.5))
        _, _, undersmoothed_points = fit_subjects(plan._replace(objective=undersmoothed))
        mean_point = frechet_mean(space, undersmoothed_points, process_group=ranks.group)
    clock = Clock() if plan.clock is None or plan.clock.batch() else plan.clock

    sse, residual_dof = ranks.sum(torch.stack([subjects.sse.detach().double().sum(), posterior.freedom.sum()]))
    residual_dof = residual_dof.where(residual_dof > 0.01, torch.nan)
    noise = (sse / (residual_dof * data.space.dimension(data.point_shape))).sqrt()
    return HierarchicalResult(
        subjects=subjects,
        space=space,
        points=points,
        mean=spline_of(space.decode(mean_point).parts._replace(clock=clock)),
        _center=center,
        _ranks=ranks,
        _noise=noise.to(points.dtype),
    )


def _fit_random_effects(
    space: Any, data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> HierarchicalResult:
    """Fits all subjects together in a mixed-effects model."""
    subjects, population = fit_mixed(data, plan, ranks, progress)
    mean = population.mean_spline()
    noise = (population.weight_unit * population.variances.residual_variance).sqrt()
    with ranks.failing_together():
        points, center = space.encode(subjects.spline), space.encode(mean)
    return HierarchicalResult(
        subjects=subjects,
        space=space,
        points=points,
        mean=mean,
        _center=center,
        _ranks=ranks,
        _population=population,
        _noise=noise.to(population.dtype),
    )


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
    steps: int = _DEFAULT_STEPS,
    random_effects: bool = False,
    process_group: Any = None,
    progress: bool | None = None,
) -> HierarchicalResult:
    """Fits a spline to each subject, and a mean spline to the population.

    By default this takes two stages. Each subject's spline cᵢ minimises the objective of `fit`, and the mean m is then
    the Fréchet mean of those splines, for the distance D of a Bézierfold:

        cᵢ = argmin Σⱼ weights[i, j] · loss(dist(c(t[i, j]), y[i, j])) + smoothing · ∫ |c″(s)|² ds
        m  = argmin Σᵢ D(m, cᵢ)²

    That needs enough samples of each subject over the whole domain, and gives an `UnderdeterminedWarning` otherwise.

    With `random_effects=True` it fits a nonlinear mixed-effects model, for which a few close visits of each subject are
    enough. The control points of cᵢ are those of m, moved by normal random effects bᵢ with the covariance Ψ. The
    samples scatter about cᵢ with the variance σ² / weight in each direction. For given Ψ and σ², m and the bᵢ minimise

        Σᵢⱼ weights[i, j] · loss(dist(cᵢ(t[i, j]), y[i, j])) + σ² Σᵢ bᵢᵀ Ψ⁻¹ bᵢ + smoothing · ∫ |m″(s)|² ds

    with the manifold linearised about the curves. In turn, Ψ and σ² maximise the restricted likelihood of that linear
    model (Lindstrom and Bates). Subjects that do not converge are flagged, with a `ConvergenceWarning`.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        t: Times `(subjects, N)` or `(N,)`, or `(T,)` with `groups`.
        y: Points `(subjects, N, *P)`, or `(T, *P)` with `groups`.
        degrees: One degree for a single segment, or one for each of L segments.
        domain: `(start, end)` puts all subjects on one clock, whose times the mean takes. `"each"` stretches each
            subject's own range of times to [0, L], where the mean then runs.
        groups: For ragged data, each sample's subject `(T,)`. Subjects come in the order of the sorted labels.
        metric: The distance D, which is `"sasaki"` (for cubics) or `"integral"`. With random effects it only sets the
            result's `space`, and splines other than cubics get the integral metric.
        weights: Each sample's weight, shaped like `t`. Give a missed visit the weight 0.
        closed: Whether the splines are periodic, with the period of `domain`.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        smoothing: The factor on the penalty, or `"auto"`. In two stages it broadcasts with the subjects, and with
            `"auto"` the mean comes from a second fit with less smoothing. With random effects it is one number.
        loss: `"squared"` or `"huber"`.
        loss_scale: The distance at which Huber's loss turns linear. By default it is 1.
        steps: The number of steps in a discrete geodesic of the integral metric.
        random_effects: Whether to fit the mixed-effects model. Its results have no gradient.
        process_group: If given, each rank holds its own subjects, and all get the mean of all subjects.
        progress: Whether to show a progress bar. By default one appears on a terminal if the fit takes long.

    Returns:
        The subjects' fits, their mean, and the Bézierfold in which they can be analysed further.

    Raises:
        ValueError: If the subjects are not one batch, `domain` is neither a pair nor `"each"`, closed splines get
            `"each"`, the metric is unknown or does not suit the degrees, or `fit` would refuse the arguments. With
            random effects, also if there is only one subject, `smoothing` is an array, or there are more control points
            than 2,000 or than both 100 and the number of samples.
        TypeError: If `manifold` is no manifold, an array holds no real numbers, or only `t` is given as dates.

    >>> t = torch.linspace(0, 1, 8)
    >>> y = torch.stack([t, 3 * t])[..., None]
    >>> bt.fit_hierarchical(bt.Euclidean(), t, y, 3, domain=(0, 1)).mean(0.6)
    tensor([1.2000])
    """
    ranks = Ranks(process_group)
    is_each = isinstance(domain, str) and domain == "each"
    with ranks.failing_together():
        if domain is None or (isinstance(domain, str) and not is_each):
            raise ValueError(f"domain must be (start, end) for one shared clock, or 'each', not {domain!r}.")
        if is_each and closed:
            raise ValueError("Closed splines need domain=(start, end), which sets the period.")
        layout = layout_of(degrees, closed, continuity)
        space = _bezierfold(manifold, metric, layout, steps, random_effects)
        data = Observations(manifold, t, y, weights, groups)
        if len(data.batch) != 1:
            raise ValueError("fit_hierarchical needs one batch of subjects: y of shape (subjects, N, *P), or groups.")
        objective = checked_objective(data, layout, smoothing, loss, loss_scale)
        clock = given_clock(data, layout, None if is_each else domain, None)
        plan = Plan(manifold, layout, clock, objective)
    ranks.check_same(domain=domain, random_effects=random_effects)
    fit_model = _fit_random_effects if random_effects else _fit_two_stage
    return fit_model(space, data, plan, ranks, progress)

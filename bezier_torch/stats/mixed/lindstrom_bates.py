"""Fits a nonlinear mixed model by the alternating algorithm of Lindstrom and Bates, as nlme does.

Each iteration linearises the model, estimates the variance components of the linear model (the LME step), and then
moves the fixed and the random effects by one step of penalised nonlinear least squares (the PNLS step).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ...manifolds.kernels import maps
from ...splines.layout import Layout
from .conditional_modes import MAX_ITERATIONS, PATIENCE, ConditionalModes, StallCounter, step_tolerance
from .fixed_effects import BendingPenalty, FixedEffectsEquations
from .linearisation import LongitudinalData
from .parallel_frames import ParallelFrames
from .principal_directions import PrincipalDirections
from .variance_components import DecorrelatedData, RestrictedLikelihood, VarianceComponents, WorkingData

_MOST_AXES = 32
_SELECTION_ITERATIONS = 6  # After these, the principal directions and the smoothing stay as they are.
_SIMILAR_ERROR = 0.1  # Subjects with this share of the worst subject's model error are abandoned with it.
_MOST_ABANDONED = 0.1  # This share of the subjects may be abandoned, so that the others can converge.


class Estimate(NamedTuple):
    """Holds the model at one iterate.

    Attributes:
        frames: The frames along the mean, whose control points are the fixed effects.
        effects: The random effects, `(subjects, K + 1, P)`.
        directions: The principal directions of the random effects.
        variances: The variance components.
        decorrelated: The working data, decorrelated under those variances.
        mean_covariance: The covariance of the fixed effects in units of σ², `(J + 1, K + 1, K + 1)`.
        smoothing: The factor on the mean's penalty, relative to the working data's sum of squares.
        loss_slope: The mean derivative of the loss's influence function.
    """

    frames: ParallelFrames
    effects: Tensor
    directions: PrincipalDirections
    variances: VarianceComponents
    decorrelated: DecorrelatedData
    mean_covariance: Tensor
    smoothing: Tensor
    loss_slope: float


def _starting_variances(layout: Layout, variance: Tensor, axes: int) -> VarianceComponents:
    """Returns variances under which subjects differ by smooth curves that explain most of the given variance."""
    abscissae = layout.abscissae(variance) / layout.segments
    gaps = abscissae.unsqueeze(1) - abscissae
    if layout.closed:
        gaps = (math.pi * gaps).sin() / 2
    correlation = (-(gaps**2)).exp() + 0.05 * (gaps == 0)
    return VarianceComponents(
        point_covariance=variance * correlation,
        direction_scales=variance.new_ones(axes + 1),
        residual_variance=variance / 4,
    )


class LindstromBates:
    """Runs the alternating algorithm, from a start at which all subjects lie on the mean.

    Args:
        data: This rank's samples.
        mean: The starting control points of the mean, `(K + 1, P)`.
        smoothing: The factor on the mean's penalty, or None to have it chosen.
        subjects: The number of subjects on all ranks together.
        ranks: The processes among which the subjects are spread.
    """

    def __init__(
        self, data: LongitudinalData, mean: Tensor, smoothing: float | None, subjects: int, ranks: Ranks
    ) -> None:
        space, dimension, layout = data.rows.space, data.rows.dimension, data.layout
        self._data = data
        self._subject_count = subjects
        self._ranks = ranks
        self._axis_count = max(min(dimension, subjects // 2, _MOST_AXES), 1)
        self._modes = ConditionalModes(data, ParallelFrames(space, layout, mean))
        self.iterations = 0

        self._penalty = BendingPenalty(space, layout, mean.device)
        self._chooses_smoothing = smoothing is None
        self._given_smoothing = mean.new_tensor(smoothing or 0)
        self._smoothing = torch.zeros_like(self._given_smoothing)

        working = data.linearise(self._modes.curves, ranks).for_variances
        squares = working.rss + maps.inner(space, mean[0], working.response, working.response).sum()
        variance = ranks.sum(squares) / ranks.sum(mean.new_tensor(working.samples * max(dimension, 1)))
        rounding = 1e-26 * data.rows.magnitude(mean).mean() / mean.shape[1]
        self._least_variance = 1e-14 * variance + rounding + 1e-200  # A smaller σ² would only fit rounding errors.
        self._prior = _starting_variances(layout, variance + 4 * self._least_variance, self._axis_count)
        self._variances = self._prior

    def _principal_directions(self, working: WorkingData) -> PrincipalDirections:
        """Returns the principal axes of the response, which are the random effects' since the errors are isotropic."""
        variances = self._variances
        data = DecorrelatedData.of(working.design, working.response, variances)
        # Each row is weighted by how much it says about the random effects.
        ratios = (data.signal_to_noise * variances.direction_scales[0]).unsqueeze(2)
        vectors = (data.response * ratios.sqrt() / (1 + ratios) / variances.residual_variance.sqrt()).flatten(0, 1)
        rows, base = self._data.rows, self._modes.curves.frames.base
        return PrincipalDirections.of_vectors(rows.space, base, vectors, self._axis_count, rows.dimension, self._ranks)

    def _fixed_effects_equations(
        self, directions: PrincipalDirections, data: DecorrelatedData
    ) -> FixedEffectsEquations:
        frames = self._modes.curves.frames
        is_smoothed = self._chooses_smoothing or self._given_smoothing > 0
        penalty_score = self._penalty.score(frames) if is_smoothed else torch.zeros_like(frames.points)
        return FixedEffectsEquations.of(directions, data, self._penalty.matrix, penalty_score, self._ranks)

    def _iterate(self, is_selecting: bool) -> tuple[Estimate, bool]:
        """Runs one iteration. Returns the model before its step, and whether the variances and the mean have converged.

        If `is_selecting`, the principal directions and an automatic smoothing are chosen anew.
        """
        old = self._modes.curves
        model = self._data.linearise(old, self._ranks)
        working, reweighted = model.for_variances, model.for_steps
        directions = self._principal_directions(working) if is_selecting else self._directions
        response = directions.split(working.response)

        # This is the LME step.
        likelihood = RestrictedLikelihood(
            data=working._replace(response=directions.compress(response)),
            directions=directions,
            penalty=self._smoothing * self._penalty.matrix,
            prior=self._prior,
            least_residual_variance=self._least_variance,
            ranks=self._ranks,
        )
        variances, self._variance_steps = likelihood.maximise(self._variances)
        self._variances = variances

        # This is the PNLS step.
        decorrelated = for_step = DecorrelatedData.of(working.design, response, variances)
        if reweighted is not working:
            for_step = DecorrelatedData.of(reweighted.design, directions.split(reweighted.response), variances)
        equations = self._fixed_effects_equations(directions, for_step)
        if self._chooses_smoothing and is_selecting:
            self._smoothing = equations.best_smoothing(variances.residual_variance)
        elif self._given_smoothing > 0:
            self._smoothing = equations.capped(self._given_smoothing / model.loss_slope)
        increment = equations.increment(self._smoothing)
        effects = directions.join(for_step.conditional_modes(directions, variances, increment))
        increment = directions.join(increment)
        self._modes.step(model, effects, variances.residual_variance, increment)
        self._directions: PrincipalDirections = directions.transported_to(self._modes.curves.frames.base)

        self._squared_increment = maps.inner(self._data.rows.space, old.frames.base, increment, increment).max()
        tolerance = step_tolerance(self._data, old.frames, variances.residual_variance)
        estimate = Estimate(
            frames=old.frames,
            effects=old.effects,
            directions=directions,
            variances=variances,
            decorrelated=decorrelated,
            mean_covariance=equations.covariance(self._smoothing),
            smoothing=self._smoothing,
            loss_slope=model.loss_slope,
        )
        return estimate, bool(self._squared_increment <= tolerance) and self._variance_steps == 0

    def _largest(self, values: Tensor) -> Tensor:
        """Returns the largest of all ranks' values, which must not be negative."""
        return self._ranks.max(torch.cat([values, values.new_zeros(1)]).max())

    def _abandon_the_worst(self, model_errors: Tensor) -> bool:
        """Drops the subjects with the largest errors unless they are too many, and says whether it did."""
        is_worst = model_errors >= _SIMILAR_ERROR * self._largest(model_errors)
        count = int(self._ranks.sum((is_worst | self._modes.is_abandoned).sum()))
        if count > max(_MOST_ABANDONED * self._subject_count, 1) or self._subject_count - count < 2:
            return False
        self._modes.abandon(is_worst)
        self._data = self._data.without(is_worst)
        return True

    def run(self, on_iteration: Callable[[], object]) -> tuple[Estimate, Tensor]:
        """Returns the estimate, and whether each subject has converged.

        When the steps stop shrinking, the few subjects that the linear model describes worst are abandoned. If there
        are too many of those, the estimate is the one that asked for the shortest steps, among those that fit no worse
        than the start, and no subject counts as converged.
        """
        modes, ranks = self._modes, self._ranks
        loss = initial_loss = ranks.sum(modes.losses().sum())
        stalls = StallCounter(loss)
        errors_while_stalled = torch.zeros_like(modes.model_errors)
        shortest_steps = math.inf
        last_selection = _SELECTION_ITERATIONS
        for self.iterations in range(1, MAX_ITERATIONS + 1):
            estimate, has_converged = self._iterate(is_selecting=self.iterations <= last_selection)
            on_iteration()
            if has_converged and ranks.min((modes.has_converged | modes.is_abandoned).all().long()):
                curves = modes.curves
                final = estimate._replace(frames=curves.frames, effects=curves.effects, directions=self._directions)
                return final, modes.has_converged

            total_steps = float(ranks.sum(modes.squared_steps.sum()))
            if self.iterations == 1 or (total_steps < shortest_steps and loss <= initial_loss):
                best, shortest_steps = estimate, total_steps
            loss = ranks.sum(modes.losses().sum())

            longest_step = self._largest(modes.squared_steps)
            is_longest_steady = self._largest(modes.squared_steps * modes.is_steady) == longest_step
            has_variances = self._variance_steps is not None
            stalls.record(longest_step + self._squared_increment, is_longest_steady & has_variances)
            errors_while_stalled = (errors_while_stalled + modes.model_errors) * (stalls.stalled_iterations > 0)
            if stalls.stalled_iterations >= PATIENCE:
                if not self._abandon_the_worst(errors_while_stalled):
                    break
                stalls = StallCounter(loss)
                last_selection = self.iterations + _SELECTION_ITERATIONS
        return best, torch.zeros_like(modes.has_converged)

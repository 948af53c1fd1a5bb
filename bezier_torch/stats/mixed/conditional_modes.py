"""Moves the subjects' random effects towards their conditional modes, with step halving as in lme4.

The linearisation takes the manifold for flat. For a subject far from the mean, or with a leg that goes nearly half way
round, a full step may overshoot or land somewhere else altogether. Ordinary subjects take their full steps.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import choose, scaled
from ...manifolds.kernels import maps
from .linearisation import Linearisation, LongitudinalData
from .parallel_frames import ParallelFrames

MAX_ITERATIONS = 200
PATIENCE = 10  # The squared steps must halve within this many iterations, or they would not get small in time.
_MAX_HALVINGS = 3  # A step that still does harm after this many halvings is dropped.
_SLACK = 1.1  # A step may fit worse than predicted by this factor.
_CORRECTABLE_ERROR = 0.1  # The next step will mend a squared error that is at most this share of the squared move.
# A subject's step factor falls if its steps keep taking back this share of the step before.
_OVERSHOOT = 0.7
_SHORTFALL = 0.3  # The factor grows again if a step goes on by this share of the step before.
_STEADY_COSINE = 0.9  # Successive steps whose cosine exceeds this count as going one way.
_STEADY_STALL = 0.2  # An iteration with such steps counts as this share of a stalled one.


class ConditionalModes:
    """Holds the subjects' current curves, and the best curve that each has had. All start on the mean.

    Attributes:
        curves: The current curves.
        squared_steps: The squared length of each subject's last full step, at the control point that it moves most.
        has_converged: Whether that step was negligible beside σ.
        is_steady: Whether it went on in the direction of the step before, and did no harm.
        model_errors: By how much each subject's sum of squares after that step differed from the linear prediction.
        is_abandoned: Whether a subject has been put back to its best curve, and takes no more steps.
    """

    def __init__(self, data: LongitudinalData, frames: ParallelFrames) -> None:
        self._data = data
        self._space = data.rows.space
        self.curves = data.curves(frames, frames.points.new_zeros((data.subjects, *frames.points.shape)))
        self._best_polygons = self.curves.polygons
        self._initial_losses = self._least_losses = self.losses()
        self._step_factors = torch.ones_like(self._initial_losses)
        self._last_moves = self.curves.effects
        self.squared_steps = torch.full_like(self._initial_losses, math.inf)
        self.model_errors = torch.zeros_like(self._initial_losses)
        nobody = torch.zeros_like(self._initial_losses, dtype=torch.bool)
        self.has_converged = self.is_steady = self.is_abandoned = self._has_reversed = nobody

    def losses(self) -> Tensor:
        """Returns each subject's loss on its current curve."""
        return self._data.subject_sums(self._data.weights, self._data.loss(self.curves.squared_distances))

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        return maps.inner(self._space, self.curves.frames.base, first, second)

    def _predicted_rss(self, model: Linearisation, moves: Tensor) -> Callable[[Tensor | float], Tensor]:
        """Returns each subject's sum of squares under the linear model, as a function of its step factor."""
        working = model.for_steps
        residuals = working.response - working.design @ self.curves.effects
        change = working.design @ moves
        linear = self._inner(change, -2 * residuals).sum(1)
        quadratic = self._inner(change, change).sum(1)
        before = self._data.subject_sums(model.step_weights, self.curves.squared_distances)
        return lambda factors: before + factors * (linear + factors * quadratic)

    def _allowance(self, moves: Tensor, residual_variance: Tensor) -> Tensor:
        """Returns by how much each subject's sum of squares may exceed the prediction, as the next step would mend it.

        That is an error well below the move itself, which leaves the subject nearer to its samples than it started.
        """
        data = self._data
        total_weights = data.subject_sums(data.weights, torch.ones_like(data.weights))
        error = _CORRECTABLE_ERROR * total_weights * self._inner(moves, moves).amax(1)
        return torch.minimum(error, self._initial_losses) + residual_variance * data.rows.dimension

    def _adapt_step_factors(self, moves: Tensor) -> None:
        """Shortens the steps of subjects that oscillate, and lets those of the others grow back."""
        overlap = self._inner(moves, self._last_moves).sum(1)
        last_square = self._inner(self._last_moves, self._last_moves).sum(1)
        square = self._inner(moves, moves).sum(1)

        # One reversal means little, since the variances change too.
        has_reversed = overlap < -_OVERSHOOT * last_square
        factors = torch.where(has_reversed & self._has_reversed, self._step_factors / 2, self._step_factors)
        self._step_factors = torch.where(overlap > _SHORTFALL * last_square, (1.5 * factors).clamp_max(1), factors)
        self._has_reversed = has_reversed
        self.is_steady = overlap > _STEADY_COSINE * (last_square * square).sqrt()
        self._last_moves = moves

    def step(
        self, model: Linearisation, effects: Tensor, residual_variance: Tensor, increment: Tensor | None = None
    ) -> None:
        """Moves the mean by `increment`, and each subject as far towards its new `effects` as does no harm."""
        old, data = self.curves, self._data
        changes = effects - old.effects
        squared_steps = self._inner(changes, changes).amax(1).nan_to_num(math.inf)
        self.squared_steps = squared_steps.masked_fill(self.is_abandoned, 0)
        is_negligible = self.squared_steps <= step_tolerance(data, old.frames, residual_variance)
        self.has_converged = is_negligible & ~self.is_abandoned

        moves = changes if increment is None else changes + increment
        predicted = self._predicted_rss(model, moves)
        tolerated = _SLACK * torch.maximum(predicted(0.0), predicted(1.0)) + self._allowance(moves, residual_variance)
        self._adapt_step_factors(moves)
        frames = old.frames
        if increment is not None:
            frames = ParallelFrames(self._space, data.layout, old.frames.retract(increment))
            effects = maps.transport(self._space, old.frames.base, frames.base, effects)

        factors = self._step_factors.masked_fill(self.is_abandoned, 0)
        unmoved = None  # the effects that keep each subject's curve where it is, relative to the new mean
        for halvings in range(_MAX_HALVINGS + 2):
            if unmoved is None and (factors < 1).any():
                unmoved = frames.log(old.polygons)
            trial = effects
            if unmoved is not None:
                trial = choose(factors > 0, unmoved + scaled(factors, effects - unmoved), unmoved)
            self.curves = data.curves(frames, trial)
            rss = data.subject_sums(model.step_weights, self.curves.squared_distances)
            does_harm = ~(rss <= tolerated) & (factors > 0)
            if halvings == 0:
                errors = (rss - predicted(factors)).abs().nan_to_num(math.inf)
                self.model_errors = errors.masked_fill(self.is_abandoned | (errors < 1e-10 * tolerated), 0)
                self.is_steady &= ~does_harm
            if not does_harm.any():
                break
            factors = torch.where(does_harm, factors / 2 if halvings < _MAX_HALVINGS else 0, factors)

        losses = self.losses()
        self._best_polygons = choose(losses < self._least_losses, self.curves.polygons, self._best_polygons)
        self._least_losses = torch.fmin(losses, self._least_losses)

    def abandon(self, subjects: Tensor) -> None:
        """Puts the subjects of a mask back to the curves that fitted their samples best, and leaves them there."""
        self.is_abandoned = self.is_abandoned | subjects
        frames = self.curves.frames
        effects = choose(subjects, frames.log(self._best_polygons), self.curves.effects)
        self.curves = self._data.curves(frames, effects)


def step_tolerance(data: LongitudinalData, frames: ParallelFrames, residual_variance: Tensor) -> Tensor:
    """Returns the squared length below which a step is negligible beside σ, or is lost in rounding errors."""
    return 1e-8 * residual_variance + 1e-20 * data.rows.magnitude(frames.base)


class StallCounter:
    """Counts the iterations since the squared steps last fell to half of their least size so far.

    Steps that keep one direction make progress even while they do not shrink, so their iterations count less.
    """

    def __init__(self, like: Tensor) -> None:
        self._least = torch.full_like(like, math.inf)
        self.stalled_iterations = torch.zeros_like(like)

    def record(self, squared_steps: Tensor, is_steady: Tensor) -> None:
        has_halved = squared_steps < self._least / 2
        self._least = squared_steps.where(has_halved, self._least)
        stalled = self.stalled_iterations + torch.where(is_steady, _STEADY_STALL, 1)
        self.stalled_iterations = stalled.masked_fill(has_halved, 0)

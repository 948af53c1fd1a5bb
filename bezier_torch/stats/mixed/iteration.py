"""Lindstrom and Bates' iteration for a mixed model: linearise, update the variances, the mean and the subjects."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ...manifolds.kernels import maps
from ...splines.layout import Layout
from .directions import Directions
from .frames import Frames
from .mean_step import Bending, MeanStep
from .subject_steps import PATIENCE, ROUNDS, Progress, SubjectSteps, tolerance
from .variances import Evidence, Likelihood, Subjects, Variances
from .visits import Visits

_MOST_AXES = 32
_CHOOSING_ROUNDS = 6  # after which the axes and the smoothing stay as they are
_BLAMED = 0.1  # Subjects with this share of the worst one's blame are given up with it.
_FEW = 0.1  # the share of the subjects that may be given up, so that the others can converge


class Estimate(NamedTuple):
    """The model at one point of the iteration."""

    frames: Frames  # along the mean
    effects: Tensor
    directions: Directions
    variances: Variances
    subjects: Subjects
    mean_covariance: Tensor
    smoothing: Tensor  # in least squares' units
    slope: float  # as in `Linearised`


def _first_guess(layout: Layout, variance: Tensor, axes: int) -> Variances:
    """Subjects differ by smooth curves, which explain most of the variance about the pooled fit."""
    marks = layout.abscissae(variance) / layout.segments
    gaps = marks.unsqueeze(1) - marks
    gaps = (math.pi * gaps).sin() / 2 if layout.closed else gaps
    shape = (-(gaps**2)).exp() + 0.05 * (gaps == 0)
    return Variances(variance * shape, variance.new_ones(axes + 1), variance / 4)


class Iteration:
    """Starts with all subjects on the given mean. A `smoothing` of None is chosen, and `subjects` counts all ranks'."""

    def __init__(self, visits: Visits, mean: Tensor, smoothing: float | None, subjects: int, ranks: Ranks) -> None:
        self._visits, self._count, self._ranks, self._chooses = visits, subjects, ranks, smoothing is None
        space, dimension, layout = visits.rows.space, visits.rows.dimension, visits.layout
        self._bending, self._steps = (
            Bending(space, layout, mean.device),
            SubjectSteps(visits, Frames(space, layout, mean)),
        )
        self._asked = mean.new_tensor(smoothing or 0)
        self._smoothing = torch.zeros_like(self._asked)
        evidence = visits.linearised(self._steps.curves, ranks).for_variances
        squares = evidence.unexplained + maps.inner(space, mean[0], evidence.values, evidence.values).sum()
        variance = ranks.sum(squares) / ranks.sum(mean.new_tensor(evidence.samples * max(dimension, 1)))
        self._axes = max(min(dimension, subjects // 2, _MOST_AXES), 1)
        rounding = 1e-26 * visits.rows.magnitude(mean).mean() / mean.shape[1]
        self._least_noise = 1e-14 * variance + rounding + 1e-200  # Below it, rounding shows.
        self._variances = self._guess = _first_guess(layout, variance + 4 * self._least_noise, self._axes)
        self.rounds = 0

    def _leading_directions(self, evidence: Evidence) -> Directions:
        """The noise is isotropic, so the values have the effects' axes. Each row is weighted by how much it tells."""
        subjects = Subjects.of(evidence.root, evidence.values, self._variances)
        signals = (subjects.signals * self._variances.sizes[0]).unsqueeze(2)
        rows = (subjects.values * signals.sqrt() / (1 + signals) / self._variances.noise.sqrt()).flatten(0, 1)
        own, base = self._visits.rows, self._steps.curves.frames.base
        return Directions.leading(own.space, base, rows, self._axes, own.dimension, self._ranks)

    def _improve(self, is_choosing: bool) -> tuple[Estimate, bool]:
        """Takes one round. Returns the model before its steps, and whether the variances and the mean have settled."""
        old, model = self._steps.curves, self._visits.linearised(self._steps.curves, self._ranks)
        evidence, reweighted = model.for_variances, model.for_steps
        directions = self._leading_directions(evidence) if is_choosing else self._directions
        values, penalty = directions.split(evidence.values), self._smoothing * self._bending.matrix
        condensed = evidence._replace(values=directions.condensed(values))
        likelihood = Likelihood(condensed, directions, penalty, self._guess, self._least_noise, self._ranks)
        variances, self._variance_steps = likelihood.climb(self._variances)

        subjects = stepping = Subjects.of(evidence.root, values, variances)
        if reweighted is not evidence:
            stepping = Subjects.of(reweighted.root, directions.split(reweighted.values), variances)
        is_smoothed = self._chooses or self._asked > 0
        bending_pull = self._bending.pull(old.frames) if is_smoothed else torch.zeros_like(old.frames.points)
        step = MeanStep.of(directions, stepping, self._bending.matrix, bending_pull, self._ranks)
        if not self._chooses:
            self._smoothing = step.bounded(self._asked / model.slope) if is_smoothed else self._asked
        elif is_choosing:
            self._smoothing = step.best_smoothing(variances.noise)

        shift = step.shift(self._smoothing)
        effects, shift = directions.join(stepping.effects(directions, variances, shift)), directions.join(shift)
        self._steps.take(model, effects, variances.noise, shift)
        self._variances = variances
        self._directions: Directions = directions.carried(self._steps.curves.frames.base)
        self._squared_shift = maps.inner(self._visits.rows.space, old.frames.base, shift, shift).max()
        is_still = bool(self._squared_shift <= tolerance(self._visits, old.frames, variances.noise))
        is_settled = is_still and self._variance_steps == 0
        about_the_mean = step.covariance(self._smoothing), self._smoothing, model.slope
        return Estimate(old.frames, old.effects, directions, variances, subjects, *about_the_mean), is_settled

    def _largest(self, values: Tensor) -> Tensor:
        """Returns the largest of all ranks' values, which must not be negative."""
        return self._ranks.max(torch.cat([values, values.new_zeros(1)]).max())

    def _give_up_a_few(self, blame: Tensor) -> bool:
        """Leaves the subjects with the most blame out of the estimate, if they are few. Returns whether they were."""
        is_blamed = blame >= _BLAMED * self._largest(blame)
        count = int(self._ranks.sum((is_blamed | self._steps.is_given_up).sum()))
        if count > max(_FEW * self._count, 1) or self._count - count < 2:
            return False
        self._steps.give_up(is_blamed)
        self._visits = self._visits.without(is_blamed)
        return True

    def run(self, count_round: Callable[[], object]) -> tuple[Estimate, Tensor]:
        """Returns the estimate, and whether each subject has converged.

        When the steps stop shrinking, the few subjects that the linear model describes worst are given up. If there are
        too many of those, the estimate is the one that asked for the shortest steps, among those that fit no worse
        than the start, and no subject counts as converged.
        """
        steps, ranks = self._steps, self._ranks
        misfit = first_misfit = ranks.sum(steps.misfits().sum())
        progress, blame = Progress(misfit), torch.zeros_like(steps.surprises)
        least, choosing_until = math.inf, _CHOOSING_ROUNDS
        for self.rounds in range(1, ROUNDS + 1):
            estimate, is_settled = self._improve(self.rounds <= choosing_until)
            count_round()
            if is_settled and ranks.min((steps.is_still | steps.is_given_up).all().long()):
                frames, effects = steps.curves.frames, steps.curves.effects
                return estimate._replace(frames=frames, effects=effects, directions=self._directions), steps.is_still

            total = float(ranks.sum(steps.sizes.sum()))
            if self.rounds == 1 or (total < least and misfit <= first_misfit):
                best, least = estimate, total
            misfit, largest = ranks.sum(steps.misfits().sum()), self._largest(steps.sizes)
            is_steady = (self._largest(steps.sizes * steps.is_steady) == largest) & (self._variance_steps is not None)
            progress.note(largest + self._squared_shift, is_steady)
            blame = (blame + steps.surprises) * (progress.idle_rounds > 0)
            if progress.idle_rounds >= PATIENCE:
                if not self._give_up_a_few(blame):
                    break
                progress, choosing_until = Progress(misfit), self.rounds + _CHOOSING_ROUNDS
        return best, torch.zeros_like(steps.is_still)

"""Keeps the steps of a mixed model's subjects within the range in which its linearisation holds.

The linearisation takes the manifold for flat. For a subject far from the mean, or with a leg that goes nearly half way
round, a full step may overshoot or land somewhere else altogether. Ordinary subjects take their full steps.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import choose, scaled
from ...manifolds.kernels import maps
from .frames import Frames
from .visits import Linearised, Visits

ROUNDS = 200
PATIENCE = 10  # rounds in which the squared steps must halve; any slower, they would not get small in all `ROUNDS`
_HALVINGS = 3  # of a step that does harm, before it is dropped
_SLACK = 1.1  # how much worse than expected a step may fit
_MENDABLE = 0.1  # a squared error, as a share of the squared move that caused it
# A subject's steps shorten if it keeps taking back this share of the last, and lengthen if it asks for that much more.
_OVERSHOOT, _SHORTFALL = 0.7, 0.3
_STEADY = 0.9  # the cosine between successive steps that go one way
_STEADY_ROUND = 0.2  # of an idle one


class SubjectSteps:
    """Holds the subjects' current curves, and the best that each has had.

    Attributes:
        curves: The current ones.
        sizes: The squared length of the step that each subject last asked for, at its worst control point.
        is_still: Whether that was a tiny part of σ.
        is_steady: Whether it went on in the direction of the step before, and did no harm.
        surprises: By how much each subject's misfit after that step differed from what the linear model expected.
        is_given_up: Whether a subject has been put back to its best curve for good.
    """

    def __init__(self, visits: Visits, frames: Frames) -> None:
        self._visits, self._space = visits, visits.rows.space
        self.curves = visits.curves(frames, frames.points.new_zeros((visits.subjects, *frames.points.shape)))
        self._best_polygons, self._least_misfits = self.curves.polygons, self.misfits()
        self._first_misfits = self._least_misfits
        self._shares, self._last_moves = torch.ones_like(self._least_misfits), self.curves.effects
        self.sizes = torch.full_like(self._shares, math.inf)
        self.surprises = torch.zeros_like(self._shares)
        self.is_still = self.is_steady = self.is_given_up = self._has_turned = torch.zeros_like(
            self._shares, dtype=torch.bool
        )

    def misfits(self) -> Tensor:
        """Returns each subject's loss on its current curve."""
        return self._visits.misfits(self._visits.weights, self._visits.loss(self.curves.squared))

    def _products(self, first: Tensor, second: Tensor) -> Tensor:
        return maps.inner(self._space, self.curves.frames.base, first, second)

    def _expected_misfits(self, model: Linearised, moves: Tensor) -> Callable[[Tensor | float], Tensor]:
        """Returns each subject's misfit as the linear model expects it, as a function of its share of the moves."""
        root, values, *_ = model.for_steps
        left, explained = values - root @ self.curves.effects, root @ moves
        slope, bend = (self._products(explained, each).sum(1) for each in (-2 * left, explained))
        before = self._visits.misfits(model.step_weights, self.curves.squared)
        return lambda shares: before + shares * (slope + shares * bend)

    def _leeway(self, moves: Tensor, noise: Tensor) -> Tensor:
        """Returns a misfit that may come on top of the expected one, as the next step would mend it.

        That is an error well below the move itself, which leaves the subject nearer to its samples than it started.
        """
        weights = self._visits.misfits(self._visits.weights, torch.ones_like(self._visits.weights))
        error = _MENDABLE * weights * self._products(moves, moves).amax(1)
        return torch.minimum(error, self._first_misfits) + noise * self._visits.rows.dimension

    def _adapt_shares(self, moves: Tensor) -> None:
        """Shortens the steps of subjects that swing to and fro, and lets those of the others grow back."""
        last = self._last_moves
        along, before, now = (self._products(*pair).sum(1) for pair in ((moves, last), (last, last), (moves, moves)))
        has_turned = along < -_OVERSHOOT * before  # Once means little, since the variances change too.
        self._shares = torch.where(has_turned & self._has_turned, self._shares / 2, self._shares)
        self._has_turned = has_turned
        self._shares = torch.where(along > _SHORTFALL * before, (1.5 * self._shares).clamp_max(1), self._shares)
        self.is_steady, self._last_moves = along > _STEADY * (before * now).sqrt(), moves

    def take(self, model: Linearised, effects: Tensor, noise: Tensor, shift: Tensor | None = None) -> None:
        """Moves the mean by `shift`, and each subject as far towards its new effects as does no harm."""
        old, visits = self.curves, self._visits
        changes = effects - old.effects
        self.sizes = self._products(changes, changes).amax(1).nan_to_num(math.inf).masked_fill(self.is_given_up, 0)
        self.is_still = (self.sizes <= tolerance(visits, old.frames, noise)) & ~self.is_given_up
        moves = changes if shift is None else changes + shift
        expected, frames = self._expected_misfits(model, moves), old.frames
        tolerated = _SLACK * torch.maximum(expected(0.0), expected(1.0)) + self._leeway(moves, noise)
        self._adapt_shares(moves)
        if shift is not None:
            frames = Frames(self._space, visits.layout, old.frames.moved(shift))
            effects = maps.transport(self._space, old.frames.base, frames.base, effects)

        shares, staying = self._shares.masked_fill(self.is_given_up, 0), None
        for halvings in range(_HALVINGS + 2):
            if staying is None and (shares < 1).any():
                staying = frames.leading_to(old.polygons)
            tried = (
                effects if staying is None else choose(shares > 0, staying + scaled(shares, effects - staying), staying)
            )
            self.curves = visits.curves(frames, tried)
            found = visits.misfits(model.step_weights, self.curves.squared)
            does_harm = ~(found <= tolerated) & (shares > 0)
            if halvings == 0:
                surprises = (found - expected(shares)).abs().nan_to_num(math.inf)
                self.surprises = surprises.masked_fill(self.is_given_up | (surprises < 1e-10 * tolerated), 0)
                self.is_steady &= ~does_harm
            if not does_harm.any():
                break
            shares = torch.where(does_harm, shares / 2 if halvings < _HALVINGS else 0, shares)

        misfits = self.misfits()
        self._best_polygons = choose(misfits < self._least_misfits, self.curves.polygons, self._best_polygons)
        self._least_misfits = torch.fmin(misfits, self._least_misfits)

    def give_up(self, subjects: Tensor) -> None:
        """Puts the subjects of a mask back to the curves that fitted their samples best, and leaves them there."""
        frames, self.is_given_up = self.curves.frames, self.is_given_up | subjects
        effects = choose(subjects, frames.leading_to(self._best_polygons), self.curves.effects)
        self.curves = self._visits.curves(frames, effects)


def tolerance(visits: Visits, frames: Frames, noise: Tensor) -> Tensor:
    """Returns the squared length of a step that is a tiny part of σ, or lost in rounding errors."""
    return 1e-8 * noise + 1e-20 * visits.rows.magnitude(frames.base)


class Progress:
    """Counts the rounds since squared steps last fell to half of their least size so far.

    Steps that keep one direction are getting somewhere even while they do not shrink, so their rounds count less.
    """

    def __init__(self, like: Tensor) -> None:
        self._least, self.idle_rounds = torch.full_like(like, math.inf), torch.zeros_like(like)

    def note(self, sizes: Tensor, is_steady: Tensor) -> None:
        has_halved = sizes < self._least / 2
        self._least = sizes.where(has_halved, self._least)
        self.idle_rounds = (self.idle_rounds + torch.where(is_steady, _STEADY_ROUND, 1)).masked_fill(has_halved, 0)

"""Sums a problem up in the few facts by which a step strategy is chosen."""

from typing import NamedTuple

from torch import Tensor

from ....manifolds.kernels import maps
from ...data.axes import Polygons, middle
from ...terms.problem import Problem
from ...terms.stiffness import breaks_ties, is_stiff
from .normal_matrix import affords_own_matrix

_NEARLY_FLAT = 0.25  # a squared angle within which curvature hardly matters


class Difficulty(NamedTuple):
    """What is known of a problem before its first step, as far as it decides how the steps are best solved."""

    affords_own_matrix: bool
    is_compact: bool  # whether each whole polygon lies in a nearly flat region
    has_short_legs: bool  # whether that is true of each segment, and the problem is well posed and banded
    has_derivatives: bool = False  # whether any residual is a derivative of the curve, and so feels curvature sooner
    is_stiff: bool = False  # whether such residuals outweigh the samples

    @staticmethod
    def at_guess(problem: Problem, guess: Polygons) -> "Difficulty":
        """Measures the initial control polygons."""
        space, layout = problem.space, problem.layout

        def are_near(first: Tensor, second: Tensor) -> bool:
            return bool(maps.dist2(space, first, second).max() < _NEARLY_FLAT * space.metric_scale)

        is_round = space.has_plain_metric and not space.is_flat
        is_compact = is_round and are_near(middle(guess), guess)
        is_banded = is_round and layout.is_banded and layout.has_joints
        has_short_legs = is_banded and are_near(guess[:, :, :-1], guess[:, :, 1:])
        return Difficulty(affords_own_matrix(space, guess.shape[3:]), is_compact, has_short_legs)

    def with_penalties_of(self, problem: Problem) -> "Difficulty":
        """Takes into account penalties that are stiff, or so faint that the problem is nearly singular."""
        stiff = is_stiff(problem)
        has_short_legs = self.has_short_legs and not stiff and not breaks_ties(problem)
        return Difficulty(self.affords_own_matrix, self.is_compact, has_short_legs, bool(problem.penalties), stiff)

"""A fit as a sum of terms over the control points of splines."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.gradients import needs_gradient
from ..._support.tracing import saving_plainly
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...splines.layout import Layout
from ..data.axes import PerCopy, PerCurve, Points, Polygons
from ..data.samples import SampleSet
from .constraints import FixedPoints
from .distance import DistanceTerm
from .losses import Loss
from .penalty import PenaltyTerm
from .spline_space import SplineSpace
from .term import CostTerm, Selection


@dataclass(frozen=True)
class Problem:
    """What is to be minimised on one leaf of a manifold, for a batch of curves.

    The cost, its gradient and its matrix come from the terms through `CostTerm` alone. The code around the iteration,
    such as the initial guess and the reductions, also looks at the samples. The first term must hold those.

    Attributes:
        splines: The splines among which to search.
        terms: The terms whose sum is the objective.
        copy_weights: The weight of each copy of the leaf in the whole manifold's squared distance, `(copies,)`.
        fixed: The control points that must not move, if there are any.
    """

    splines: SplineSpace
    terms: tuple[CostTerm, ...]
    copy_weights: Tensor
    fixed: FixedPoints | None = None

    @property
    def space(self) -> Geometry:
        return self.splines.geometry

    @property
    def layout(self) -> Layout:
        return self.splines.layout

    @property
    def curves(self) -> int:
        return self.splines.lengths.shape[0]

    @property
    def copies(self) -> int:
        return self.copy_weights.shape[0]

    @property
    def distance(self) -> DistanceTerm:
        assert isinstance(self.terms[0], DistanceTerm)
        return self.terms[0]

    @property
    def samples(self) -> SampleSet:
        return self.distance.samples

    @property
    def penalties(self) -> list[PenaltyTerm]:
        return [term for term in self.terms if isinstance(term, PenaltyTerm)]

    def penalty(self, order: int) -> PenaltyTerm | None:
        """Returns the penalty on the derivative of this order, if there is one."""
        return next((term for term in self.penalties if term.order == order), None)

    # The objective.

    def cost_and_descent(self, points: Polygons) -> tuple[PerCopy, Polygons]:
        """Returns the objective, and minus half of its Riemannian gradient in the free control points."""
        costs, gradients = [], []
        with torch.enable_grad(), saving_plainly():
            moving = points.detach().requires_grad_()
            for term in self.terms:
                cost = term.local_cost(self.splines, moving)
                costs.append(term.ranks.sum(cost.detach()))
                gradients.append(term.ranks.sum(torch.autograd.grad(cost.sum(), moving)[0]))
        gradient = maps.gradient(self.space, points, sum(gradients[1:], gradients[0]))
        return sum(costs[1:], costs[0]), self.free_part(gradient / -2)

    def penalty_cost(self, points: Polygons) -> PerCopy:
        """Returns the penalties' share of the objective."""
        costs = [term.local_cost(self.splines, points) for term in self.penalties]
        return sum(costs, points.new_zeros(points.shape[:2]))

    def rounding_weight(self, points: Polygons) -> PerCurve:
        """Returns the sum of the terms' `rounding_weight`."""
        weights = [term.rounding_weight(self.splines, points) for term in self.terms]
        return sum(weights[1:], weights[0])

    def has_extra_blocks(self) -> PerCurve:
        """Says whether each curve's Gauss-Newton matrix has a part that its objective lacks."""
        none = torch.zeros(self.curves, dtype=torch.bool, device=self.copy_weights.device)
        return functools.reduce(torch.logical_or, (term.has_extra_blocks() for term in self.penalties), none)

    def sum_over_copies(self, values: Tensor) -> Tensor:
        """Sums the last axis with the weights that the copies have in the whole manifold."""
        return (values * self.copy_weights).sum(-1)

    # The constraints.

    def constrained(self, points: Polygons) -> Polygons:
        """Returns the polygons with the fixed points in their places."""
        return points if self.fixed is None else self.fixed.imposed_on(self.space, points)

    def free_part(self, vectors: Polygons) -> Polygons:
        """Returns the vectors with zeros at the fixed points."""
        return vectors if self.fixed is None else self.fixed.zeroed_in(vectors)

    # Related problems.

    def with_penalties(self, *penalties: PenaltyTerm) -> "Problem":
        """Replaces the penalties. Those without an effect are left out."""
        others = [term for term in self.terms if not isinstance(term, PenaltyTerm)]
        return replace(self, terms=(*others, *(term for term in penalties if term.has_effect(self.splines))))

    def with_distance(self, term: DistanceTerm) -> "Problem":
        return self if term is self.terms[0] else replace(self, terms=(term, *self.terms[1:]))

    def with_loss(self, loss: Loss) -> "Problem":
        """Replaces the loss on the distances."""
        return self if loss == self.distance.loss else self.with_distance(replace(self.distance, loss=loss))

    def with_samples(self, samples: SampleSet) -> "Problem":
        """Replaces the samples' times and weights."""
        return self.with_distance(replace(self.distance, samples=samples))

    def with_geometry(self, geometry: Geometry) -> "Problem":
        return replace(self, splines=replace(self.splines, geometry=geometry))

    @property
    def given_points(self) -> tuple[Tensor, ...]:
        """The points of the manifold that define the problem: the samples, and then any fixed control points."""
        return (self.distance.y,) if self.fixed is None else (self.distance.y, self.fixed.points)

    def with_given_points(self, y: Points, *fixed: Polygons) -> "Problem":
        """Replaces the `given_points`, as for a change of coordinates."""
        terms = replace(self.distance, y=y), *self.terms[1:]
        return replace(self, terms=terms, fixed=self.fixed and self.fixed.at(*fixed))

    def _selected(self, selection: Selection) -> "Problem":
        terms = tuple(term.select(selection) for term in self.terms)
        copy_weights = self.copy_weights if selection.copies is None else self.copy_weights.new_ones(1)
        fixed = self.fixed and self.fixed.select(selection)
        return Problem(self.splines.of_curves(selection.curves), terms, copy_weights, fixed)

    def select(self, curves: PerCurve) -> "Problem":
        """Returns the problem of the curves in a mask."""
        chosen = curves.nonzero().squeeze(1)
        return self if len(chosen) == self.curves else self._selected(Selection(chosen))

    def separate(self, copies: PerCopy) -> "Problem":
        """Returns the problem in which each copy in a mask is a curve of its own."""
        return self._selected(Selection(*copies.nonzero().unbind(1)))

    # For differentiating the solution.

    @property
    def tensors(self) -> list[Tensor]:
        """All tensors on which the optimum depends."""
        fixed = [] if self.fixed is None else [self.fixed.points]
        return [self.splines.lengths, *(tensor for term in self.terms for tensor in term.tensors), *fixed]

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Problem":
        """Returns the same problem with others in the place of its `tensors`."""
        given = iter(tensors)
        splines = replace(self.splines, lengths=next(given))
        terms = tuple(term.with_tensors([next(given) for _ in term.tensors]) for term in self.terms)
        return Problem(splines, terms, self.copy_weights, self.fixed and self.fixed.at(next(given)))

    @property
    def is_tracked(self) -> bool:
        """Whether autograd needs the gradient of the solution."""
        return needs_gradient(*self.tensors)

"""The splines among which a fit searches, as functions of their independent control points."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.gradients import needs_gradient
from ..._support.numerics import gauss_legendre
from ..._support.ranks import Ranks
from ...manifolds.core.geometry import Geometry, Jet
from ...manifolds.kernels import maps
from ...manifolds.products.power import PowerGeometry
from ...splines import evaluation
from ...splines.layout import Layout
from ...splines.stencil import Stencil
from ..data.axes import PerCopy, Points, Polygons, as_curves, as_leaf, as_polygons
from ..data.samples import SampleSet


@functools.lru_cache(maxsize=16)
def _power(space: Geometry) -> Geometry:
    return PowerGeometry(space, 1.0)


@dataclass(frozen=True)
class SplineSpace:
    """All splines on one leaf with a given layout, and with given knots for each curve.

    Attributes:
        geometry: The leaf.
        layout: The degrees, and how the segments join.
        lengths: The durations of the segments `(curves, L)`, scaled to add up to L.
        is_even: Whether all of those are 1.
        differenced: Whether second derivatives in the points may come from differences, as in `evaluation.motion`.
    """

    geometry: Geometry
    layout: Layout
    lengths: Tensor
    is_even: bool
    differenced: bool = False

    def with_lengths(self, lengths: Tensor) -> "SplineSpace":
        return replace(self, lengths=lengths, is_even=bool((lengths == 1).all()))

    def of_curves(self, curves: Tensor) -> "SplineSpace":
        """Returns the space of the listed curves."""
        return replace(self, lengths=self.lengths[curves])

    @property
    def _uneven_lengths(self) -> Tensor | None:
        """The lengths, or None where evaluation can do without them."""
        return self.lengths if not self.is_even or needs_gradient(self.lengths) else None

    @functools.cached_property
    def quadrature_rule(self) -> Tensor:
        """The nodes and the weights of a Gauss-Legendre rule on [0, 1] that suits the degree, as two rows."""
        return torch.from_numpy(gauss_legendre(self.layout.degree + 2)).to(self.lengths.device)

    @functools.cached_property
    def quadrature(self) -> SampleSet:
        """The rule's nodes on every segment of every curve. Each rank has them all."""
        (nodes, weights), (curves, segments) = self.quadrature_rule, self.lengths.shape
        times = (torch.arange(segments, device=nodes.device).unsqueeze(1) + nodes).flatten()
        index = torch.arange(curves, device=nodes.device).repeat_interleave(len(times))
        return SampleSet(index, times.repeat(curves), weights.repeat(curves * segments), curves, segments, Ranks())

    def elapsed(self, times: Tensor, index: Tensor) -> Tensor:
        """Converts times that count segments into true times, in units of the mean segment."""
        if self.is_even:
            return times
        segment = times.clamp(0, self.layout.segments - 1).long()
        return self.lengths.cumsum(1)[index, segment] + (times - segment - 1) * self.lengths[index, segment]

    def expand(self, points: Polygons) -> Polygons:
        """Returns all control points, the dependent ones included."""
        copies, lengths = points.shape[1], self._uneven_lengths
        lengths = None if lengths is None else lengths.repeat_interleave(copies, 0)
        return as_polygons(evaluation.expand(self.geometry, self.layout, as_curves(points), lengths), copies)

    def longest_legs(self, points: Polygons) -> PerCopy:
        """Returns the length of the longest leg of each control polygon."""
        lengths = self.lengths.repeat_interleave(points.shape[1], 0)
        return self.layout.longest_leg(self.geometry, as_curves(self.expand(points)), lengths).view(points.shape[:2])

    def _evaluate(self, points: Polygons, times: Tensor, index: Tensor, order: int) -> Jet:
        """Returns the splines' points and, for an order above 0, their exact derivative of that order."""
        is_single, at = points.shape[1] == 1, self.layout.samples(times, index)
        space, own = (self.geometry, points.squeeze(1)) if is_single else (_power(self.geometry), as_leaf(points))
        jet = evaluation.spline_jet(space, own, at, order, self._uneven_lengths, differenced=self.differenced)
        return tuple(each.unsqueeze(1) for each in jet) if is_single else jet

    def at(self, points: Polygons, times: Tensor, index: Tensor) -> Points:
        """Evaluates the curve `index[i]` at `times[i]`."""
        return self._evaluate(points, times, index, 0)[0]

    def derivative_at(self, points: Polygons, times: Tensor, index: Tensor, order: int) -> Jet:
        """Returns the splines' points, and their velocities (order 1) or covariant accelerations (order 2)."""
        if evaluation.has_exact_derivatives(self.geometry, points):
            return self._evaluate(points, times, index, order)
        stencil = Stencil.of(self.geometry, self.layout.degree, order)
        nearby = stencil.times_around(times)
        values = self.at(points, nearby.flatten(), index.repeat_interleave(nearby.shape[1]))
        return stencil.derivative(self.geometry, values.unflatten(0, nearby.shape))

    def rounding_growth(self, points: Polygons, order: int) -> float:
        """Returns the factor by which `derivative_at` magnifies the squared rounding errors of the control points."""
        if evaluation.has_exact_derivatives(self.geometry, points):
            return (2.0 * self.layout.degree) ** (2 * order)
        return Stencil.of(self.geometry, self.layout.degree, order).rounding_growth

    def squared_distances(self, points: Polygons, samples: SampleSet, y: Points) -> Tensor:
        """Returns the squared distances `(samples, copies)` from the splines to a target at each sample."""
        if self.differenced:
            return self.geometry.dist2(self.at(points, samples.times, samples.index), y)
        if points.shape[1] > 1 or self._uneven_lengths is not None:
            return maps.dist2(self.geometry, self.at(points, samples.times, samples.index), y)
        at = self.layout.samples(samples.times, samples.index)
        return evaluation.spline_dist2(self.geometry, points.squeeze(1), at, y.squeeze(1)).unsqueeze(1)

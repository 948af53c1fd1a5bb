"""The maths of a curved space, on trusted tensors whose leading dimensions broadcast."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import pseudo_random
from ..._support.smooth import root
from ..._support.tensors import flatten_last, pad, split_shape
from ..._support.tracing import vjp

# A point, followed by any number of tangent vectors at it.
Jet = tuple[Tensor, ...]


SMALL_DIMENSION = 16  # up to which a fit's own normal matrix is cheap beside the evaluation of its curves
_LONGEST_MOVE = 10_000  # beyond which an angle in float32 has lost most of its digits anyway


def bounded(moves: Tensor) -> Tensor:
    """Limits the coordinates of a network's moves on a curved space, so that their squares cannot overflow."""
    return moves.clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


class Factor(NamedTuple):
    """A factor of a product, in as many copies as its tensors have entries on the axis before the points."""

    space: Geometry
    weights: Tensor | float  # on the squared distance: one for each copy, or one for all

    def weigh(self, values: Tensor) -> Tensor:
        """The weighted sum over the last axis."""
        weights = self.weights.to(values) if isinstance(self.weights, Tensor) else self.weights
        return (values * weights).sum(-1)

    def unweigh(self, vectors: Tensor) -> Tensor:
        """Divides each copy's vector by its weight."""
        is_each = isinstance(self.weights, Tensor)
        return vectors / (pad(torch.as_tensor(self.weights).to(vectors), self.space.ndim) if is_each else self.weights)


class Perturbation:
    """A way to find the first derivatives of curves in many directions at once.

    A point and some points near it form a stack. Curves through stacks are evaluated like any others, and the
    differences within the resulting stacks give the derivatives.

    Attributes:
        geometry: The geometry whose points are the stacks.
    """

    geometry: Geometry

    def stack(self, x: Tensor, moves: Tensor, spacing: float) -> Tensor:
        """Returns stacks that start with x `(..., *P)`, for steps of `spacing` along `moves` `(..., count, *P)`."""
        raise NotImplementedError

    def changes(self, values: Tensor, spacing: float) -> Tensor:
        """Returns the derivatives `(..., count, *P)` along the moves, from a function's values on such stacks."""
        raise NotImplementedError


class SolverHints(NamedTuple):
    """A geometry's advice on how to fit splines in plain torch. It affects the speed, and never the result."""

    largest_dimension: float  # up to which the Gauss-Newton matrix is worth its cost
    needs_newton: bool = False  # whether that matrix is so far from the Hessian that it should only precondition it
    has_costly_maps: bool = False  # whether evaluations should be saved even at the price of rougher steps
    perturbation: Perturbation | None = None  # a quicker one than central differences


class Geometry:
    """A new geometry needs the methods up to `dimension`. The rest follow from them."""

    ndim: int
    kernel: str | None = None  # its name in csrc/geometry/registry.h
    is_flat = False  # geodesics are straight lines in the coordinates
    has_units = False  # each coordinate is in a unit that the user chose, so no length is small or large in itself
    has_plain_metric = False  # the metric is a constant multiple of the coordinates' dot product
    metric_scale = 1.0  # that multiple
    needs_centring = False  # solvers work best where `centred` puts the data
    has_series = False  # it has `geodesic_series`, which is quicker than derivatives of `geodesic`
    has_gauge = False  # several arrays stand for one point
    has_spans = False  # geodesics stay in the linear span of their ends and `fixed_direction`
    can_wind = True  # a fit may have an optimum for each way round it, for all that is known
    injectivity_radius = math.inf
    reach: int | None = None  # how far a layer's control points may lie from its anchor
    precision = 1e-14  # of the maps, in float64
    has_connection = True  # `covariant` is right, and the maps can be differentiated twice
    needs_float64_time_gradient = False
    needs_float64 = False  # for the many maps in a row that a curve takes

    @property
    def can_average(self) -> bool:
        """Whether the projected average of aligned arrays is near their mean."""
        return self.has_plain_metric or self.is_flat

    @property
    def solver_hints(self) -> SolverHints:
        """In a flat space the matrix of a line is exact, and under a plain metric it is a good preconditioner."""
        return SolverHints(-1 if self.is_flat else SMALL_DIMENSION if self.has_plain_metric else math.inf)

    @property
    def first_order(self) -> Geometry:
        """For solvers: the same values and first derivatives in the points, and perhaps no others, but sooner."""
        return self

    def project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        raise NotImplementedError

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        """The exponential of u, and the vectors carried there in parallel."""
        raise NotImplementedError

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """R(u, v)w, which on the unit sphere is <v, w> u - <u, w> v."""
        raise NotImplementedError("This manifold has no curvature tensor.")

    def dimension(self, shape: Sequence[int]) -> int:
        raise NotImplementedError

    # Maps that follow from those above.

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self.advance(x, u)[0]

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        """As `advance` to first order, for any input: vectors need not be tangent, and errors do not pile up."""
        y, *moved = self.advance(x, *(self.tangent(x, vector) for vector in (u, *vectors)))
        return self.project(y), *moved

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        end, moved = self.advance(x, self.log(x, y), v)
        return self.align(y, end, moved)[1]

    def approximate_transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Returns the tangent vector v at x in a form that solvers may add to vectors at a nearby point y.

        The coordinates serve as they are, unless the metric changes quickly from point to point.
        """
        return v

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        """The array for y that is nearest to x, and vectors at y as seen from that array."""
        return y, *vectors

    def align_sequence(self, points: Tensor) -> Tensor:
        """Aligns each of (curves, Q, *P) to the one before."""
        return points

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.exp(x, t * self.log(x, y))

    def geodesic_series(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """On power series in t itself, whose first two or three terms lie on the axis before the points'."""
        raise NotImplementedError

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        u = self.log(x, y)
        return self.inner(x, u, u)

    def dist(self, x: Tensor, y: Tensor) -> Tensor:
        return root(self.dist2(x, y))

    def approximate_log(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithm up to terms of third order, which differences of nearby points do not see."""
        return self.log(x, y)

    def descent_and_dist2(self, x: Tensor, y: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """Minus half the gradient of the squared distance in x, which may be off by `slack`, and that distance.

        Where the former is only a guess, because an iteration has failed, the latter is infinite.
        """
        u = self.log(x, y)
        return u, self.inner(x, u, u)

    def descent_to_tangent(self, x: Tensor, descents: Tensor) -> Tensor:
        """The tangent vector for a sum of attractions, which a geometry may give in a cheaper form."""
        return descents

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient, from the gradient u in the coordinates."""
        return self.tangent(x, u) if self.metric_scale == 1 else self.tangent(x, u) / self.metric_scale

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        """The array whose dot product with a tangent vector is the inner product with u."""
        if self.has_plain_metric:
            return u if self.metric_scale == 1 else self.metric_scale * u
        return vjp(lambda v: self.inner(x, u, v).sum(), torch.zeros_like(u))[1](u.new_ones(()))[0]

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """Makes a tangent vector of any numbers, such as a network's, at which the maps stay finite."""
        return self.shortened(x, self.tangent(x, u if self.is_flat else bounded(u)))

    def shortened(self, x: Tensor, u: Tensor) -> Tensor:
        """Makes a tangent vector smoothly shorter than `reach`."""
        return u if self.reach is None else u * pad(1 + self.inner(x, u, u) / self.reach**2, self.ndim).rsqrt()

    def basis(self, x: Tensor) -> Tensor:
        """An orthonormal basis of each tangent space: (..., *P) to (..., dimension, *P)."""
        batch, shape = split_shape(x, self.ndim)
        size, x = math.prod(shape), x.unsqueeze(len(batch))
        axes = self.tangent(x, torch.eye(size, dtype=x.dtype, device=x.device).reshape((size, *shape)))
        axes = axes.expand(*batch, size, *shape)
        # Gram and Schmidt's method, longest first. An eigensolver would make the host wait for a GPU.
        both = torch.cat([flatten_last(each, self.ndim) for each in (axes, self.lower(x, axes))], -1)
        found = [both[..., :0, :]]
        for _ in range(self.dimension(shape)):
            square, place = (both[..., :size] * both[..., size:]).sum(-1, keepdim=True).max(-2, keepdim=True)
            found.append(both.take_along_dim(place, -2) * square.rsqrt())
            both = both - (both[..., :size] @ found[-1][..., size:].mT) * found[-1]
        return torch.cat(found, -2)[..., :size].reshape(*batch, len(found) - 1, *shape)

    def centred(self, center: Tensor, x: Tensor, *, undoes: bool = False) -> Tensor:
        """By an isometry that takes `center` to where the metric is the coordinates' dot product."""
        raise NotImplementedError

    def fixed_direction(self, size: int, like: Tensor) -> Tensor:
        """A unit vector. With `has_spans`, all orthogonal maps of a point's first axis that keep it are isometries."""
        return torch.eye(1, size, dtype=like.dtype, device=like.device)[0]

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        """The logarithm of the volume element up to the injectivity radius, if it depends on the radius alone."""
        return None

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.project(pseudo_random(shape, like))

    def random(self, noise: Tensor) -> Tensor:
        """Points from standard normal noise of their shape."""
        return self.project(noise)

    def covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        """The covariant acceleration, from the rates of change of a curve's coordinates and its velocity's."""
        return self.tangent(x, velocity_change)

    def on_leaves(self, function: Callable[..., Jet], *jet: Tensor) -> Jet:
        """function(leaf, *its jet) for each of the geometries that this one is a product of. By default, itself."""
        return function(self, *jet)

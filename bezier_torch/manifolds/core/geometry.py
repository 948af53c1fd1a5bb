"""The interface of a manifold's maths, on tensors that are not checked and whose leading dimensions broadcast."""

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

# A jet is a point followed by any number of tangent vectors at it, such as a curve's velocity and acceleration.
Jet = tuple[Tensor, ...]


# Up to this dimension, a fit's own normal matrix is cheap beside the evaluation of its curves.
SMALL_DIMENSION = 16
_LONGEST_MOVE = 10_000  # A larger angle has lost most of its digits in float32 anyway.


def bounded(moves: Tensor) -> Tensor:
    """Limits the coordinates of a network's moves on a curved space, so that their squares cannot overflow."""
    return moves.clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


class Factor(NamedTuple):
    """One factor of a product. Its tensors have an axis of copies before the dimensions of a point."""

    space: Geometry
    weights: Tensor | float  # on the squared distance: one for each copy, or one for all

    def weigh(self, values: Tensor) -> Tensor:
        """Returns the weighted sum of the copies' values, which lie on the last axis."""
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
    """The maths of one Riemannian manifold.

    Points and tangent vectors have the shape `(..., *P)`. A new geometry sets `ndim`, and implements the methods from
    `project` to `dimension`. The others follow from those, and it may override them with quicker or more accurate
    forms.

    Attributes:
        ndim: The number of dimensions in the shape P of one point.
        kernel: The name of its kernels in csrc/geometry/registry.h, or None if it has none.
        is_flat: Whether geodesics are straight lines in the coordinates.
        has_units: Whether the coordinates are in units that the user chose, so that no length is small or large in
            itself.
        has_plain_metric: Whether the metric is a constant multiple of the coordinates' dot product.
        metric_scale: That multiple, if the metric is plain.
        has_gauge: Whether it is a quotient space, in which several arrays stand for one point, as q and -q do for a
            rotation. `align` then chooses among them.
        has_spans: Whether each geodesic stays in the linear span of its ends and `fixed_direction`.
        has_series: Whether it implements `geodesic_series`, which is quicker than differentiating `geodesic`.
        has_connection: Whether `covariant` is right, and the maps can be differentiated twice.
        can_wind: Whether a fit may have a local optimum for each way of winding round the manifold.
        injectivity_radius: The length up to which every geodesic is the shortest path between its ends.
        reach: How far a network layer's control points may lie from their anchor, or None for no limit.
        precision: The accuracy of the maps in float64.
        needs_centring: Whether the coordinates' size says nothing about lengths, so that tolerances in the coordinates
            hold only after `centred` has moved the data.
        needs_float64: Whether the many maps in a row that a curve takes are too inaccurate in float32.
        needs_float64_time_gradient: Whether the kernels' gradient in a curve's times is too inaccurate in float32.
    """

    ndim: int
    kernel: str | None = None
    is_flat = False
    has_units = False
    has_plain_metric = False
    metric_scale = 1.0
    has_gauge = False
    has_spans = False
    has_series = False
    has_connection = True
    can_wind = True
    injectivity_radius = math.inf
    reach: int | None = None
    precision = 1e-14
    needs_centring = False
    needs_float64 = False
    needs_float64_time_gradient = False

    @property
    def can_average(self) -> bool:
        """Whether the projected average of aligned arrays is near their Fréchet mean."""
        return self.has_plain_metric or self.is_flat

    @property
    def solver_hints(self) -> SolverHints:
        """The geometry's advice on how to fit splines on it in plain torch."""
        # The normal matrix of a scalar spline is exact in flat space, and a good preconditioner under a plain metric.
        return SolverHints(-1 if self.is_flat else SMALL_DIMENSION if self.has_plain_metric else math.inf)

    @property
    def first_order(self) -> Geometry:
        """A quicker geometry for solvers, in which only values and first derivatives in the points need be right."""
        return self

    def project(self, x: Tensor) -> Tensor:
        """Returns the point of the manifold that the array x stands for, which is usually the nearest one."""
        raise NotImplementedError

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """Returns the projection of the array u onto the tangent space at x."""
        raise NotImplementedError

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """Returns the Riemannian inner product `(...)` of the tangent vectors u and v at x."""
        raise NotImplementedError

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the logarithm of y at x, which is the initial velocity of the shortest geodesic from x to y."""
        raise NotImplementedError

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        """Returns the end of the geodesic that leaves x with velocity u, and the vectors' parallel transport there."""
        raise NotImplementedError

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """Returns the Riemann curvature tensor R(u, v)w at x, which on the unit sphere is <v, w> u - <u, w> v."""
        raise NotImplementedError("This manifold has no curvature tensor.")

    def dimension(self, shape: Sequence[int]) -> int:
        """Returns the dimension of the manifold whose points have this shape."""
        raise NotImplementedError

    # Maps that follow from those above.

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        """Returns the exponential of u at x, which is the end of the geodesic that leaves x with velocity u."""
        return self.advance(x, u)[0]

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        """Returns a retraction of u and a transport of the vectors, which agree with `advance` to first order.

        The arrays need not be tangent, and the new point is projected, so rounding errors do not pile up over steps.
        """
        y, *moved = self.advance(x, *(self.tangent(x, vector) for vector in (u, *vectors)))
        return self.project(y), *moved

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Returns the parallel transport of v along the shortest geodesic from x to y."""
        end, moved = self.advance(x, self.log(x, y), v)
        return self.align(y, end, moved)[1]

    def approximate_transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Returns the tangent vector v at x in a form that solvers may add to vectors at a nearby point y.

        The coordinates serve as they are, unless the metric changes quickly from point to point.
        """
        return v

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        """Returns the array for the point y that is nearest to x, and the vectors at y moved to that array."""
        return y, *vectors

    def align_sequence(self, points: Tensor) -> Tensor:
        """Returns sequences of points `(curves, Q, *P)` with each array aligned to the one before it."""
        return points

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Returns the point at time t on the shortest geodesic from x (t = 0) to y (t = 1). t broadcasts with x."""
        return self.exp(x, t * self.log(x, y))

    def geodesic_series(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Returns the Taylor coefficients in t of `geodesic(t, x(t), y(t))`, given those of x and y.

        The first two or three coefficients lie on the axis before the dimensions of a point.
        """
        raise NotImplementedError

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the squared geodesic distance `(...)` between x and y."""
        u = self.log(x, y)
        return self.inner(x, u, u)

    def dist(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the geodesic distance `(...)` between x and y, whose gradient is 0 where they coincide."""
        return root(self.dist2(x, y))

    def approximate_log(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the logarithm of y at x up to terms of third order, which suffices for finite differences."""
        return self.log(x, y)

    def descent_and_dist2(self, x: Tensor, y: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """Returns minus half the gradient in x of the squared distance to y, and that squared distance.

        The first result is `log(x, y)`, unless the geometry has a cheaper form that `descent_to_tangent` converts. It
        may be off by `slack`. Where it is only a guess, because an iteration has failed, the distance is infinite.
        """
        u = self.log(x, y)
        return u, self.inner(x, u, u)

    def descent_to_tangent(self, x: Tensor, descents: Tensor) -> Tensor:
        """Returns the tangent vector at x for a weighted sum of first results of `descent_and_dist2`."""
        return descents

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """Returns the Riemannian gradient at x of a function whose gradient in the coordinates is u."""
        return self.tangent(x, u) if self.metric_scale == 1 else self.tangent(x, u) / self.metric_scale

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        """Lowers the index of u: returns the array whose dot product with any tangent vector v is `inner(x, u, v)`."""
        if self.has_plain_metric:
            return u if self.metric_scale == 1 else self.metric_scale * u
        return vjp(lambda v: self.inner(x, u, v).sum(), torch.zeros_like(u))[1](u.new_ones(()))[0]

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """Turns arbitrary numbers, such as a network's outputs, into a tangent vector at which the maps stay finite."""
        return self.shortened(x, self.tangent(x, u if self.is_flat else bounded(u)))

    def shortened(self, x: Tensor, u: Tensor) -> Tensor:
        """Returns u / √(1 + |u|² / reach²), which is shorter than `reach`, or u itself if there is no such limit."""
        return u if self.reach is None else u * pad(1 + self.inner(x, u, u) / self.reach**2, self.ndim).rsqrt()

    def basis(self, x: Tensor) -> Tensor:
        """Returns an orthonormal basis `(..., dimension, *P)` of the tangent space at each point `(..., *P)`."""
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
        """Moves x by a linear isometry that takes `center` to where the metric is the coordinates' dot product.

        x may be a point or a tangent vector. With `undoes`, the inverse isometry is applied.
        """
        raise NotImplementedError

    def fixed_direction(self, size: int, like: Tensor) -> Tensor:
        """Returns a unit vector such that every orthogonal map of a point's first axis that fixes it is an isometry.

        It has this meaning only if `has_spans` is true.
        """
        return torch.eye(1, size, dtype=like.dtype, device=like.device)[0]

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        """Returns the logarithm of the volume element in polar coordinates, up to a constant, at these radii.

        It holds up to the injectivity radius. The result is None unless the element depends on the radius alone.
        """
        return None

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """Returns one fixed point of this shape, with the dtype and device of `like`."""
        return self.project(pseudo_random(shape, like))

    def random(self, noise: Tensor) -> Tensor:
        """Returns random points, made from standard normal noise of their shape."""
        return self.project(noise)

    def covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        """Returns a curve's covariant acceleration, given the time derivatives of the arrays x and `velocity`."""
        return self.tangent(x, velocity_change)

    def on_leaves(self, function: Callable[..., Jet], *jet: Tensor) -> Jet:
        """Calls `function(leaf, point, *vectors)` on each leaf's part of a jet, and joins the jets that it returns.

        A *leaf* is a factor that is not itself a product. A geometry that is no product is its own only leaf.
        """
        return function(self, *jet)

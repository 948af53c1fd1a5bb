"""What the library asks of a geometry, without the checks and casts that face the user."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.curve import Samples, native_change, native_curve, reference_curve
from .._ops.extension import is_native
from .._ops.geometry import FLAT, QUATERNIONS, SPHERE
from .._ops.operator import push_forward, takes_operators
from .._ops.sasaki import native_euler
from .._support.smooth import root
from .._support.tensors import first_true, flatten_last, generic, name_entry, pad, split_shape
from .._support.tracing import vjp

# How far from the manifold data may be, as after rounding in a text file.
TOLERANCE = 1e-2


class Part(NamedTuple):
    """A factor of a product, in as many copies as its tensors have entries on the axis before the points."""

    space: Space
    weights: Tensor | float  # on the squared distance: one for each copy, or one for all

    def weigh(self, values: Tensor) -> Tensor:
        """The weighted sum over the last axis."""
        weights = self.weights.to(values) if isinstance(self.weights, Tensor) else self.weights
        return (values * weights).sum(-1)

    def unweigh(self, vectors: Tensor) -> Tensor:
        """Divides each copy's vector by its weight."""
        is_each = isinstance(self.weights, Tensor)
        return vectors / (pad(torch.as_tensor(self.weights).to(vectors), self.space.ndim) if is_each else self.weights)


class Space:
    """A new geometry needs the methods up to `_dimension`. The rest have defaults."""

    ndim: int
    _parts: tuple[Part, ...] = ()  # see Composite
    _is_flat = False  # geodesics are straight lines in the coordinates
    _has_plain_metric = False  # the metric is a constant multiple of the coordinates' dot product
    _metric_scale = 1.0  # that multiple
    _has_gauge = False  # several arrays stand for one point
    _injectivity_radius = math.inf
    _precision = 1e-14  # of the maps, in float64

    def _projx(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        raise NotImplementedError

    def _logmap(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """The exponential of u, and the vectors carried there in parallel."""
        raise NotImplementedError

    def _curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        raise NotImplementedError(f"{self} has no curvature tensor.")

    def _dimension(self, shape: Sequence[int]) -> int:
        raise NotImplementedError

    # Maps that follow from those above.

    def _expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._advance(x, u)[0]

    def _retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """As `_advance` to first order, for any input: vectors need not be tangent, and errors do not pile up."""
        y, *moved = self._advance(x, *(self._proju(x, vector) for vector in (u, *vectors)))
        return self._projx(y), *moved

    def _transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        end, moved = self._advance(x, self._logmap(x, y), v)
        return self._align(y, end, moved)[1]

    def _align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """The array for y that is nearest to x, and vectors at y as seen from that array."""
        return y, *vectors

    def _chain(self, points: Tensor) -> Tensor:
        """Aligns each of (curves, Q, *P) to the one before."""
        return points

    def _geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._expmap(x, t * self._logmap(x, y))

    def _dist2(self, x: Tensor, y: Tensor) -> Tensor:
        u = self._logmap(x, y)
        return self._inner(x, u, u)

    def _dist(self, x: Tensor, y: Tensor) -> Tensor:
        return root(self._dist2(x, y))

    def _local(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithm up to terms of third order, which differences of nearby points do not see."""
        return self._logmap(x, y)

    def _attraction(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Minus half the gradient of the squared distance in x, and that distance."""
        u = self._logmap(x, y)
        return u, self._inner(x, u, u)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._proju(x, u)

    def _lower(self, x: Tensor, u: Tensor) -> Tensor:
        """The array whose dot product with a tangent vector is the inner product with u."""
        if self._has_plain_metric:
            return u if self._metric_scale == 1 else self._metric_scale * u
        return vjp(lambda v: self._inner(x, u, v).sum(), torch.zeros_like(u))[1](u.new_ones(()))[0]

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        """Smoothly shortens a vector whose exponential would overflow."""
        return u

    def _basis(self, x: Tensor) -> Tensor:
        """An orthonormal basis of each tangent space: (..., *P) to (..., dimension, *P)."""
        batch, shape = split_shape(x, self.ndim)
        size, x = math.prod(shape), x.unsqueeze(len(batch))
        axes = self._proju(x, torch.eye(size, dtype=x.dtype, device=x.device).reshape((size, *shape)))
        axes = axes.expand(*batch, size, *shape)
        rows = flatten_last(axes, self.ndim)
        values, vectors = torch.linalg.eigh(
            (rows @ flatten_last(self._lower(x, axes), self.ndim).mT).nan_to_num(0, 0, 0)
        )
        kept = slice(size - self._dimension(shape), size)
        return ((vectors[..., kept] * values[..., None, kept].rsqrt()).mT @ rows).reshape(*batch, -1, *shape)

    def _log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        """The logarithm of the volume element up to the injectivity radius, if it depends on the radius alone."""
        return None

    # Shapes and values.

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        """What a point's shape should be, if it is not."""
        return None

    def _check(self, tensor: Tensor, name: str, axes: str = "") -> None:
        """`axes` names those that must come before the point's own."""
        leading = axes.count(",") + 1 if axes else 0
        if tensor.ndim < self.ndim + leading:
            expected = f"(..., {axes}, *point)" if axes else "(..., *point)"
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but needs {expected}, and a point of {self} has "
                f"{self.ndim} dimensions."
            )
        fault = self._shape_fault(tensor.shape[tensor.ndim - self.ndim :])
        if fault is not None:
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but points of {self} have the shape {fault}."
            )

    def _defect(self, x: Tensor) -> Tensor:
        """How far each finite array is from being acceptable as data."""
        return flatten_last(x - self._projx(x), self.ndim).abs().amax(-1)

    def _explain(self, x: Tensor) -> str:
        """The rest of a sentence about one array with too large a defect."""
        return f"is not on {self}: projecting it moves a coordinate by {float(self._defect(x)):.3g}."

    def _check_values(self, x: Tensor, name: str | Callable[[int], str]) -> None:
        """Raises unless all arrays are finite and near the manifold. `name` may take a flat position."""
        batch, shape = split_shape(x, self.ndim)
        x = x.detach().reshape(math.prod(batch), *shape)
        label = name if callable(name) else lambda position: name_entry(str(name), position, batch)
        if not x.sum().isfinite() and (bad := first_true(~flatten_last(x.isfinite(), self.ndim).all(-1))) is not None:
            raise ValueError(f"{label(bad)} holds NaN or infinity. Remove it or, in a fit, give it the weight 0.")
        if (bad := first_true(~(self._defect(x) <= TOLERANCE))) is not None:
            raise ValueError(f"{label(bad)} {self._explain(x[bad])}")

    def _accept(self, x: Tensor, name: str | Callable[[int], str]) -> Tensor:
        """Data as points of the manifold, in float64."""
        x = x.double()
        self._check_values(x, name)
        return self._projx(x)

    def _origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self._projx(generic(shape, like))

    def _random(self, noise: Tensor) -> Tensor:
        """Points from standard normal noise of their shape."""
        return self._projx(noise)

    # Curves: points are (curves, Q, *P).

    def _geometry(self, points: Tensor) -> int | None:
        """The kernel for such points, if there is one."""
        return None

    def _kernel(self, points: Tensor) -> int | None:
        return self._geometry(points) if takes_operators(points) else None

    def _is_small_sphere(self, points: Tensor) -> bool:
        """Whether the solvers have kernels for such points."""
        geometry = self._geometry(points) if is_native(points) else None
        return geometry == QUATERNIONS or (geometry == SPHERE and points.shape[-1] == 3)

    def _curve(self, points: Tensor, at: Samples) -> Tensor:
        geometry = self._kernel(points)
        return self._reference_curve(points, at) if geometry is None else native_curve(geometry, points, at)

    def _reference_curve(self, points: Tensor, at: Samples) -> Tensor:
        return reference_curve(self._geodesic, self._projx(points), at)

    def _push(self, points: Tensor, at: Samples, moves: Tensor | None, rates: Tensor | None) -> tuple[Tensor, Tensor]:
        """The curves' points, and their tangent vectors when the control points or the times move."""
        geometry, x = self._kernel(points), self._curve(points, at)
        if geometry is None:
            change = push_forward(
                lambda moved, times: self._reference_curve(moved, at._replace(times=times)),
                (points, at.times),
                (moves, rates),
            )
        else:
            change = native_change(geometry, points, at, moves, rates)
        return x, self._proju(x, change) if self._has_gauge else change

    def _acceleration(self, points: Tensor, at: Samples) -> tuple[Tensor, Tensor]:
        """The curves' points and covariant accelerations."""

        def rate_of(function: Callable[[Tensor], Tensor], times: Tensor) -> tuple[Tensor, ...]:
            return torch.func.jvp(function, (times,), (torch.ones_like(times),))

        def motion(times: Tensor) -> Tensor:
            x, change = rate_of(lambda inner: self._reference_curve(points, at._replace(times=inner)), times)
            return torch.stack([x, self._proju(x, change)])

        state, change = rate_of(motion, at.times.clone(memory_format=torch.contiguous_format))
        return state[0], self._covariant(state[0], change[0], state[1], change[1])

    def _covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        """The covariant acceleration, from the rates of change of a curve's coordinates and its velocity's."""
        return self._proju(x, velocity_change)

    # Euler steps of the Sasaki metric: x and u are (rows, 2, *P), and lengths (rows,).

    def _euler(self, x: Tensor, u: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        geometry = self._kernel(x)
        if geometry is None or geometry == FLAT:
            return self._reference_euler(x, u, lengths, steps)
        return native_euler(geometry, x, u, lengths, steps)

    def _reference_euler(self, x: Tensor, velocity: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        p, length = self._projx(x[:, 0]), pad(lengths, self.ndim)
        u, v, w = (self._proju(p, vector) for vector in (x[:, 1], velocity[:, 0], velocity[:, 1]))
        for _ in range(steps):
            p, u, v, w = self._advance(p, length * v, u + length * w, v - length * self._curvature(p, u, w, v), w)
        return torch.stack([p, u], 1), torch.stack([v, w], 1)

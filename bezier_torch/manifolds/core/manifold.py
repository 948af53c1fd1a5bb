"""The geoopt interface that all our manifolds share."""

from collections.abc import Callable, Sequence
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..._ops.direct import DirectCall, are_like, is_direct
from ..._ops.registry import enter_twin
from ..._support.arguments import ArrayLike, as_real
from ..._support.gradients import needs_gradient, snapshots
from ..._support.numerics import in_full_precision
from ..._support.pickling import State, Versioned, is_private
from ..._support.reporting import warn_of_no_effect
from ..._support.smooth import root
from ..._support.tensors import broadcast_batches, is_same_shape, pad, split_shape
from ..kernels import distances, maps
from ..kernels.map_operator import JET_METHODS, direct_map
from .checks import Checks, explain_projection, projection_defect
from .geometry import Geometry

CLASSES: dict[str, type] = {}  # this package's manifolds by name, as spline files refer to them
_POSITIONAL = "factors"  # the setting that holds a constructor's *arguments


class Manifold(Versioned, geoopt.Manifold):
    """The base class of all manifolds here, which is a `geoopt.Manifold` that compares and hashes by value.

    Points and tangent vectors have the shape `(..., *P)`, where P is the shape of one point, and leading dimensions
    broadcast. Half-precision input is computed in float32. The methods check shapes and devices, but not values.
    """

    reversible = False
    geometry: Geometry  # It belongs to the class or, if the manifold has settings, to the instance.

    def __init__(self) -> None:
        super().__init__()  # Inherited as it is, it would take any keyword and ignore it.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("bezier_torch."):
            CLASSES[cls.__name__] = cls
        if "geometry" in vars(cls):
            cls.ndim = cls.geometry.ndim
            if cls.geometry.kernel is not None:
                enter_twin(cls.geometry)

    @property
    def name(self) -> str:
        """The name of the manifold's class."""
        return type(self).__name__

    def _settings(self) -> dict[str, Any]:
        """Returns the constructor's arguments, which define equality and are what files and pickles keep."""
        return {}

    def _to_state(self) -> State:
        state = {"settings": self._settings(), "training": self.training}
        if type(self) is not builtin_class(self):
            # A user's subclass keeps its attributes, except the private objects that the constructor makes anew.
            attributes = geoopt.Manifold.__getstate__(self)
            state["attributes"] = {name: value for name, value in attributes.items() if not is_private(value)}
        return state

    def _from_state(self, state: State) -> None:
        initialise(builtin_class(self), self, state["settings"])
        self.training = state["training"]
        if "attributes" in state:
            geoopt.Manifold.__setstate__(self, state["attributes"])

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Manifold) or type(self) is not type(other):
            return self is other
        own, others = settings_of(self), settings_of(other)
        return own.keys() == others.keys() and all(map(_is_equal, own.values(), others.values()))

    def __hash__(self) -> int:
        return hash(self.name)  # Torch hashes modules often, so the settings are left to __eq__.

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<{'x'.join(map(str, value.shape))} array>" if isinstance(value, Tensor) else repr(value)

        settings = self._settings()
        listed = [*map(repr, settings.pop(_POSITIONAL, ()))]
        listed += [f"{name}={show(value)}" for name, value in settings.items() if value is not None]
        return f"{self.name}({', '.join(listed)})"

    # Subclasses override these three to say what data is acceptable. `Checks` describes them.

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None

    def _defect(self, x: Tensor) -> Tensor:
        return projection_defect(self.geometry, x)

    def _explain(self, x: Tensor) -> str:
        return explain_projection(self, self._defect(x))

    @property
    def checks(self) -> Checks:
        """The checks of the shapes and values of this manifold's points."""
        return Checks(self, self.geometry, self._shape_fault, self._defect, self._explain)

    def _tensors(self, names: str, values: Sequence[ArrayLike]) -> list[Tensor]:
        """Converts the values to tensors, and checks their shapes and devices. `names` has a letter for each value."""
        tensors = [as_real(value, name) for name, value in zip(names, values)]
        x, checks = tensors[0], self.checks
        checks.shape(x, "x")
        for name, tensor in zip(names[1:], tensors[1:]):
            if tensor.device != x.device:
                raise ValueError(f"x is on {x.device}, but {name} is on {tensor.device}.")
            if is_same_shape(tensor.shape, x.shape):
                continue
            checks.shape(tensor, name)
            if split_shape(tensor, self.ndim)[1] != split_shape(x, self.ndim)[1]:
                shapes = f"{tuple(x.shape)} and {tuple(tensor.shape)}"
                raise ValueError(f"x and {name} have the shapes {shapes}, whose points differ in size.")
            broadcast_batches(" and ".join(names), *(split_shape(each, self.ndim)[0] for each in tensors))
        return tensors

    def _direct_map(self, method: str, x: Any, *others: Any) -> DirectCall | None:
        """Returns the short way to a method's kernel, if the arguments are small, alike and of a valid shape."""
        if not is_direct(x) or x.numel() > distances.MOST_COPIED or not are_like(x, others):
            return None
        space = self.geometry
        shape = x.shape[-space.ndim :]
        if len(shape) != space.ndim or self._shape_fault(shape) is not None:
            return None
        return direct_map(space, method, 1 + len(others), shape, x.device)

    def _run(self, function: Callable[..., Any], names: str, *values: ArrayLike) -> Any:
        """Checks the values, and calls `function(*tensors)` in full precision. `names` has a letter for each value."""
        return in_full_precision(function, *self._tensors(names, values))

    def _map(self, method: str, names: str, *values: Any) -> Any:
        """Calls a method of the geometry in its kernel, on copies of the values if a backward pass will read them."""
        call = self._direct_map(method, *values)
        if call is not None:
            results = call(*values)
            return results if method in JET_METHODS else results[0]
        space, tensors = self.geometry, self._tensors(names, values)
        if not space.is_flat:
            tensors = snapshots(*tensors)
        return in_full_precision(lambda *own: maps.run(method, space, *own), *tensors)

    def _measure(self, function: Callable[..., Tensor], names: str, *values: ArrayLike) -> Tensor:
        """Calls one of the functions in `distances`, which make their own copies."""
        return self._run(lambda *own: function(self.geometry, *own), names, *values)

    def _kept(self, numbers: Tensor, keepdim: bool) -> Tensor:
        return pad(numbers, self.ndim) if keepdim else numbers

    def projx(self, x: ArrayLike) -> Tensor:
        """Projects arrays onto the manifold.

        Args:
            x: Arrays `(..., *P)`.

        Returns:
            The points `(..., *P)` that the arrays stand for: the nearest ones, unless the class says otherwise.

        Raises:
            ValueError: If the shape of x does not end in that of a point.
            TypeError: If x does not hold real numbers.
        """
        return self._map("project", "x", x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Projects arrays onto the tangent spaces at some points.

        Args:
            x: Points `(..., *P)`.
            u: Arrays `(..., *P)`.

        Returns:
            The tangent part of u, `(..., *P)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("tangent", "xu", x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Converts a function's gradient in the coordinates to its Riemannian gradient.

        Args:
            x: Points `(..., *P)`.
            u: The gradient in the coordinates of x, `(..., *P)`.

        Returns:
            The tangent vectors g, `(..., *P)`, for which `inner(x, g, v)` is the function's derivative along any v.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("gradient", "xu", x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        """Computes the Riemannian inner product of tangent vectors.

        Args:
            x: Points `(..., *P)`.
            u: Tangent vectors at x, `(..., *P)`.
            v: Further tangent vectors at x, or None for u itself.
            keepdim: Whether the result keeps a dimension of size 1 for each dimension of a point.

        Returns:
            The inner products, `(...)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        v = u if v is None else v
        call = None if needs_gradient(x, u, v) else self._direct_map("inner", x, u, v)
        products = self._measure(distances.inner, "xuv", x, u, v) if call is None else call(x, u, v)[0]
        return self._kept(products, keepdim)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """Computes the Riemannian length of tangent vectors.

        Args:
            x: Points `(..., *P)`.
            u: Tangent vectors at x, `(..., *P)`.
            keepdim: Whether the result keeps a dimension of size 1 for each dimension of a point.

        Returns:
            The lengths, `(...)`. Their gradient at a zero vector is 0.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._kept(self._measure(distances.norm, "xu", x, u), keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """Computes the length of the shortest geodesic between points.

        Args:
            x: Points `(..., *P)`.
            y: Other points `(..., *P)`.
            keepdim: Whether the result keeps a dimension of size 1 for each dimension of a point.

        Returns:
            The distances, `(...)`. Their gradient at coincident points is 0.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        call = self._direct_map("dist2", x, y)
        lengths = self._measure(distances.dist, "xy", x, y) if call is None else root(call(x, y)[0])
        return self._kept(lengths, keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """Computes the squared geodesic distance, which unlike the distance is smooth at coincident points.

        Args:
            x: Points `(..., *P)`.
            y: Other points `(..., *P)`.
            keepdim: Whether the result keeps a dimension of size 1 for each dimension of a point.

        Returns:
            The squared distances, `(...)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        call = self._direct_map("dist2", x, y)
        squares = self._measure(distances.dist2, "xy", x, y) if call is None else call(x, y)[0]
        return self._kept(squares, keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Computes the exponential map, which follows a geodesic for one unit of time.

        Args:
            x: The geodesics' starting points, `(..., *P)`.
            u: Their initial velocities, which are tangent vectors at x.

        Returns:
            The geodesics' ends, `(..., *P)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("advance", "xu", x, u)[0]

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """Computes the logarithmic map, which is the shortest tangent vector u with `expmap(x, u) = y`.

        Args:
            x: The starting points, `(..., *P)`.
            y: The points to reach, `(..., *P)`.

        Returns:
            The initial velocities `(..., *P)` of the shortest geodesics from x to y.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("log", "xy", x, y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transports tangent vectors in parallel along the shortest geodesic between two points.

        Args:
            x: The starting points, `(..., *P)`.
            y: The points to reach, `(..., *P)`.
            v: Tangent vectors at x.

        Returns:
            The tangent vectors at y, `(..., *P)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("transport", "xyv", x, y, v)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Follows a geodesic for one unit of time, and transports tangent vectors along it in parallel.

        Args:
            x: The geodesics' starting points, `(..., *P)`.
            u: Their initial velocities, which are tangent vectors at x.
            v: Tangent vectors at x.

        Returns:
            The points `expmap(x, u)`, and v transported there.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("advance", "xuv", x, u, v)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Takes an optimizer's step, which agrees with `expmap` to first order at least and stays on the manifold.

        Args:
            x: Points `(..., *P)`.
            u: The steps `(..., *P)`, of which only the tangent part counts.

        Returns:
            The new points, `(..., *P)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("retract", "xu", x, u)[0]

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Takes an optimizer's step, and transports a vector such as its momentum to the new point.

        Args:
            x: Points `(..., *P)`.
            u: The steps `(..., *P)`, of which only the tangent part counts.
            v: Arrays `(..., *P)` to transport.

        Returns:
            The points `retr(x, u)`, and the tangent part of v transported there.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
        """
        return self._map("retract", "xuv", x, u, v)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """Computes the Riemann curvature tensor R(u, v)w, which on the unit sphere is <v, w> u - <u, w> v.

        Args:
            x: Points `(..., *P)`.
            u: The first tangent vector at x.
            v: The second tangent vector at x.
            w: The tangent vector at x on which R(u, v) acts.

        Returns:
            Tangent vectors at x, `(..., *P)`.

        Raises:
            ValueError: If a shape does not suit the manifold or the other arguments, or the devices differ.
            TypeError: If an argument does not hold real numbers.
            NotImplementedError: On a Bézierfold or a curved manifold's tangent bundle, which have no curvature tensor.
        """
        return self._run(self.geometry.curvature, "xuvw", x, u, v, w)

    def geodesic(self, t: Tensor | float, x: Tensor, y: Tensor) -> Tensor:
        """Evaluates the shortest geodesic between two points, which are first projected onto the manifold.

        Args:
            t: A number, or a tensor that broadcasts with the batch dimensions. As in geoopt, its shape may also end in
                a 1 for each dimension of a point. Times outside [0, 1] extend the geodesic.
            x: The points at t = 0, `(..., *P)`.
            y: The points at t = 1, `(..., *P)`.

        Returns:
            The points at time t, `(..., *P)`.

        Raises:
            ValueError: If the shapes of x and y do not suit the manifold or each other, or their devices differ.
            TypeError: If x or y does not hold real numbers.
        """

        def at_time(x: Tensor, y: Tensor) -> Tensor:
            times = t.to(x) if isinstance(t, Tensor) else torch.tensor(t, dtype=x.dtype, device=x.device)
            is_padded = times.ndim >= max(x.ndim, y.ndim) and all(size == 1 for size in times.shape[-self.ndim :])
            space = self.geometry
            return space.geodesic(times if is_padded else pad(times, self.ndim), space.project(x), space.project(y))

        return self._run(at_time, "xy", x, y)

    def random(self, *size: Any, dtype: Any = None, device: Any = None, generator: Any = None) -> Tensor:
        """Draws random points, which are uniform where the manifold is compact.

        Args:
            *size: The shape of the result, including the dimensions of a point, as integers or as one sequence.
            dtype: A floating-point dtype, or None for torch's default.
            device: The device, or None for torch's default.
            generator: The source of random numbers, or None for torch's global one.

        Returns:
            A `geoopt.ManifoldTensor` of the given shape.

        Raises:
            ValueError: If the shape does not end in that of a point.
        """
        noise = torch.randn(_as_shape(size), dtype=dtype, device=device, generator=generator)
        return geoopt.ManifoldTensor(self._run(self.geometry.random, "x", noise), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        """Makes copies of one fixed point, which is the identity or zero where the manifold has one.

        Args:
            *size: The shape of the result, including the dimensions of a point, as integers or as one sequence.
            dtype: A floating-point dtype, or None for torch's default.
            device: The device, or None for torch's default.
            seed: Part of geoopt's interface. It has no effect, and any value but the default or None warns of that.

        Returns:
            A `geoopt.ManifoldTensor` of the given shape.

        Raises:
            ValueError: If the shape does not end in that of a point.
        """
        if seed not in (42, None):
            warn_of_no_effect("seed", "the origin is not random")

        def repeated(like: Tensor) -> Tensor:
            return self.geometry.origin(split_shape(like, self.ndim)[1], like).expand_as(like).clone()

        like = torch.empty(_as_shape(size), dtype=dtype, device=device)
        return geoopt.ManifoldTensor(self._run(repeated, "x", like), manifold=self)

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        try:
            self.checks.shape(torch.empty(tuple(shape), device="meta"), name)
        except ValueError as error:
            return False, str(error)
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        return _compare(x, self.projx(x), "projx", atol, rtol)

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        return _compare(u, self.proju(x, u), "proju", atol, rtol)


def builtin_class(manifold: Manifold) -> type:
    """Returns the manifold's class or, for a user's subclass, the class of ours from which that derives."""
    return next((kind for kind in type(manifold).__mro__ if kind in CLASSES.values()), Manifold)


def settings_of(manifold: Manifold) -> dict[str, Any]:
    """Returns the arguments of a manifold's constructor by name."""
    return manifold.__getstate__()["settings"]


def initialise(kind: Any, manifold: Manifold, settings: dict[str, Any]) -> Manifold:
    """Runs the constructor of the class `kind` on a blank manifold, with the arguments that `settings_of` gave."""
    named = {name: value for name, value in settings.items() if name != _POSITIONAL}
    kind.__init__(manifold, *settings.get(_POSITIONAL, ()), **named)
    return manifold


def _is_equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return type(first) is type(second) and np.array_equal(first.numpy(), second.numpy())
    return first == second


def _as_shape(size: tuple[Any, ...]) -> tuple[int, ...]:
    return tuple(size[0]) if len(size) == 1 and isinstance(size[0], Sequence) else size


def _compare(given: Tensor, projected: Tensor, method: str, atol: float, rtol: float) -> tuple[bool, str | None]:
    if torch.allclose(given, projected, atol=atol, rtol=rtol):
        return True, None
    return False, f"{method} changes a coordinate by {float((given - projected).detach().abs().max()):.3g}"

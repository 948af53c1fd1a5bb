"""Runs a geometry's methods in the kernels where it has them, and otherwise in plain torch.

Each function takes a geometry and then the arguments of its method of the same name. `Geometry` describes those.
"""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._support.tensors import is_same_shape
from ..._support.tracing import is_forward_mode, is_tracked
from ..core.geometry import Factor, Geometry, Jet
from ..products.joined import JoinedGeometry
from .map_operator import JET_METHODS, KINDS, SCALAR_METHODS, run_map
from .native import LARGEST_TAPED, native_space

# For parts with more coordinates than this, torch's own operators are as fast as the kernels, and need less memory.
LARGEST = 8192


class _OnKernels:
    """Stands in for a factor of a product, and sends the factor's methods to the kernels."""

    def __init__(self, space: Geometry) -> None:
        self._space = space

    def __getattr__(self, name: str) -> Any:
        is_map = any([name == kind.method for kind in KINDS])  # noqa: C419
        return functools.partial(run, name, self._space) if is_map else getattr(self._space, name)


def _by_factors(space: JoinedGeometry) -> Geometry:
    """Returns a copy of a product that the operators cannot read whole, in which each factor uses its own kernels."""
    routed = copy.copy(space)
    routed.factors = tuple([Factor(_OnKernels(own), weights) for own, weights in space.factors])  # type: ignore[arg-type]
    return routed


def run(name: str, space: Geometry, x: Tensor, *others: Tensor) -> Any:
    """Calls the geometry's method of this name, in the `map` operator where that serves and is faster."""
    native = None if space.is_flat or is_forward_mode() else native_space(space, x)
    if native is None:
        if isinstance(space, JoinedGeometry) and not torch.compiler.is_compiling():
            space = _by_factors(space)
        return getattr(space, name)(x, *others)
    if native.largest > LARGEST_TAPED:
        is_taped = name not in SCALAR_METHODS and is_tracked(x, *others)
        if is_taped or native.largest > LARGEST:
            return getattr(space, name)(x, *others)
    tensors: Sequence[Tensor] = (x, *others)
    shape = x.shape
    for other in others:
        if not is_same_shape(other.shape, shape):
            if name in JET_METHODS and len(others) == 2:  # The point must not take on the moved vectors' batch.
                return getattr(space, name)(x, *others)
            tensors = torch.broadcast_tensors(x, *others)
            break
    results = run_map(name, native, *tensors)
    return results if name in JET_METHODS else results[0]


def project(space: Geometry, x: Tensor) -> Tensor:
    return run("project", space, x)


def tangent(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return run("tangent", space, x, u)


def gradient(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return run("gradient", space, x, u)


def inner(space: Geometry, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    return run("inner", space, x.detach() if space.has_plain_metric and x.requires_grad else x, u, v)


def dist2(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return run("dist2", space, x, y)


def log(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return run("log", space, x, y)


def advance(space: Geometry, x: Tensor, u: Tensor, *vector: Tensor) -> Jet:
    """Returns the exponential of u and, if one vector is given, its parallel transport. No more may be given."""
    return run("advance", space, x, u, *vector)


def exp(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return advance(space, x, u)[0]


def retract(space: Geometry, x: Tensor, u: Tensor, *vector: Tensor) -> Jet:
    """Returns the retraction of u and, if one vector is given, its transport. No more may be given."""
    return run("retract", space, x, u, *vector)


def transport(space: Geometry, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    return run("transport", space, x, y, v)


def descent_and_dist2(space: Geometry, x: Tensor, y: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    if space.kernel is None:
        return space.descent_and_dist2(x, y, slack)
    u = log(space, x, y)
    return u, inner(space, x, u, u)


def approximate_log(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return log(space, x, y) if type(space).approximate_log is Geometry.approximate_log else space.approximate_log(x, y)

"""Reads and checks the states that a spline must pass through, each of which is a point and perhaps a velocity."""

import math
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from .._support.arguments import as_real
from .._support.tensors import broadcast_batches, flatten_last, split_shape
from ..manifolds.adapters.adapter import checks_of
from ..manifolds.core.checks import TOLERANCE
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.kernels import maps
from ..manifolds.products.leaves import leaves, to_leaves
from ..manifolds.products.product_geometry import ProductGeometry

LONGEST_LEG = 0.999  # as a share of the injectivity radius
Namer = Callable[[int], str]  # returns the user's name for the entry at a flat position


def read_state(manifold: geoopt.Manifold, given: Any, name: str, shape: tuple[int, ...], device: torch.device) -> Jet:
    """Converts the user's `(x,)` or `(x, velocity)` to tensors of one batch shape. It checks shapes, but no values."""
    if not isinstance(given, tuple) or len(given) not in (1, 2):
        kind = f"a tuple of {len(given)}" if isinstance(given, tuple) else type(given).__name__
        raise TypeError(f"{name} must be a tuple (x,) or (x, velocity), not {kind}.")
    checks, tensors = checks_of(manifold), []
    for value, part in zip(given, ("point", "velocity")):
        tensor = as_real(value, f"The {part} of {name}").to(device)
        checks.shape(tensor, f"The {part} of {name}")
        if split_shape(tensor, len(shape))[1] != shape:
            raise ValueError(f"The {part} of {name} has the shape {tuple(tensor.shape)}, which must end in {shape}.")
        tensors.append(tensor)
    batches = [split_shape(tensor, len(shape))[0] for tensor in tensors]
    batch = broadcast_batches(f"the point and the velocity of {name}", *batches)
    return tuple([tensor.expand(batch + shape) for tensor in tensors])


def _first_beyond(values: Tensor, limit: float) -> tuple[int, float] | None:
    """Returns the flat position and the value of the first entry that is not below the limit, or None.

    It looks through NumPy, which on the CPU costs none of torch's operators.
    """
    flat = values.detach().cpu().double().numpy().reshape(-1)
    places = np.flatnonzero(~(flat < limit))
    return (int(places[0]), float(flat[places[0]])) if len(places) else None


@torch.no_grad()
def check_point(manifold: geoopt.Manifold, x: Tensor, name: str) -> None:
    """Raises unless all points are finite and near the manifold. It runs `Checks.values` only to word the error."""
    checks, x = checks_of(manifold), x.double()
    rows = x.reshape(-1, *split_shape(x, checks.geometry.ndim)[1])
    if _first_beyond(x.abs(), math.inf) or _first_beyond(checks.defect(rows), TOLERANCE):
        checks.values(x, name)


def _normal_share(space: Geometry, x: Tensor, vectors: Tensor) -> Tensor:
    """Returns the share of each vector that is not tangent at x."""
    normal, whole, point = (
        flatten_last(each, space.ndim).abs().amax(-1)
        for each in (vectors - maps.tangent(space, x, vectors), vectors, x)
    )
    return normal / (whole + 1e-4 * point).clamp_min(1e-30)


def normal_shares(space: Geometry, x: Tensor, vectors: Tensor) -> Tensor:
    """Returns the share of each vector that is not tangent at its point. On a product, it is the largest factor's."""
    shares = _normal_share(space, x, vectors)
    if isinstance(space, ProductGeometry):  # A large position must not hide a rotation's fault.
        own = zip(leaves(space, split_shape(x, space.ndim)[1]), to_leaves(space, *torch.broadcast_tensors(x, vectors)))
        for (leaf, _), jet in own:
            shares = shares.maximum(_normal_share(leaf, *jet).amax(-1))
    return shares


@torch.no_grad()
def check_tangent(space: Geometry, x: Tensor, vectors: Tensor, name: Namer) -> None:
    """Raises unless the vectors are finite and about as nearly tangent at x as a difference of close points is.

    The vectors must be moves over about one segment, so that the unit of time does not matter.
    """
    whole = flatten_last(vectors, space.ndim).abs().amax(-1)
    if (bad := _first_beyond(whole, math.inf)) is not None:
        raise ValueError(f"{name(bad[0])} holds NaN or infinity.")
    if (bad := _first_beyond(normal_shares(space, x, vectors), TOLERANCE)) is not None:
        raise ValueError(
            f"{name(bad[0])} is not tangent at its point: {bad[1]:.0%} of it leaves the manifold. Use proju."
        )


def leg_shares(space: Geometry, x: Tensor, legs: Tensor) -> Tensor:
    """Returns how much of half the way round the manifold each leg goes. From `LONGEST_LEG` on it would turn back."""
    if not isinstance(space, ProductGeometry):
        return maps.inner(space, x, legs, legs).sqrt() / space.injectivity_radius
    return torch.stack([leg_shares(factor, *jet).amax(-1) for factor, jet in space.each(x, legs)]).amax(0)


@torch.no_grad()
def check_legs(space: Geometry, x: Tensor, legs: Tensor, name: Namer, fault: str = "fast") -> None:
    """Raises if a leg of the polygon would go half way round the manifold."""
    if (bad := _first_beyond(leg_shares(space, x, legs), LONGEST_LEG)) is not None:
        raise ValueError(
            f"{name(bad[0])} is too {fault} for its segment: a leg of the polygon would go {bad[1]:.3g} times half "
            "way round the manifold. Use shorter segments or a higher degree."
        )


def check_finite(space: Geometry, points: Tensor, name: Namer) -> None:
    """Raises if a control point that was computed from a state has overflowed."""
    if (bad := _first_beyond(flatten_last(points.detach(), space.ndim).abs().amax(-1), math.inf)) is not None:
        raise ValueError(f"{name(bad[0])} is too large for its segment: the next control point would overflow.")

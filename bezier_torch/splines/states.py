"""Points with velocities that a spline must meet, and what makes those unfit."""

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

LONGEST_LEG = 0.999
Namer = Callable[[int], str]  # how the user would call the entry at a flat position


def read_state(manifold: geoopt.Manifold, given: Any, name: str, shape: tuple[int, ...], device: torch.device) -> Jet:
    """`(x,)` or `(x, velocity)`, as tensors of one batch shape. It checks no values."""
    if not isinstance(given, tuple) or len(given) not in (1, 2):
        kind = f"a tuple of {len(given)}" if isinstance(given, tuple) else type(given).__name__
        raise TypeError(f"{name} must be a tuple (x,) or (x, velocity), not {kind}.")
    checks, tensors = checks_of(manifold), []
    for value, part in zip(given, ("point", "velocity")):
        tensors.append(tensor := as_real(value, f"The {part} of {name}").to(device))
        checks.shape(tensor, f"The {part} of {name}")
        if split_shape(tensor, len(shape))[1] != shape:
            raise ValueError(f"The {part} of {name} has the shape {tuple(tensor.shape)}, which must end in {shape}.")
    batch = broadcast_batches(
        f"the point and the velocity of {name}", *[split_shape(x, len(shape))[0] for x in tensors]
    )
    return tuple([tensor.expand(batch + shape) for tensor in tensors])


def _first_beyond(values: Tensor, limit: float) -> tuple[int, float] | None:
    """Through NumPy, where a look at a tensor of the CPU is no operator."""
    flat = values.detach().cpu().double().numpy().reshape(-1)
    places = np.flatnonzero(~(flat < limit))
    return (int(places[0]), float(flat[places[0]])) if len(places) else None


@torch.no_grad()
def check_point(manifold: geoopt.Manifold, x: Tensor, name: str) -> None:
    """As `Checks.values`, which it only runs to explain a fault."""
    checks, x = checks_of(manifold), x.double()
    if _first_beyond(x.abs(), math.inf) or _first_beyond(
        checks.defect(x.reshape(-1, *split_shape(x, checks.geometry.ndim)[1])), TOLERANCE
    ):
        checks.values(x, name)


def _normal_share(space: Geometry, x: Tensor, vectors: Tensor) -> Tensor:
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
    """Within the tolerance of points, as a difference of close ones is, or within rounding errors of x.

    The vectors are moves over about a segment, so that the unit of time does not matter.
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
    if (bad := _first_beyond(flatten_last(points.detach(), space.ndim).abs().amax(-1), math.inf)) is not None:
        raise ValueError(f"{name(bad[0])} is too large for its segment: the next control point would overflow.")

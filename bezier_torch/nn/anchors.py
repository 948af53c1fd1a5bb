"""Handles the points from which a head's splines depart: the order of their quaternions, and their rounding."""

import geoopt
import torch
from torch import Tensor

from .._support.reporting import warn
from ..manifolds.core.geometry import Geometry
from ..manifolds.kernels import maps
from ..manifolds.products.product import Product
from ..manifolds.products.product_geometry import ProductGeometry
from ..manifolds.spaces.poses import Poses
from ..manifolds.spaces.quaternions import UnitQuaternions

# A linear layer's outputs are of order one, whatever the data's units, so rounding is judged on that scale.
_MOST_ROUNDING_ERRORS = 1000
_MOST_ROUNDING = 1 / 16  # This caps the limit in half precision. In bfloat16, coordinates below 32 never exceed it.


def has_quaternions(manifold: geoopt.Manifold) -> bool:
    """Says whether any part of a point of the manifold is a quaternion."""
    return any(isinstance(each, UnitQuaternions | Poses) for each in manifold.modules())


def scalar_last(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    """Reorders every quaternion in a point from wxyz to xyzw."""
    if isinstance(manifold, UnitQuaternions | Poses):
        return torch.cat([x[..., :-4], x[..., -4:].roll(-1, -1)], -1)
    if isinstance(manifold, Product | geoopt.ProductManifold):
        pieces = manifold.unpack_tensor(x)
        return manifold.pack_point(*map(scalar_last, manifold.manifolds, pieces))
    # Powers, bundles and Bézierfolds put their own axes before those of their base.
    base = getattr(manifold, "base", None)
    return scalar_last(base, x) if isinstance(base, geoopt.Manifold) else x


def _has_units(space: Geometry) -> bool:
    """Says whether any coordinates are in a unit that the user chose, so that they can be far from the origin."""
    if isinstance(space, ProductGeometry):
        return any([_has_units(factor.space) for factor in space.factors])  # noqa: C419  Dynamo needs the list.
    return space.has_units


def _advice(dtype: torch.dtype) -> str:
    wider = "float64" if dtype == torch.float32 else "float32 or float64"
    return f"Give the head the dtype {wider}, or move the origin."


def warn_if_rounded(space: Geometry, x: Tensor, dtype: torch.dtype, name: str) -> None:
    """Warns if a head of this dtype would move the points x visibly, as float32 does those in map coordinates."""
    if x.numel() == 0 or not _has_units(space):
        return
    limit = min(_MOST_ROUNDING_ERRORS * torch.finfo(dtype).eps, _MOST_ROUNDING)
    x = x.detach().double()
    rounded = x.to(dtype).double()
    if not (x - rounded).abs().max() > limit:  # This quick test settles most calls.
        return
    distance = float(maps.dist2(space, x, rounded).max().sqrt())
    if distance > limit:
        warn(f"In {dtype}, {name} is {distance:.2g} away from where it was given. {_advice(dtype)}", UserWarning)


@torch.compiler.assume_constant_result
def _warn_of_unchecked_rounding(given: torch.dtype, dtype: torch.dtype) -> bool:
    """Warns that a start may be rounded. Dynamo runs this while it traces, since a graph cannot hold a warning."""
    warn(
        f"start is {given}, and the head rounds it to {dtype}, which moves points that are far from the origin. That "
        f"cannot be checked here. {_advice(dtype)} If the rounding is harmless, cast start yourself.",
        UserWarning,
    )
    return True


def warn_if_start_is_rounded(space: Geometry, start: Tensor, dtype: torch.dtype, *, can_read_values: bool) -> None:
    """Warns if the head's dtype would move a start or, where its values cannot be read, if it might."""
    if torch.finfo(start.dtype).eps >= torch.finfo(dtype).eps:
        return
    if can_read_values:
        warn_if_rounded(space, start, dtype, "the point of start")
    elif start.dtype == torch.float64 and _has_units(space):
        _warn_of_unchecked_rounding(start.dtype, dtype)

"""The points from which a head's splines depart: the order of their quaternions, and the precision that they need."""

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
    return any(isinstance(each, UnitQuaternions | Poses) for each in manifold.modules())


def scalar_last(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    """Returns a point whose quaternions are wxyz with those as xyzw."""
    if isinstance(manifold, UnitQuaternions | Poses):
        return torch.cat([x[..., :-4], x[..., -4:].roll(-1, -1)], -1)
    if isinstance(manifold, Product | geoopt.ProductManifold):
        pieces = manifold.unpack_tensor(x)
        return manifold.pack_point(*map(scalar_last, manifold.manifolds, pieces))
    # Powers, bundles and Bézierfolds put their own axes before those of their base.
    base = getattr(manifold, "base", None)
    return scalar_last(base, x) if isinstance(base, geoopt.Manifold) else x


def _has_units(space: Geometry) -> bool:
    if isinstance(space, ProductGeometry):
        return any([_has_units(factor.space) for factor in space.factors])  # noqa: C419  Dynamo needs the list.
    return space.has_units


def _advice(dtype: torch.dtype) -> str:
    return (
        f"Give the head the dtype {'float64' if dtype == torch.float32 else 'float32 or float64'}, or move the origin."
    )


def warn_if_rounded(space: Geometry, x: Tensor, dtype: torch.dtype, name: str) -> None:
    """Warns if a head of this dtype would move the points x visibly, as float32 does those in map coordinates."""
    if x.numel() == 0 or not _has_units(space):
        return
    limit = min(_MOST_ROUNDING_ERRORS * torch.finfo(dtype).eps, _MOST_ROUNDING)
    x = x.detach().double()
    rounded = x.to(dtype).double()
    if (x - rounded).abs().max() > limit and (distance := float(maps.dist2(space, x, rounded).max().sqrt())) > limit:
        warn(f"In {dtype}, {name} is {distance:.2g} away from where it was given. {_advice(dtype)}", UserWarning)


@torch.compiler.assume_constant_result
def _warn_of_unchecked_rounding(given: torch.dtype, dtype: torch.dtype) -> bool:
    """Dynamo runs this while it traces, since it cannot put a warning into a graph."""
    warn(
        f"start is {given}, and the head rounds it to {dtype}, which moves points that are far from the origin. That "
        f"cannot be checked here. {_advice(dtype)} If the rounding is harmless, cast start yourself.",
        UserWarning,
    )
    return True


def warn_of_rounding(space: Geometry, start: Tensor, dtype: torch.dtype, *, can_look: bool) -> None:
    """Warns if a start has more digits than its head, and needs them or, where values are out of reach, may do so."""
    if torch.finfo(start.dtype).eps >= torch.finfo(dtype).eps:
        return
    if can_look:
        warn_if_rounded(space, start, dtype, "the point of start")
    elif start.dtype == torch.float64 and _has_units(space):
        _warn_of_unchecked_rounding(start.dtype, dtype)

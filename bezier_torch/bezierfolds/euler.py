"""Euler steps of the Sasaki metric over any geometry: in its kernel, factor by factor, or in plain torch."""

import torch
from torch import Tensor

from .._ops.registry import operator_for
from .._ops.sasaki import native_euler, reference_euler
from .._support.tensors import repeat_rows
from ..manifolds.core.geometry import Geometry
from ..manifolds.products.product_geometry import ProductGeometry


def euler(space: Geometry, x: Tensor, u: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Takes Euler steps along geodesics of the tangent bundle over `space`, and returns the new points and velocities.

    The points x and their velocities u are `(rows, 2, *P)`. `lengths` `(rows,)` are those of one step.
    """
    number = operator_for(space, "sasaki", x)
    if number is not None:
        return native_euler(number, x, u, lengths, steps)
    if not isinstance(space, ProductGeometry):
        return reference_euler(space, x, u, lengths, steps)
    jets = []
    for factor, jet in space.each(x[:, 0], x[:, 1], u[:, 0], u[:, 1]):
        rows, copies = jet[0].shape[:2]
        positions, velocities = (torch.stack(pair, 2).flatten(0, 1) for pair in (jet[:2], jet[2:]))
        stepped = euler(factor, positions, velocities, repeat_rows(lengths, copies), steps)
        moved, turned = (torch.unflatten(pair, 0, (rows, copies)) for pair in stepped)
        jets.append((*moved.unbind(2), *turned.unbind(2)))
    joined = space.join(jets)
    return torch.stack(joined[:2], 1), torch.stack(joined[2:], 1)

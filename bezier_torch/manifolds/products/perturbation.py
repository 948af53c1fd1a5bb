"""First derivatives of a geometry's maps by central differences, on stacks of nearby points."""

import functools

import torch
from torch import Tensor

from ..core.geometry import Geometry, Perturbation
from ..kernels import maps
from .power import PowerGeometry


class CentralDifferences(Perturbation):
    """Stacks each point with its neighbours on both sides, and treats the stack as so many copies of the geometry."""

    def __init__(self, space: Geometry) -> None:
        self._space, self.geometry = space, PowerGeometry(space, 1.0)
        self.geometry.precision = space.precision  # The matrix must take the same stencils as the cost.
        self._axis = -space.ndim - 1

    def stack(self, x: Tensor, moves: Tensor, spacing: float) -> Tensor:
        x, steps = x.unsqueeze(self._axis), torch.cat([spacing * moves, -spacing * moves], self._axis)
        return torch.cat([x, maps.exp(self._space, x, steps)], self._axis)

    def changes(self, values: Tensor, spacing: float) -> Tensor:
        ahead, behind = values.narrow(self._axis, 1, values.shape[self._axis] - 1).chunk(2, self._axis)
        return (ahead - behind) / (2 * spacing)


@functools.lru_cache(maxsize=16)
def perturbation_of(space: Geometry) -> Perturbation:
    """Returns the geometry's own way to find derivatives in many directions, or else central differences."""
    return space.solver_hints.perturbation or CentralDifferences(space)

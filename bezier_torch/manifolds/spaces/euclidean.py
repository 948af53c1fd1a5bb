"""Flat space."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.tensors import is_same_shape
from ..core.geometry import Geometry, Jet
from ..core.manifold import Manifold


class EuclideanGeometry(Geometry):
    ndim, kernel = 1, "flat"
    is_flat = has_plain_metric = True

    def __init__(self, *, has_units: bool = True) -> None:
        self.has_units = has_units

    def project(self, x: Tensor) -> Tensor:
        return x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u if is_same_shape(u.shape, x.shape) else u + torch.zeros_like(x)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.tangent(x, u * v).sum(-1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        y = x + u
        return y, *(self.tangent(y, vector) for vector in vectors)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.zeros_like(x + u + v + w)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0]

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_zeros(tuple(shape))


class Euclidean(Manifold):
    """Vectors of shape `(d,)` with straight lines between them.

    >>> bt.Euclidean().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
    tensor(5.)
    """

    geometry = EuclideanGeometry()
    reversible = True

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] >= 1 else "(d,) with d >= 1"

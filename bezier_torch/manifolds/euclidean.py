"""Flat space."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops.geometry import FLAT, twins
from .._support.tensors import is_same_shape
from .manifold import Manifold


class Euclidean(Manifold):
    """Vectors of shape `(d,)` with straight lines between them.

    >>> bt.Euclidean().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
    tensor(5.)
    """

    ndim = 1
    reversible = True
    _is_flat = _has_plain_metric = True

    def _projx(self, x: Tensor) -> Tensor:
        return x

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u if is_same_shape(u.shape, x.shape) else u + torch.zeros_like(x)

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._proju(x, u * v).sum(-1)

    def _logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def _advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        y = x + u
        return y, *(self._proju(y, vector) for vector in vectors)

    def _curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.zeros_like(x + u + v + w)

    def _dimension(self, shape: Sequence[int]) -> int:
        return shape[0]

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] >= 1 else "(d,) with d >= 1"

    def _origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_zeros(tuple(shape))

    def _geometry(self, points: Tensor) -> int:
        return FLAT


twins[FLAT] = Euclidean()

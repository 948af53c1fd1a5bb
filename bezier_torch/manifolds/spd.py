"""Symmetric positive definite matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops.eigen import symmetric_eigen
from .._ops.matrix_functions import compose, matrix_function, plain_function, symmetric
from .._support.tracing import is_traced
from . import maps
from .euclidean import Euclidean
from .geometry import Factor, Geometry, Jet
from .manifold import Manifold
from .products import ProductGeometry


def _positive(values: Tensor) -> Tensor:
    largest = values.abs().amax(-1, keepdim=True)
    floor = torch.where(largest > 0, largest, 1e-20) * torch.finfo(values.dtype).eps ** 0.5
    return torch.where(values <= 0, floor, values)


def _logarithm(x: Tensor, *vectors: Tensor) -> Jet:
    if not vectors and (log := plain_function(x, is_logarithm=True)) is not None:
        return (log,)
    values, axes = symmetric_eigen(symmetric(x))
    return matrix_function(x, _positive(values).log(), axes, *vectors, is_logarithm=True)


def _exponential(log: Tensor, *vectors: Tensor) -> Jet:
    if not vectors and (x := plain_function(log, is_logarithm=False)) is not None:
        return (x,)
    logs, axes = symmetric_eigen(symmetric(log), are_logarithms=True)
    return matrix_function(log, logs, axes, *vectors, is_logarithm=False)


class LogEuclideanGeometry(ProductGeometry):
    ndim, kernel = 2, "log_euclidean"
    factors = (Factor(Euclidean.geometry, 1.0),)
    reach = 6  # which keeps the smallest eigenvalue well above float32's rounding errors

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [tuple(each.flatten(-2).unsqueeze(-2) for each in _logarithm(x, *vectors))]

    def join(self, jets: Sequence[Jet]) -> Jet:
        size = 1
        while size * size < jets[0][0].shape[-1]:
            size += 1
        return _exponential(*(torch.unflatten(each.squeeze(-2), -1, (size, size)) for each in jets[0]))

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, shape[0] * shape[1])]

    def project(self, x: Tensor) -> Tensor:
        x = symmetric(x)
        values, axes = symmetric_eigen(x)
        return x + compose(_positive(values) - values, axes)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return symmetric(u) + torch.zeros_like(x)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        (log,) = _logarithm(x)
        return _exponential(log, _exponential(log, symmetric(u))[1])[1]

    def tame(self, x: Tensor, u: Tensor) -> Tensor:
        # At a point in small units, the squared length overflows float32.
        return Geometry.tame(self, x.double(), u.double()).to(u.dtype)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * (shape[0] + 1) // 2

    def random(self, noise: Tensor) -> Tensor:
        return _exponential(symmetric(noise) / noise.shape[-1] ** 0.5)[0]


class SPD(Manifold):
    """Symmetric positive definite matrices of shape `(n, n)`, with the log-Euclidean metric, which is flat.

    >>> bt.SPD().geodesic(0.5, torch.eye(2), 4 * torch.eye(2))
    tensor([[2., 0.],
            [0., 2.]])
    """

    geometry = LogEuclideanGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == shape[1] and shape[0] > 0 else "(n, n)"

    def _defect(self, x: Tensor) -> Tensor:
        if not is_traced() and torch.equal(x, maps.project(self.geometry, x)):
            return x.new_zeros(x.shape[:-2])
        return torch.where(symmetric_eigen(symmetric(x))[0].amin(-1) > 0, _asymmetry(x), torch.inf)

    def _explain(self, x: Tensor) -> str:
        if (least := float(symmetric_eigen(symmetric(x))[0].min())) <= 0:
            return f"has the eigenvalue {least:.3g}, but SPD needs positive ones. Add a multiple of the identity."
        return f"is not symmetric: it differs from its transpose by {float(_asymmetry(x)):.3g} of its size."


def _asymmetry(x: Tensor) -> Tensor:
    """Relative to each entry's own scale."""
    scales = x.diagonal(0, -2, -1).abs().sqrt()
    return ((x - x.mT) / scales.unsqueeze(-1) / scales.unsqueeze(-2)).abs().amax((-2, -1))

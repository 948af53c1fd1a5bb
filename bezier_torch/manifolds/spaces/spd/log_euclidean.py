"""Symmetric positive definite matrices under the log-Euclidean metric, in which their logarithms form a flat space."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...._ops.eigen import symmetric_eigen
from ...._ops.matrix_functions import compose, matrix_function, plain_function, symmetric
from ...core.geometry import Factor, Geometry, Jet
from ...products.product_geometry import ProductGeometry
from ..euclidean import EuclideanGeometry


def positive(values: Tensor) -> Tensor:
    """Replaces the eigenvalues that are not positive by a small fraction of the largest magnitude."""
    largest = values.abs().amax(-1, keepdim=True)
    floor = torch.where(largest > 0, largest, 1e-20) * torch.finfo(values.dtype).eps ** 0.5
    return torch.where(values <= 0, floor, values)


def logarithm(x: Tensor, *vectors: Tensor) -> Jet:
    """Returns the matrix logarithm of x, followed by its derivative in the direction of each vector."""
    if not vectors and (log := plain_function(x, is_logarithm=True)) is not None:
        return (log,)
    values, axes = symmetric_eigen(symmetric(x))
    return matrix_function(x, positive(values).log(), axes, *vectors, is_logarithm=True)


def exponential(log: Tensor, *vectors: Tensor) -> Jet:
    """Returns the matrix exponential, followed by its derivative in the direction of each vector."""
    if not vectors and (x := plain_function(log, is_logarithm=False)) is not None:
        return (x,)
    logs, axes = symmetric_eigen(symmetric(log), are_logarithms=True)
    return matrix_function(log, logs, axes, *vectors, is_logarithm=False)


class LogEuclideanGeometry(ProductGeometry):
    ndim, kernel = 2, "log_euclidean"
    factors = (Factor(EuclideanGeometry(has_units=False), 1.0),)
    reach = 6  # This keeps the smallest eigenvalue well above float32's rounding errors.
    # The matrix exponential magnifies the rounding of the control points' logarithms. In a time's gradient those errors
    # add up over all entries, while the gradient itself may cancel.
    needs_float64_time_gradient = True

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [tuple(each.flatten(-2).unsqueeze(-2) for each in logarithm(x, *vectors))]

    def join(self, jets: Sequence[Jet]) -> Jet:
        size = 1
        while size * size < jets[0][0].shape[-1]:
            size += 1
        return exponential(*(torch.unflatten(each.squeeze(-2), -1, (size, size)) for each in jets[0]))

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, shape[0] * shape[1])]

    def project(self, x: Tensor) -> Tensor:
        x = symmetric(x)
        values, axes = symmetric_eigen(x)
        return x + compose(positive(values) - values, axes)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return symmetric(u) + torch.zeros_like(x)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        (log,) = logarithm(x)
        return exponential(log, exponential(log, symmetric(u))[1])[1]

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        # At a point in small units, the squared length overflows float32.
        return Geometry.bounded_tangent(self, x.double(), u.double()).to(u.dtype)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * (shape[0] + 1) // 2

    def random(self, noise: Tensor) -> Tensor:
        return exponential(symmetric(noise) / noise.shape[-1] ** 0.5)[0]

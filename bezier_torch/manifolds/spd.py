"""Symmetric positive definite matrices.

Values come from an eigendecomposition, whose own derivatives are NaN at repeated eigenvalues. So where derivatives
are wanted, the exponential is `torch.matrix_exp`, and the logarithm is corrected against it by Newton steps of
length zero, each of which makes one more order exact.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._ops.factorize import symmetric_eigen
from .._support.tracing import is_tracked
from .composite import Composite, Jet
from .euclidean import Euclidean
from .space import Part

_EXACT_ORDERS = 3
# Logarithms this far from a point's keep the smallest eigenvalue well above float32's rounding errors.
_REACH = 6.0


def _symmetric(x: Tensor) -> Tensor:
    return (x + x.mT) / 2


def _compose(values: Tensor, vectors: Tensor) -> Tensor:
    return _symmetric((vectors * values.unsqueeze(-2)) @ vectors.mT)


def _positive(values: Tensor) -> Tensor:
    floor = values.abs().amax(-1, keepdim=True).clamp_min(1e-20) * torch.finfo(values.dtype).eps ** 0.5
    return torch.where(values <= 0, floor, values)


def _differential(logs: Tensor, vectors: Tensor, power: int) -> Callable[[Tensor], Tensor]:
    """The exponential's differential, or a power of it, at a fixed matrix: divided differences in the eigenbasis."""
    half_gap = (logs.unsqueeze(-1) - logs.unsqueeze(-2)).abs().clamp_min(1e-20) / 2
    slopes = (((logs.unsqueeze(-1) + logs.unsqueeze(-2)) / 2).exp() * (half_gap.sinh() / half_gap)) ** power
    return lambda u: _symmetric(vectors @ (slopes * (vectors.mT @ u @ vectors)) @ vectors.mT)


def _tracked_differential(log: Tensor, u: Tensor) -> Tensor:
    """The exponential's differential, as a corner of a block matrix's exponential."""
    log, u = torch.broadcast_tensors(log, u)
    size, scale = log.shape[-1], u.detach().abs().amax((-2, -1), keepdim=True).clamp_min(1)
    block = torch.cat([torch.cat([log, u / scale], -1), torch.cat([torch.zeros_like(log), log], -1)], -2)
    return _symmetric(torch.matrix_exp(block)[..., :size, size:]) * scale


def _change(value: Tensor) -> Tensor:
    return value - value.detach()


def _logarithm(x: Tensor, *vectors: Tensor) -> Jet:
    values, axes = symmetric_eigen(_symmetric(x))
    logs = _positive(values).log()
    log, inverse = _compose(logs, axes), _differential(logs, axes, -1)
    images = [inverse(vector) for vector in vectors]
    if is_tracked(x):
        log = log + inverse(_change(x))
        for _ in range(_EXACT_ORDERS - 1):
            log = log + inverse(_change(x - torch.matrix_exp(log)))
            images = [
                image + inverse(_change(vector - _tracked_differential(log, image)))
                for vector, image in zip(vectors, images)
            ]
    return log, *images


def _exponential(log: Tensor, *vectors: Tensor) -> Jet:
    values, axes = symmetric_eigen(_symmetric(log))
    x = _compose(values.exp(), axes)
    if is_tracked(log):
        return x + _change(_symmetric(torch.matrix_exp(log))), *(_tracked_differential(log, each) for each in vectors)
    return x, *(map(_differential(values, axes, 1), vectors) if vectors else ())


class SPD(Composite):
    """Symmetric positive definite matrices of shape `(n, n)`, with the log-Euclidean metric, which is flat.

    >>> bt.SPD().geodesic(0.5, torch.eye(2), 4 * torch.eye(2))
    tensor([[2., 0.],
            [0., 2.]])
    """

    ndim = 2
    _parts = (Part(Euclidean(), 1.0),)

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [tuple(each.flatten(-2).unsqueeze(-2) for each in _logarithm(x, *vectors))]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        size = 1
        while size * size < jets[0][0].shape[-1]:
            size += 1
        return _exponential(*(torch.unflatten(each.squeeze(-2), -1, (size, size)) for each in jets[0]))

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, shape[0] * shape[1])]

    def _projx(self, x: Tensor) -> Tensor:
        x = _symmetric(x)
        values, axes = symmetric_eigen(x)
        return x + _compose(_positive(values) - values, axes)

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return _symmetric(u) + torch.zeros_like(x)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        (log,) = _logarithm(x)
        return _exponential(log, _exponential(log, _symmetric(u))[1])[1]

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        return u * (1 + self._inner(x, u, u)[..., None, None] / _REACH**2).rsqrt()

    def _dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * (shape[0] + 1) // 2

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == shape[1] and shape[0] > 0 else "(n, n)"

    def _defect(self, x: Tensor) -> Tensor:
        return torch.where(symmetric_eigen(_symmetric(x))[0].amin(-1) > 0, _asymmetry(x), torch.inf)

    def _explain(self, x: Tensor) -> str:
        if (least := float(symmetric_eigen(_symmetric(x))[0].min())) <= 0:
            return f"has the eigenvalue {least:.3g}, but SPD needs positive ones. Add a multiple of the identity."
        return f"is not symmetric: it differs from its transpose by {float(_asymmetry(x)):.3g} of its size."

    def _random(self, noise: Tensor) -> Tensor:
        return _exponential(_symmetric(noise) / noise.shape[-1] ** 0.5)[0]


def _asymmetry(x: Tensor) -> Tensor:
    return (x - x.mT).abs().amax((-2, -1)) / x.abs().amax((-2, -1))

"""Any geoopt manifold with `expmap` and `logmap`, seen as a Space."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._ops.geometry import SPHERE, twins
from .._support.tensors import flatten_last, generic, pad
from .._support.tracing import is_tracked
from .space import Space

# Hyperbolic models lose all precision in float32 not far beyond this distance.
_REACH = 4.0
# Over a step this short, curvature changes a map by far less than this share.
_SHORT, _SHARE = 2e-4, 1e-3


def as_space(manifold: Any) -> Space:
    if isinstance(manifold, Space):
        return manifold
    if type(manifold) in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None:
        return twins[SPHERE]
    if not isinstance(manifold, geoopt.Manifold):
        hint = f" Did you mean {manifold.__name__}()?" if isinstance(manifold, type) else ""
        raise TypeError(f"The manifold must be a geoopt.Manifold, such as bt.Sphere(), not {manifold!r}.{hint}")
    if type(manifold).logmap is geoopt.Manifold.logmap:
        raise TypeError(f"{manifold} has no logmap, without which there are no geodesics between points.")
    return Foreign(manifold)


class Foreign(Space):
    """Many manifolds' derivatives are NaN at a zero vector or at coincident points, which every curve meets at its
    ends. There the maps are replaced by their linear terms, and the manifold is shown harmless arguments instead.
    The linear terms also serve for short steps that a manifold gets wrong, as `geoopt.Lorentz` does by clamping.
    """

    _precision = 1e-12

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold, self.ndim = manifold, manifold.ndim

    def __repr__(self) -> str:
        return repr(self.manifold)

    def _has(self, method: str) -> bool:
        return getattr(type(self.manifold), method) is not getattr(geoopt.Manifold, method)

    def _is_zero(self, u: Tensor) -> Tensor:
        return pad(flatten_last(u == 0, self.ndim).all(-1), self.ndim)

    def _is_misjudged(self, x: Tensor, linear: Tensor, own: Tensor) -> Tensor:
        x, linear, own = x.detach(), linear.detach(), own.detach()
        error, size = (flatten_last(each, self.ndim).square().sum(-1) for each in (own - linear, linear))
        return pad((self._inner(x, linear, linear) < _SHORT**2) & ~(error <= _SHARE**2 * size), self.ndim)

    def _harmless(self, x: Tensor) -> Tensor:
        x = x.detach()
        u = self._proju(x, generic(x.shape[x.ndim - self.ndim :], x))
        return 0.1 * u * pad(self._inner(x, u, u), self.ndim).rsqrt()

    def _projx(self, x: Tensor) -> Tensor:
        projected = self.manifold.projx(x.detach()).to(x.dtype)
        # The derivative of a projection that changes nothing is `proju`, which has no singular cases.
        return projected + self._proju(projected, x - x.detach()) if is_tracked(x) else projected

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.proju(*torch.broadcast_tensors(x, u)).to(x.dtype)

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        # Without keepdim, geoopt's stereographic models broadcast the batch against itself.
        x, u, v = torch.broadcast_tensors(x, u, v)
        return self.manifold.inner(x, u, v, keepdim=True).reshape(x.shape[: x.ndim - self.ndim]).to(x.dtype)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(x, u.clone()).to(x.dtype)  # Lorentz writes to its argument.

    def _expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        is_zero = self._is_zero(u)
        shown = torch.where(is_zero, self._harmless(x), u) if is_tracked(x, u) else u
        y = self.manifold.expmap(x, shown).to(x.dtype)
        return torch.where(is_zero | self._is_misjudged(x, u, y - x), x + u, y)

    def _logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        is_zero, shown = self._is_zero(y - x), y
        if is_tracked(x, y):
            shown = torch.where(is_zero, self._expmap(x.detach(), self._harmless(x)), y)
        u, chord = self.manifold.logmap(x, shown).to(x.dtype), self._proju(x, y - x)
        return torch.where(is_zero | self._is_misjudged(x, chord, u), chord, u)

    def _geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        if is_tracked(t):  # Linear terms have no acceleration, so the start is reached from the other end.
            is_early = t.abs() < 0.01
            t, x, y = torch.where(is_early, 1 - t, t), torch.where(is_early, y, x), torch.where(is_early, x, y)
        return super()._geodesic(t, x, y)

    def _advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        y = self._expmap(x, u)
        return y, *(self._transp(x, y, vector) for vector in vectors)

    def _transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        if not self._has("transp"):
            return self._proju(y, v)
        return self.manifold.transp(*torch.broadcast_tensors(x, y, v)).to(x.dtype)

    def _curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        if not hasattr(self.manifold, "curvature"):
            return super()._curvature(x, u, v, w)
        return self.manifold.curvature(*torch.broadcast_tensors(x, u, v, w))

    def _covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        # Subtracts the coordinates' acceleration along the geodesic with this velocity, by a five-point stencil.
        spacing = 0.01 if x.dtype == torch.float64 else 0.2
        speed = pad(self._inner(x, velocity, velocity), self.ndim).detach().clamp_min(1e-20).sqrt()
        near, far = (
            self._expmap(x, step * velocity / speed) + self._expmap(x, -step * velocity / speed) - 2 * x
            for step in (spacing, 2 * spacing)
        )
        return self._proju(x, velocity_change - (16 * near - far) * (speed / spacing).square() / 12)

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        return u * pad(1 + self._inner(x, u, u) / _REACH**2, self.ndim).rsqrt()

    def _origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        try:
            return self.manifold.origin(*shape).detach().to(like).reshape(tuple(shape))
        except NotImplementedError:
            return super()._origin(shape, like)

    def _dimension(self, shape: Sequence[int]) -> int:
        size = math.prod(shape)
        axes = torch.eye(size, dtype=torch.float64, device=self.manifold.device).reshape(size, *shape)
        tangents = self._proju(self._projx(self._origin(shape, axes)), axes).reshape(size, size)
        return int(torch.linalg.matrix_rank(tangents, rtol=1e-5))

    def _defect(self, x: Tensor) -> Tensor:
        return super()._defect(x) / flatten_last(x, self.ndim).abs().amax(-1).clamp_min(1)

"""Makes a `Geometry` of any geoopt manifold that has `expmap` and `logmap`."""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from ..._support.numerics import pseudo_random
from ..._support.tensors import flatten_last, pad
from ..._support.tracing import is_tracked
from ..core.geometry import Geometry, Jet
from .numerical_curvature import differenced_curvature

# Over a step of length `_SHORT`, curvature changes a map by far less than the fraction `_SHARE`.
_SHORT, _SHARE = 2e-4, 1e-3


class ForeignGeometry(Geometry):
    """Takes its maps from another package's manifold, and guards them where those are unreliable.

    Many manifolds' derivatives are NaN at a zero vector or at coincident points, which every curve meets at its ends.
    There the maps are replaced by their linear terms, and the manifold is given safe arguments instead. The linear
    terms also serve for short steps that a manifold gets wrong, as `geoopt.Lorentz` does by clamping.
    """

    precision = 1e-12
    has_connection = False
    reach = 3  # A dependent control point lies three times as far, which is about what float32 holds of such spaces.

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold, self.ndim = manifold, manifold.ndim
        self.is_flat = self.has_units = type(manifold) is geoopt.Euclidean
        # In float32 geoopt's hyperbolic models fall apart at moderate distances.
        self.needs_float64 = type(manifold).__module__.startswith("geoopt.")

    def _has(self, method: str) -> bool:
        return getattr(type(self.manifold), method) is not getattr(geoopt.Manifold, method)

    def _is_zero(self, x: Tensor, u: Tensor) -> Tensor:
        """Says, for each vector, whether it is no larger than the rounding errors of x."""
        size, scale = (flatten_last(each.detach(), self.ndim).abs().amax(-1) for each in (u, x))
        return pad(size <= 64 * torch.finfo(x.dtype).eps * scale, self.ndim)

    def _is_inaccurate(self, x: Tensor, linear: Tensor, own: Tensor) -> Tensor:
        """Says, for each short step, whether the manifold's own result is too far from the map's linear term."""
        x, linear, own = x.detach(), linear.detach(), own.detach()
        error, size = (flatten_last(each, self.ndim).square().sum(-1) for each in (own - linear, linear))
        return pad((self.inner(x, linear, linear) < _SHORT**2) & ~(error <= _SHARE**2 * size), self.ndim)

    def _safe_vector(self, x: Tensor) -> Tensor:
        """Returns a tangent vector of length 0.1, at which the manifold's derivatives are finite."""
        x = x.detach()
        u = self.tangent(x, pseudo_random(x.shape[x.ndim - self.ndim :], x))
        return 0.1 * u * pad(self.inner(x, u, u), self.ndim).rsqrt()

    def project(self, x: Tensor) -> Tensor:
        if not is_tracked(x) or isinstance(self.manifold, geoopt.Lorentz):  # Its projection is smooth, but oblique.
            return self.manifold.projx(x).to(x.dtype)
        # Projections by `eigh` or an SVD have singular derivatives. A chord is tangent at its midpoint, which gives
        # the first two from `proju` alone.
        point, chord = self.manifold.projx(x.detach()).to(x.dtype), x - x.detach()
        return point + self.tangent(point + self.tangent(point, chord) / 2, chord)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        return self.manifold.proju(x, u).to(x.dtype) if u.numel() else u

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        # Without keepdim, geoopt's stereographic models broadcast the batch against itself.
        x, u, v = torch.broadcast_tensors(x, u, v)
        return self.manifold.inner(x, u, v, keepdim=True).reshape(x.shape[: x.ndim - self.ndim]).to(x.dtype)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(x, u.clone()).to(x.dtype)  # Lorentz writes to its argument.

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        if x.numel() == 0:  # Some of geoopt's maps fail on empty batches.
            return x + u
        is_zero = self._is_zero(x, u)
        safe = torch.where(is_zero, self._safe_vector(x), u) if is_tracked(x, u) else u
        y = self.manifold.expmap(x, safe).to(x.dtype)
        return torch.where(is_zero | self._is_inaccurate(x, u, y - x), x + u, y)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        if x.numel() == 0:
            return y - x
        is_zero, safe = self._is_zero(x, y - x), y
        if is_tracked(x, y):
            safe = torch.where(is_zero, self.exp(x.detach(), self._safe_vector(x)), y)
        u, chord = self.manifold.logmap(x, safe).to(x.dtype), self.tangent(x, y - x)
        return torch.where(is_zero | self._is_inaccurate(x, chord, u), chord, u)

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        y = self.exp(x, u)
        return y, *(self.transport(x, y, vector) for vector in vectors)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        if not self._has("transp") or min(x.numel(), y.numel(), v.numel()) == 0:
            return self.tangent(y, v)
        return self.manifold.transp(*torch.broadcast_tensors(x, y, v)).to(x.dtype)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        if not callable(getattr(self.manifold, "curvature", None)):
            return differenced_curvature(self, x, u, v, w)
        return self.manifold.curvature(*torch.broadcast_tensors(x, u, v, w)).to(x.dtype)

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        try:
            origin = self.manifold.origin(*shape or (1,)).detach().to(like).reshape(tuple(shape))
        except NotImplementedError:
            return super().origin(shape, like)
        return self.exp(origin, self._safe_vector(origin) / 10)  # At the identity itself, derivatives tend to fail.

    def dimension(self, shape: Sequence[int]) -> int:
        size = math.prod(shape)
        axes = torch.eye(size, dtype=torch.float64, device=self.manifold.device).reshape((size, *shape))
        tangents = self.tangent(self.project(self.origin(shape, axes)), axes).reshape(size, size)
        return int(torch.linalg.matrix_rank(tangents, rtol=1e-5))

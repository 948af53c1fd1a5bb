"""Symmetric positive definite matrices under the affine-invariant metric, tr(X⁻¹UX⁻¹V).

Each map whitens its arguments by the Cholesky factor of its point, and then uses the formula at the identity.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...._ops.eigen import symmetric_eigen
from ...._ops.matrix_functions import derivative, matrix_function, symmetric
from ...._ops.registry import enter_twin
from ...._support.numerics import product
from ...core.geometry import Geometry, Jet, SolverHints
from ...kernels import maps
from ..rotations import identity
from .affine_derivatives import FirstOrderGeodesic, LinearisedMaps, first_order_dist2
from .log_euclidean import LogEuclideanGeometry, exponential, logarithm, positive
from .whitening import Whitening, congruent

_FLAT = LogEuclideanGeometry()


# A power series in time is a list of its first one, two or three terms.


def _series_product(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    """Returns the matrix product of two power series."""
    terms = [[product(first[i], second[power - i]) for i in range(power + 1)] for power in range(len(first))]
    return [sum(each[1:], each[0]) for each in terms]


def _series_function(series: list[Tensor], logs: Tensor, axes: Tensor, is_logarithm: bool) -> list[Tensor]:
    """Returns the logarithm or exponential of a power series, given the decomposition that `matrix_function` takes."""
    terms = list(matrix_function(series[0], logs, axes, *series[1:], is_logarithm=is_logarithm))
    if len(terms) == 3:
        terms[2] = terms[2] + derivative(series[0], logs, axes, series[1], series[1], is_logarithm=is_logarithm) / 2
    return terms


def _series_power(series: list[Tensor], t: Tensor | float) -> list[Tensor]:
    """Returns X(t) to the power t as a series. One decomposition serves both the logarithm and the exponential."""
    values, axes = symmetric_eigen(series[0])
    logs = positive(values).log()
    log = _series_function(series, logs, axes, True)
    exponent = [t * log[0], *[t * later + earlier for earlier, later in zip(log, log[1:])]]
    return _series_function(exponent, (t * logs.unsqueeze(-2)).squeeze(-2).detach(), axes, False)


def _sandwich(changes: list[Tensor], exponent: float, series: list[Tensor]) -> list[Tensor]:
    """Multiplies a series on both sides by (I + C) to a power, where C has the terms `changes` of order 1 on."""
    factor = [identity(series[0].shape[-1], series[0]), *[exponent * each for each in changes]]
    if len(factor) == 3:
        factor[2] = factor[2] + exponent * (exponent - 1) / 2 * product(changes[0], changes[0])
    return _series_product(_series_product(factor, series), factor)


class AffineGeometry(Geometry):
    ndim, kernel = 2, "affine_spd"
    needs_centring, has_series, can_wind = True, True, False
    precision = 1e-13
    reach = 4  # A dependent control point lies three times as far, where float32 still finds a Cholesky factor.

    def project(self, x: Tensor) -> Tensor:
        return _FLAT.project(x)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return _FLAT.tangent(x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        whitening = Whitening(x)
        return (whitening.whitened(u) * whitening.whitened(v)).sum((-2, -1))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        whitening = Whitening(x)
        return whitening.coloured(logarithm(whitening.whitened(y))[0])

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return logarithm(Whitening(x).whitened(y))[0].square().sum((-2, -1))

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        whitening = Whitening(x)
        return whitening.coloured(_series_power([whitening.whitened(y)], t)[0])

    def geodesic_series(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        (start, *changes), ends = x.unbind(-3), y.unbind(-3)
        whitening = Whitening(start)
        changes, whitened = ([whitening.whitened(each) for each in terms] for terms in (changes, ends))
        power = _series_power(_sandwich(changes, -0.5, whitened), t.squeeze(-3))
        return torch.stack([whitening.coloured(each) for each in _sandwich(changes, 0.5, power)], -3)

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        whitening = Whitening(x)
        half = product(whitening.factor, exponential(whitening.whitened(u) / 2)[0])
        return symmetric(product(half, half.mT)), *(congruent(half, whitening.whitened(vector)) for vector in vectors)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        whitening = Whitening(x)
        (root,) = _series_power([whitening.whitened(y)], 0.5)
        return congruent(product(whitening.factor, root), whitening.whitened(v))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        whitening = Whitening(x)
        u, v, w = (whitening.whitened(each) for each in (u, v, w))
        commutator = product(u, v) - product(v, u)
        return whitening.coloured(product(commutator, w)) / -2  # Its symmetric part is half of [[u, v], w].

    def dimension(self, shape: Sequence[int]) -> int:
        return _FLAT.dimension(shape)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return congruent(symmetric(x), u)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        whitening = Whitening(x)
        return congruent(whitening.inverse.mT, whitening.whitened(u))

    def covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        half = product(velocity, Whitening(x).inverse.mT)
        return symmetric(velocity_change - product(half, half.mT))

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        # The numbers are taken as a whitened vector, so that the units of x do not matter.
        return Whitening(x).coloured(super().bounded_tangent(identity(x.shape[-1], x), u))

    def centred(self, center: Tensor, x: Tensor, *, undoes: bool = False) -> Tensor:
        return Whitening(center).coloured(x) if undoes else Whitening(center).whitened(x)

    def approximate_transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return maps.transport(self, x, y, v)

    @property
    def solver_hints(self) -> SolverHints:
        # Each map takes an eigendecomposition. Geodesics spread exponentially, which Gauss-Newton does not allow for.
        return SolverHints(300, needs_newton=True, has_costly_maps=True, perturbation=LinearisedMaps(self))

    @property
    def first_order(self) -> Geometry:
        return _FIRST_ORDER

    def basis(self, x: Tensor) -> Tensor:
        rows, columns = torch.triu_indices(*x.shape[-2:], device=x.device)
        axes = Whitening(x).factor.mT
        pairs = symmetric(axes[..., rows, :, None] * axes[..., columns, None, :])
        return pairs * (2 - (rows == columns).to(x.dtype)).sqrt()[:, None, None]

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return identity(shape[0], like)

    def random(self, noise: Tensor) -> Tensor:
        return _FLAT.random(noise)


class _FirstOrderGeometry(AffineGeometry):
    """Gives the solvers quicker maps, of which only the values and first derivatives in the points are right."""

    def project(self, x: Tensor) -> Tensor:
        return x

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return FirstOrderGeodesic.apply(t, x, y)

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return first_order_dist2(x, y)


AFFINE, _FIRST_ORDER = AffineGeometry(), _FirstOrderGeometry()
enter_twin(AFFINE)

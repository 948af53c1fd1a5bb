"""Finds the geometry and the checks of any geoopt manifold, whether it is one of this package's or not."""

import functools
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..._support.gradients import warn_of_lost_gradient
from ..core.checks import Checks, coordinate_size, explain_projection, projection_defect
from ..core.geometry import Factor, Geometry
from ..core.manifold import Manifold
from ..products.joined import JoinedGeometry
from ..spaces.sphere import Sphere
from .foreign import ForeignGeometry
from .scaled import ScaledGeometry

_SPHERE = Sphere()


def _is_plain_sphere(manifold: Any) -> bool:
    return type(manifold) in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None


class _GeooptProduct(JoinedGeometry):
    """Runs a `geoopt.ProductManifold` factor by factor.

    Its origin and bounded tangents are those of the whole, so a layer's weights mean what they do on geoopt's others.
    """

    def __init__(self, manifold: geoopt.ProductManifold) -> None:
        super().__init__([Factor(geometry_of(each), 1.0) for each in manifold.manifolds], manifold.shapes)
        self._whole = ForeignGeometry(manifold)

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._whole.bounded_tangent(x, u)

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self._whole.origin(shape, like)


# The kernels' description of a geometry is cached by its identity, so each product must keep one geometry.
_cached_product = functools.lru_cache(maxsize=16)(_GeooptProduct)


def geometry_of(manifold: Any) -> Geometry:
    """Returns a manifold's geometry. Raises a TypeError unless it is a geoopt manifold that has `logmap`."""
    if isinstance(manifold, Manifold):
        return manifold.geometry
    if _is_plain_sphere(manifold):
        return _SPHERE.geometry
    if not isinstance(manifold, geoopt.Manifold):
        hint = f" Did you mean {manifold.__name__}()?" if isinstance(manifold, type) else ""
        raise TypeError(f"The manifold must be a geoopt.Manifold, such as bt.Sphere(), not {manifold!r}.{hint}")
    if isinstance(manifold, geoopt.Scaled):
        return ScaledGeometry(geometry_of(manifold.base), manifold)
    if type(manifold) is geoopt.ProductManifold:
        return (_GeooptProduct if torch.compiler.is_compiling() else _cached_product)(manifold)
    if type(manifold).logmap is geoopt.Manifold.logmap:
        raise TypeError(f"{manifold} has no logmap, without which there are no geodesics between points.")
    return ForeignGeometry(manifold)


def warn_if_learnable(manifold: geoopt.Manifold) -> None:
    """Warns if a manifold's own parameters, such as its curvature, require gradients that iterations cannot give."""
    if torch.is_grad_enabled():
        for name, parameter in manifold.named_parameters():
            warn_of_lost_gradient(f"The manifold's parameter {name}", "iterations hold it fixed", parameter)


def checks_of(manifold: Any) -> Checks:
    """Returns the checks of a manifold's points. Another package's points must be close to their own projections."""
    if isinstance(manifold, Manifold):
        return manifold.checks
    if _is_plain_sphere(manifold):
        return _SPHERE.checks
    space = geometry_of(manifold)
    if isinstance(manifold, geoopt.Scaled):
        base = checks_of(manifold.base)
        return Checks(manifold, space, base.shape_fault, base.defect, base.explain)

    def defect(x: Tensor) -> Tensor:
        return projection_defect(space, x) / coordinate_size(space, x, x)

    def shape_fault(shape: Sequence[int]) -> str | None:
        is_wrong = isinstance(manifold, geoopt.ProductManifold) and shape[0] != manifold.n_elements
        return f"({manifold.n_elements},)" if is_wrong else None

    return Checks(manifold, space, shape_fault, defect, lambda x: explain_projection(manifold, defect(x)))

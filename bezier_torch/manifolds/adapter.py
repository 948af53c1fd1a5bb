"""The geometry and the checks of any geoopt manifold, ours or not."""

from typing import Any

import geoopt
from torch import Tensor

from .._support.tensors import flatten_last
from .checks import Checks, explain_projection, projection_defect
from .foreign import ForeignGeometry
from .geometry import Geometry
from .manifold import Manifold
from .scaled import ScaledGeometry
from .sphere import Sphere

_SPHERE = Sphere()


def _is_plain_sphere(manifold: Any) -> bool:
    return type(manifold) in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None


def geometry_of(manifold: Any) -> Geometry:
    if isinstance(manifold, Manifold):
        return manifold.geometry
    if _is_plain_sphere(manifold):
        return _SPHERE.geometry
    if not isinstance(manifold, geoopt.Manifold):
        hint = f" Did you mean {manifold.__name__}()?" if isinstance(manifold, type) else ""
        raise TypeError(f"The manifold must be a geoopt.Manifold, such as bt.Sphere(), not {manifold!r}.{hint}")
    if isinstance(manifold, geoopt.Scaled):
        return ScaledGeometry(geometry_of(manifold.base), manifold)
    if type(manifold).logmap is geoopt.Manifold.logmap:
        raise TypeError(f"{manifold} has no logmap, without which there are no geodesics between points.")
    return ForeignGeometry(manifold)


def checks_of(manifold: Any) -> Checks:
    if isinstance(manifold, Manifold):
        return manifold.checks
    if _is_plain_sphere(manifold):
        return _SPHERE.checks
    space = geometry_of(manifold)
    if isinstance(manifold, geoopt.Scaled):
        base = checks_of(manifold.base)
        return Checks(manifold, space, base.shape_fault, base.defect, base.explain)

    def defect(x: Tensor) -> Tensor:
        return projection_defect(space, x) / flatten_last(x, space.ndim).abs().amax(-1).clamp_min(1)

    return Checks(manifold, space, lambda _: None, defect, lambda x: explain_projection(manifold, defect(x)))

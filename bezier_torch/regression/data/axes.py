"""The axes of the solvers' tensors.

A leaf is one of the simple geometries that a manifold is a product of, and its copies are, say, a skeleton's joints or
a mesh's faces. Each curve and copy is a problem of its own, but a curve's copies share their times and weights.
"""

from typing import Annotated

from torch import Tensor

Polygons = Annotated[Tensor, "(curves, copies, control points, *P)"]
Points = Annotated[Tensor, "(samples of all curves, copies, *P)"]
PerCopy = Annotated[Tensor, "(curves, copies)"]
PerCurve = Annotated[Tensor, "(curves,)"]


def as_curves(polygons: Polygons) -> Tensor:
    """(curves * copies, control points, *P), as splines are evaluated."""
    return polygons.flatten(0, 1)


def as_polygons(curves: Tensor, copies: int) -> Polygons:
    return curves.unflatten(0, (len(curves) // copies, copies))


def as_leaf(polygons: Polygons) -> Tensor:
    """(curves, control points, copies, *P), as a manifold joins its leaves."""
    return polygons.transpose(1, 2)


def of_leaf(points: Tensor) -> Polygons:
    return points.transpose(1, 2)


def middle(polygons: Polygons) -> Tensor:
    return polygons[:, :, polygons.shape[2] // 2, None]

"""The axes of the solvers' tensors, and conversions between them.

A manifold is a product of simple geometries, its leaves. A leaf may come in many copies, such as a skeleton's joints
or a mesh's faces. Each copy of each curve is a problem of its own, but a curve's copies share their times and weights.
"""

from typing import Annotated

from torch import Tensor

Polygons = Annotated[Tensor, "(curves, copies, control points, *P)"]
Points = Annotated[Tensor, "(samples of all curves, copies, *P)"]
PerCopy = Annotated[Tensor, "(curves, copies)"]
PerCurve = Annotated[Tensor, "(curves,)"]


def as_curves(polygons: Polygons) -> Tensor:
    """Treats each copy as a curve, which gives the shape `(curves * copies, control points, *P)`."""
    return polygons.flatten(0, 1)


def as_polygons(curves: Tensor, copies: int) -> Polygons:
    """Undoes `as_curves`."""
    return curves.unflatten(0, (len(curves) // copies, copies))


def as_leaf(polygons: Polygons) -> Tensor:
    """Makes the copies part of each point, which gives the shape `(curves, control points, copies, *P)`."""
    return polygons.transpose(1, 2)


def of_leaf(points: Tensor) -> Polygons:
    """Undoes `as_leaf`."""
    return points.transpose(1, 2)


def middle(polygons: Polygons) -> Tensor:
    """Returns the middle control point of each polygon, and keeps its axis."""
    return polygons[:, :, polygons.shape[2] // 2, None]

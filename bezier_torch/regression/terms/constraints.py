"""Control points that a problem holds fixed."""

from typing import NamedTuple

import torch

from ...manifolds.core.geometry import Geometry
from ..data.axes import Polygons
from .term import Selection


class FixedPoints(NamedTuple):
    """The first and the last independent control points of one leaf's splines, which `start` and `end` have fixed.

    Attributes:
        first: How many of the first points are fixed.
        last: How many of the last points are fixed.
        points: Their values, the first ones before the last.
    """

    first: int
    last: int
    points: Polygons

    def at(self, points: Polygons) -> "FixedPoints":
        """Returns the same constraints with other values."""
        return FixedPoints(self.first, self.last, points)

    def select(self, selection: Selection) -> "FixedPoints":
        curves, copies = selection
        return self.at(self.points[curves] if copies is None else self.points[curves, copies, None])

    def _fixed_part(self, whole: Polygons) -> Polygons:
        return torch.cat([whole[:, :, : self.first], whole[:, :, whole.shape[2] - self.last :]], 2)

    def _joined(self, fixed: Polygons, whole: Polygons) -> Polygons:
        free = whole[:, :, self.first : whole.shape[2] - self.last]
        return torch.cat([fixed[:, :, : self.first], free, fixed[:, :, self.first :]], 2)

    def imposed_on(self, space: Geometry, points: Polygons) -> Polygons:
        """Puts the fixed points in their places, as the arrays that are nearest to those which were there."""
        return self._joined(space.align(self._fixed_part(points).detach(), self.points)[0], points)

    def zeroed_in(self, vectors: Polygons) -> Polygons:
        """Sets the vectors at the fixed points to zero."""
        return self._joined(torch.zeros_like(self._fixed_part(vectors)), vectors)

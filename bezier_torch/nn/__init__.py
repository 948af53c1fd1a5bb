"""Provides spline layers, whose outputs lie on the manifold whatever an optimizer does to their parameters."""

from .._support.pickling import publish as _publish
from .learnable_spline import LearnableSpline
from .spline_fit import SplineFit
from .spline_head import SplineHead

__all__ = ["LearnableSpline", "SplineFit", "SplineHead"]
_publish(__name__)

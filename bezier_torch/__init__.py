"""Bézier splines, regression and statistics on manifolds, for PyTorch. Only the names in `__all__` are public."""

import importlib as _importlib
import types as _types
import warnings as _warnings

import torch as _torch  # noqa: F401  Its libraries must be loaded before ours.

with _warnings.catch_warnings():
    _warnings.simplefilter("ignore", DeprecationWarning)  # geoopt's use of torch.jit raises dozens.
    _warnings.filterwarnings("ignore", ".*torch.jit.script", FutureWarning)
    import geoopt as _geoopt  # noqa: F401

from . import _self_test, datasets, io, motion, nn  # noqa: F401
from ._ops.extension import BuildInfo, backend, build_info
from ._solvers.status import SolverStatus
from ._support.pickling import publish as _publish
from ._support.reporting import ConvergenceWarning, UnderdeterminedWarning
from .bezierfolds.integral_bezierfold import IntegralBezierfold
from .bezierfolds.sasaki_bezierfold import SasakiBezierfold
from .bezierfolds.tangent_bundle import TangentBundle
from .manifolds.core.manifold import Manifold
from .manifolds.products.power import Power
from .manifolds.products.product import Product
from .manifolds.spaces.differential_coordinates import DifferentialCoordinates
from .manifolds.spaces.euclidean import Euclidean
from .manifolds.spaces.hyperbolic import Hyperbolic
from .manifolds.spaces.kendall import Kendall
from .manifolds.spaces.poses import Poses
from .manifolds.spaces.quaternions import UnitQuaternions
from .manifolds.spaces.se3 import SE3
from .manifolds.spaces.so3 import SO3
from .manifolds.spaces.spd.manifold import SPD
from .manifolds.spaces.sphere import Sphere
from .regression.cross_validate import cross_validate
from .regression.fit import fit
from .regression.interpolation.hermite import hermite
from .regression.interpolation.interpolate import interpolate
from .regression.mean import frechet_mean
from .regression.normalize import normalize
from .regression.result import SplineFitResult
from .splines.curves import de_casteljau
from .splines.spline import BezierSpline
from .stats.hierarchical import HierarchicalResult, fit_hierarchical
from .stats.hypothesis.linear_model import LinearModelResult, Term, linear_model
from .stats.hypothesis.two_sample import TwoSampleResult, two_sample_test
from .stats.pga import PGAResult, pga

__version__ = "0.1.0"
__all__ = [
    "SE3",
    "SO3",
    "SPD",
    "BezierSpline",
    "BuildInfo",
    "ConvergenceWarning",
    "DifferentialCoordinates",
    "Euclidean",
    "HierarchicalResult",
    "Hyperbolic",
    "IntegralBezierfold",
    "Kendall",
    "LinearModelResult",
    "Manifold",
    "PGAResult",
    "Poses",
    "Power",
    "Product",
    "SasakiBezierfold",
    "SolverStatus",
    "Sphere",
    "SplineFitResult",
    "TangentBundle",
    "Term",
    "TwoSampleResult",
    "UnderdeterminedWarning",
    "UnitQuaternions",
    "backend",
    "build_info",
    "cross_validate",
    "datasets",
    "de_casteljau",
    "fit",
    "fit_hierarchical",
    "frechet_mean",
    "hermite",
    "interpolate",
    "io",
    "linear_model",
    "motion",
    "nn",
    "normalize",
    "pga",
    "two_sample_test",
]
_publish(__name__)
_importlib.import_module("._compat", __name__)  # It refers to the public names, so it comes last.


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]


def __getattr__(name: str) -> _types.ModuleType:
    if name == "plot":  # It needs matplotlib, so it loads on first use.
        return _importlib.import_module("bezier_torch.plot")
    raise AttributeError(f"module 'bezier_torch' has no attribute {name!r}")

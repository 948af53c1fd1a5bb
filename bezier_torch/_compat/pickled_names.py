"""The paths under which versions 1 and 2 pickled classes and functions, and what each of them stands for today.

A private class is replaced by a stand-in that only keeps its fields. `states.py` reads those.
"""

import functools
import sys
import types
from collections import namedtuple
from typing import Any

from ..splines.spline import spline_from_leaves

_ROOT = __name__.partition(".")[0]


class _Attributes:
    """Stands in for a class that was pickled as a dictionary of attributes, or whose content is not needed."""

    def __new__(cls, *_: Any) -> "_Attributes":
        return super().__new__(cls)


def _fields(names: str) -> type:
    """Returns a stand-in for a named tuple."""
    return namedtuple("Fields", names)


def _public(names: str) -> dict[str, Any]:
    """Looks up public objects by their paths below the package, such as `io.Tracks`."""
    paths = [name.split(".") for name in names.split()]
    return {path[-1]: functools.reduce(getattr, path, sys.modules[_ROOT]) for path in paths}


_NAMES: dict[str, dict[str, Any]] = {
    "_ops.extension": _public("BuildInfo backend build_info"),
    "_support.ranks": {"Ranks": _Attributes},
    "_support.reporting": _public("ConvergenceWarning UnderdeterminedWarning"),
    "bezierfolds.integral_bezierfold": {**_public("IntegralBezierfold"), "_Splines": _Attributes},
    "bezierfolds.integral_space": {"IntegralSpace": _Attributes},
    "bezierfolds.sasaki": {"SasakiSpace": _Attributes},
    "bezierfolds.sasaki_bezierfold": _public("SasakiBezierfold"),
    "bezierfolds.tangent_bundle": {**_public("TangentBundle"), "_Bundle": _Attributes},
    "datasets.storms": _public("datasets.hurricanes"),
    "io.bvh": _public("io.Motion io.read_bvh"),
    "io.columns": _public("io.read_table"),
    "io.hurdat2": _public("io.read_hurdat2"),
    "io.landmarks": _public("io.Landmarks io.read_landmarks"),
    "io.poses": _public("io.Trajectory io.read_poses io.write_poses"),
    "io.tracks": _public("io.Tracks io.from_latlon io.to_latlon"),
    "manifolds.differential_coordinates": _public("DifferentialCoordinates"),
    "manifolds.euclidean": _public("Euclidean"),
    "manifolds.foreign": {"Foreign": _Attributes},
    "manifolds.hyperbolic": _public("Hyperbolic"),
    "manifolds.kendall": _public("Kendall"),
    "manifolds.manifold": _public("Manifold"),
    "manifolds.poses": _public("Poses"),
    "manifolds.power": _public("Power"),
    "manifolds.product": _public("Product"),
    "manifolds.quaternions": _public("UnitQuaternions"),
    "manifolds.se3": _public("SE3"),
    "manifolds.so3": _public("SO3"),
    "manifolds.space": {"Part": _fields("space weights")},
    "manifolds.spd": _public("SPD"),
    "manifolds.sphere": _public("Sphere"),
    "motion.inertial": _public("motion.angular_acceleration motion.angular_velocity motion.specific_force"),
    "nn.learnable_spline": _public("nn.LearnableSpline"),
    "nn.spline_fit": _public("nn.SplineFit"),
    "nn.spline_head": _public("nn.SplineHead"),
    "regression.cross_validate": _public("cross_validate"),
    "regression.fit": _public("fit"),
    "regression.hermite": _public("hermite"),
    "regression.interpolate": _public("interpolate"),
    "regression.mean": _public("frechet_mean"),
    "regression.noise": {"Spread": _fields("total squares cubes freedom")},
    "regression.normalize": _public("normalize"),
    "regression.observations": {"Observations": _Attributes},
    "regression.posterior": {
        "Posterior": _Attributes,
        "Settings": _fields("smoothing huber_scale pinned"),
        "_Inverses": _fields("dof counts spans windows held"),
    },
    "regression.result": _public("SplineFitResult"),
    "splines.clock": {"Clock": _fields("knots origin is_even is_dated")},
    "splines.curves": _public("de_casteljau"),
    "splines.layout": {"Layout": _Attributes, "_Table": _Attributes, "_Wave": _Attributes},
    "splines.spline": {**_public("BezierSpline"), "_unflatten": spline_from_leaves},
    "stats.conditional": {"Conditional": _Attributes},
    "stats.covariates": {"Design": _fields("codings"), "_Coding": _fields("kind levels center scale")},
    "stats.hierarchical": _public("HierarchicalResult fit_hierarchical"),
    "stats.linear_model": _public("LinearModelResult Term linear_model"),
    "stats.pga": _public("PGAResult pga"),
    "stats.population": {"Population": _Attributes},
    "stats.two_sample": _public("TwoSampleResult two_sample_test"),
    "stats.variances": {"Variances": _fields("shape sizes noise")},
}


# The pickle of a user's subclass of a manifold holds its geometry, which the manifold now makes anew.
_GEOMETRIES = {
    "bezierfolds.integral": "IntegralGeometry",
    "bezierfolds.integral_bezierfold": "SplinesGeometry",
    "bezierfolds.sasaki": "SasakiGeometry",
    "bezierfolds.tangent_bundle": "BundleGeometry",
    "manifolds.adapter": "_GeooptProduct",
    "manifolds.affine_spd": "AffineGeometry",
    "manifolds.differential_coordinates": "MeshGeometry",
    "manifolds.euclidean": "EuclideanGeometry",
    "manifolds.foreign": "ForeignGeometry",
    "manifolds.geometry": "Factor",
    "manifolds.hyperbolic": "HyperbolicGeometry",
    "manifolds.joined": "JoinedGeometry",
    "manifolds.kendall": "KendallGeometry",
    "manifolds.log_euclidean": "LogEuclideanGeometry",
    "manifolds.power": "PowerGeometry",
    "manifolds.quaternions": "QuaternionGeometry",
    "manifolds.scaled": "ScaledGeometry",
    "manifolds.se3": "PoseMatrixGeometry",
    "manifolds.so3": "RotationGeometry",
    "manifolds.sphere": "SphereGeometry",
}


def _provide(path: str, members: dict[str, Any]) -> None:
    """Makes a module of that path hold the members. A module that exists keeps what it has under their names."""
    name = f"{_ROOT}.{path}"
    if name not in sys.modules:
        parent, _, child = name.rpartition(".")
        sys.modules[name] = types.ModuleType(name)
        setattr(sys.modules[parent], child, sys.modules[name])
    for member, value in members.items():
        vars(sys.modules[name]).setdefault(member, value)


for _path, _members in _NAMES.items():
    _provide(_path, _members)
for _path, _name in _GEOMETRIES.items():
    _provide(_path, {_name: _Attributes})

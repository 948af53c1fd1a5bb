"""Computes what a gyroscope and an accelerometer would read along a spline of rotations or poses.

Rotations take the body's frame to the world's. The splines lie on `SO3`, `UnitQuaternions`, `SE3` or `Poses`, or on a
`Power` of one, whose copies add an axis before the results' last. All results are differentiable, and compile.
"""

from .._support.pickling import publish as _publish
from .inertial import angular_acceleration, angular_velocity, specific_force

__all__ = ["angular_acceleration", "angular_velocity", "specific_force"]
_publish(__name__)

"""Checks that the user's arrays are acceptable as points of a manifold, or as its weights."""

import math
from collections.abc import Callable, Sequence

import geoopt
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_number, as_real, first_true, name_entry
from ..._support.blocks import in_blocks
from ..._support.gradients import warn_of_lost_gradient
from ..._support.tensors import flatten_last, split_shape
from ..._support.tracing import is_tracked
from ..kernels import maps
from .geometry import Geometry

# Data may lie this far from the manifold, as it does after rounding in a text file.
TOLERANCE = 1e-2
_CONSTANT = "a manifold keeps a copy of it as a constant"
Name = str | Callable[[int], str]  # an argument's name, or a function that names its entry at a flat position


def check_weight(weight: float, name: str) -> float:
    """Returns a weight in a manifold's metric as a float, and raises unless it is positive and finite."""
    if not 0 < weight < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {weight}.")
    warn_of_lost_gradient(name, _CONSTANT, weight)
    return as_number(weight)


def checked_constant(given: ArrayLike, name: str) -> Tensor:
    """Returns an array that defines a manifold, as a copy in float64 on the CPU."""
    tensor = as_real(given, name)
    warn_of_lost_gradient(name, _CONSTANT, tensor)
    return tensor.detach().to("cpu", torch.float64, copy=True)


def checked_weights(given: ArrayLike, count: int, of: str) -> Tensor:
    """Returns `count` positive weights as a constant. `of` says in an error message what they weigh."""
    weights = checked_constant(given, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights has the shape {tuple(weights.shape)}, but there are {count} {of}.")
    if (bad := first_true(~((weights > 0) & weights.isfinite()))) is not None:
        raise ValueError(f"weights[{bad}] is {float(weights[bad])}, but must be positive and finite.")
    return weights


def projected(space: Geometry, x: Tensor) -> Tensor:
    """Projects points onto the manifold: in the kernels and in blocks, or in plain torch if derivatives are needed."""
    if x.ndim == space.ndim or is_tracked(x):
        return space.project(x)
    return in_blocks(lambda rows: (maps.project(space, rows),), x)[0]


def projection_defect(space: Geometry, x: Tensor) -> Tensor:
    """Returns, for each array, the most that projecting it would move a coordinate."""
    return flatten_last(x - space.project(x), space.ndim).abs().amax(-1)


def coordinate_size(space: Geometry, x: Tensor, array: Tensor) -> Tensor:
    """Returns what a fault in an array at x is compared with: its largest entry, but at least 1 or the norm of x."""
    norm = torch.linalg.vector_norm(flatten_last(x, space.ndim), dim=-1)
    return flatten_last(array, space.ndim).abs().amax(-1).maximum(norm.clamp(torch.finfo(x.dtype).tiny, 1))


def explain_projection(manifold: geoopt.Manifold, defect: Tensor) -> str:
    return f"is not on {manifold}: projecting it moves a coordinate by {float(defect):.3g}."


class Checks:
    """Checks the shapes and values of one manifold's points, and words the errors.

    Args:
        manifold: The manifold that the messages name.
        geometry: The manifold's geometry.
        shape_fault: Returns None for a valid shape of a point, and otherwise a description of the valid ones.
        defect: Returns how far each finite array is from being acceptable, which is compared with `TOLERANCE`.
        explain: Says what is wrong with one array whose defect is too large, as a sentence without its subject.
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        geometry: Geometry,
        shape_fault: Callable[[Sequence[int]], str | None],
        defect: Callable[[Tensor], Tensor],
        explain: Callable[[Tensor], str],
    ) -> None:
        self.manifold, self.geometry = manifold, geometry
        self.shape_fault, self.defect, self.explain = shape_fault, defect, explain

    def stack_fault(self, count: int, shape: Sequence[int]) -> str | None:
        """Returns None if the shape is that of `count` stacked points, and otherwise a description of that shape."""
        fault = self.shape_fault(shape[1:])
        return None if shape[0] == count and fault is None else f"({count}, *P) for P = {fault or tuple(shape[1:])}"

    def shape(self, tensor: Tensor, name: str, axis: str = "") -> None:
        """Raises unless the tensor's shape ends in that of a point. `axis` names an axis that must come before."""
        ndim, shape = self.geometry.ndim, tensor.shape
        if tensor.ndim < ndim + bool(axis):
            expected = f"(..., {axis}, *point)" if axis else "(..., *point)"
            raise ValueError(
                f"{name} has the shape {tuple(shape)}, but needs {expected}, and a point of {self.manifold} has "
                f"{ndim} dimensions."
            )
        fault = self.shape_fault(shape[tensor.ndim - ndim :])
        if fault is not None:
            raise ValueError(
                f"{name} has the shape {tuple(shape)}, but points of {self.manifold} have the shape {fault}."
            )

    def values(self, x: Tensor, name: Name) -> None:
        """Raises unless all arrays are finite and near the manifold."""
        batch, shape = split_shape(x, self.geometry.ndim)
        x = x.detach().reshape(math.prod(batch), *shape)
        label = name if callable(name) else lambda position: name_entry(str(name), position, batch)
        if not x.sum().isfinite() and (bad := first_true(~flatten_last(x.isfinite(), len(shape)).all(-1))) is not None:
            raise ValueError(f"{label(bad)} holds NaN or infinity. Remove it or, in a fit, give it the weight 0.")
        (defects,) = in_blocks(lambda rows: (self.defect(rows),), x)
        if (bad := first_true(~(defects <= TOLERANCE))) is not None:
            raise ValueError(f"{label(bad)} {self.explain(x[bad])}")

    def accept(self, x: Tensor, name: Name) -> Tensor:
        """Checks the values of data, and returns them projected onto the manifold, in float64."""
        x = x.double()
        self.values(x, name)
        return projected(self.geometry, x)

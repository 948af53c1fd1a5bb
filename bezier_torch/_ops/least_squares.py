"""The operators that take a fit's steps. `LinearizeCall` and `StepCall` in csrc/calls.h describe their arguments."""

from typing import NamedTuple

from torch import Tensor

from .operator import register


class FitState(NamedTuple):
    """The first arguments of both operators."""

    points: Tensor  # (2, curves, copies, K + 1, coordinates): the current and the trial points
    blocks: Tensor  # (2, curves, copies, segments, block_size): their normal equations
    table: Tensor  # (curves, copies, columns): what the operator writes, an `Evaluation` or a `StepReport`
    chosen: Tensor  # the problems to work on
    sides: Tensor  # (curves, copies): which of the two holds each problem's current points


class FitTerms(NamedTuple):
    """The arguments of `normal_equations` that describe the objective."""

    times: Tensor  # (T,)
    weights: Tensor  # (T,)
    targets: Tensor  # (T, copies, coordinates)
    starts: Tensor  # (curves * segments + 1,): the first sample of each segment
    lengths: Tensor  # (curves, segments)
    penalties: Tensor  # (curves, segments, columns of `Penalties`)
    rule: Tensor  # (2, nodes): the nodes and the weights of the penalties' quadrature


class FitLayout(NamedTuple):
    """The arguments of both operators that describe the splines."""

    windows: Tensor  # as `Sparsity.table`
    geometry: int
    continuity: int
    closed: bool


class Penalties:
    """The columns of the table of each segment's penalties: their weights in the objective, and in the matrix."""

    BENDING, STRETCHING, MATRIX_BENDING, MATRIX_STRETCHING = range(4)
    COLUMNS = 4


class Evaluation:
    """The columns of the table that describes each problem at some points."""

    COST = 0
    ROUNDING_WEIGHT = 1  # the residuals' total weight, each by the square of how much it magnifies rounding errors
    LONGEST_LEG = 2
    MAX_SQUARED_RESIDUAL = 3  # the largest squared distance from a sample
    COLUMNS = 4


class StepReport:
    """The columns of the table that describes each problem's last step."""

    GAIN = 0  # the fall in cost that the linear model expects
    LENGTH = 1  # the length of the longest move of a control point
    RAYLEIGH_QUOTIENT = 2  # the matrix's Rayleigh quotient along the step, in units of its mean diagonal entry
    SMALLEST_EIGENVALUE = 3  # the matrix's smallest eigenvalue in the same units, if it was asked for
    COLUMNS = 4


def block_size(degree: int, dimension: int) -> int:
    """Returns how many numbers one segment's normal equations have: the right-hand side, and a triangle."""
    columns = (degree + 1) * dimension
    return columns * (columns + 3) // 2


normal_equations = register("normal_equations", lambda *_: None)
damped_step = register("damped_step", lambda *_: None)

"""The operators that take a fit's steps. `LinearizeCall` and `StepCall` in csrc/calls.h describe their arguments."""

from .operator import register


class Penalties:
    """The columns of the table of each segment's penalties: their weights in the objective, and in the matrix."""

    BENDING, STRETCHING, MATRIX_BENDING, MATRIX_STRETCHING = range(4)
    COLUMNS = 4


class Evaluation:
    """The columns of the table that describes each problem at some points."""

    COST = 0
    ROUNDING_WEIGHT = 1  # the residuals' total weight, each by the square of how much it magnifies rounding errors
    LONGEST_LEG = 2
    WIDEST_MISS = 3  # the largest squared distance from a sample
    COLUMNS = 4


class StepReport:
    """The columns of the table that describes each problem's last step."""

    GAIN = 0  # the fall in cost that the linear model expects
    LENGTH = 1  # the length of the longest move of a control point
    STIFFNESS = 2  # the matrix's Rayleigh quotient along the step, in units of its mean diagonal entry
    SMALLEST_EIGENVALUE = 3  # the matrix's smallest eigenvalue in the same units, if it was asked for
    COLUMNS = 4


def block_size(degree: int, dimension: int) -> int:
    """Returns how many numbers one segment's normal equations have: the right-hand side, and a triangle."""
    columns = (degree + 1) * dimension
    return columns * (columns + 3) // 2


normal_equations = register("normal_equations", lambda *_: None)
damped_step = register("damped_step", lambda *_: None)

"""The operators that solve a fit's steps. `LinearizeCall` and `StepCall` in csrc/calls.h describe their arguments."""

from .operator import register

# The columns of the tables.
BENDING, STRETCHING, MATRIX_BENDING, MATRIX_STRETCHING = range(4)
COST, NOISE_WEIGHT, LONGEST_LEG, WIDEST_MISS = range(4)
GAIN, LENGTH, STIFFNESS, SMALLEST_EIGENVALUE = range(4)


def block_size(degree: int, dimension: int) -> int:
    columns = (degree + 1) * dimension
    return columns * (columns + 3) // 2


linearize_fit = register("linearize_fit", lambda *_: None)
step_fit = register("step_fit", lambda *_: None)

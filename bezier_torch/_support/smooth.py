"""Even functions of an angle r that take r² as their argument, so that all their derivatives are right at zero."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .tracing import is_tracked

_SINC = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7))
_ATAN = tuple((-1) ** n / (2 * n + 1) for n in range(8))
# Under `+` and `*` forward mode gives a number a tangent of zeros, whose shape it works out slowly, in Python.
plus, times = torch.ops.aten.add.Scalar, torch.ops.aten.mul.Scalar


def even_function(
    square: Tensor, direct: Callable[[Tensor], Tensor], series: tuple[float, ...], limit: float
) -> Tensor:
    """Returns `direct(√square)`. Below `limit` it sums the power series in `square` with the coefficients `series`."""
    if not is_tracked(square):  # Only derivatives suffer from cancellation.
        return direct(square.clamp_min(1e-30).sqrt())
    is_small = square < limit
    small = torch.where(is_small, square, 0)
    total = plus(times(small, series[-1]), series[-2])
    for coefficient in series[-3::-1]:
        total = plus(total * small, coefficient)
    return torch.where(is_small, total, direct(torch.where(is_small, 1, square).sqrt()))


def sinc(square: Tensor) -> Tensor:
    """Returns sin(r) / r, given r²."""
    return even_function(square, lambda angle: angle.sin() / angle, _SINC, 0.1)


def versine(square: Tensor) -> Tensor:
    """Returns (1 - cos r) / r², given r²."""
    return times(sinc(times(square, 0.25)).square(), 0.5)


def atan_ratio(square: Tensor) -> Tensor:
    """Returns atan(r) / r, given r²."""
    return even_function(square, lambda tangent: tangent.atan() / tangent, _ATAN, 0.005)


def root(square: Tensor) -> Tensor:
    """Returns the square root, whose gradient at 0 is taken to be 0 and not infinite."""
    is_zero = square <= 0
    return torch.where(is_zero, 0, torch.where(is_zero, 1, square).sqrt())

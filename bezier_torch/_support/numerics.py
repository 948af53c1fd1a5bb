"""Working precision, quadrature and extrapolation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tracing import is_autocasting

_HALVES = (torch.float16, torch.bfloat16)


def in_full_precision(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Calls `function` without autocast, in the tensors' common dtype but at least float32, and casts back."""
    dtype = tensors[0].dtype
    if len(tensors) == 1 and dtype not in _HALVES and not is_autocasting():
        return function(*tensors)
    for tensor in tensors[1:]:
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    working = torch.float32 if dtype in _HALVES else dtype
    widened = [tensor if tensor.dtype == working else tensor.to(working) for tensor in tensors]
    if is_autocasting() and tensors[0].device.type != "meta":
        with torch.autocast(tensors[0].device.type, enabled=False):
            result = function(*widened)
    else:
        result = function(*widened)
    if working == dtype:
        return result
    return result.to(dtype) if isinstance(result, Tensor) else type(result)(part.to(dtype) for part in result)


def pseudo_random(shape: Sequence[int], like: Tensor) -> Tensor:
    """Returns fixed numbers in [-1, 1] without any symmetry, for choices that are arbitrary but must be repeatable."""
    steps = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64, device=like.device)
    return torch.sin(steps * steps * 0.7548776662).to(like.dtype).reshape(tuple(shape))


@functools.cache
def gauss_legendre(count: int) -> np.ndarray:
    """Returns the nodes and the weights of Gauss-Legendre quadrature on [0, 1], as the two rows of an array."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([(nodes + 1) / 2, weights / 2])


def extrapolation_weights(spacings: Sequence[float]) -> list[float]:
    """Returns Richardson's weights, which take a polynomial's values at these spacings to its value at 0."""
    return [math.prod(other / (other - own) for other in spacings if other != own) for own in spacings]


def product(first: Tensor, *factors: Tensor) -> Tensor:
    """Multiplies matrices in float64, since float32 keeps only three digits where TF32 or bfloat16 is allowed."""
    working = first.dtype if first.is_mps else torch.float64
    result = first.to(working)
    for factor in factors:
        result = result @ factor.to(working)
    return result.to(first.dtype)

"""Keeps gradients from being silently lost, or spoilt by later changes to a call's arguments."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .reporting import warn
from .tracing import is_forward_mode


def needs_gradient(*values: object) -> bool:
    """Says whether autograd is recording, and any of the values is a tensor that requires a gradient."""
    if torch.is_grad_enabled():
        for value in values:
            if isinstance(value, Tensor) and value.requires_grad:
                return True
    return False


def warn_of_lost_gradient(name: str, reason: str, *values: object) -> None:
    """Warns if an argument that is taken as a constant requires a gradient."""
    if needs_gradient(*values):
        warn(f"{name} requires a gradient, but gets none, because {reason}. Detach it if that is meant.", UserWarning)


def refuse_forward_mode(call: str, *values: object) -> None:
    """Raises if any of the values carries a tangent, which the result of an iteration would get wrong."""
    if is_forward_mode():
        for value in values:
            if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
                raise NotImplementedError(f"{call} has no forward-mode derivative. Use backward or autograd.grad.")


def _copy(tensor: Tensor) -> Tensor:
    if tensor.requires_grad or tensor.is_contiguous():
        return tensor.clone()
    # An axis that was expanded stays so, and takes no memory.
    compact = tensor[tuple([slice(None) if stride else slice(1) for stride in tensor.stride()])]
    return compact.clone().expand(tensor.shape)


def copies_of(tensors: Sequence[Tensor | None]) -> list:
    """Returns a copy of each tensor. One that is given twice is copied once, so that it stays one tensor."""
    copies: dict[int, Tensor] = {}
    results = []
    for tensor in tensors:
        if tensor is not None:
            key = id(tensor)
            tensor = copies[key] = copies[key] if key in copies else _copy(tensor)
        results.append(tensor)
    return results


def snapshots(*tensors: Tensor | None) -> list:
    """Returns copies of a call's arguments if a backward pass will read them, and otherwise the arguments themselves.

    The kernels save their arguments and recompute all else. With copies, the caller may change its tensors in place
    before the backward pass, as a loop with `t += step` does. In compiled code the compiler decides what is saved.
    """
    if not needs_gradient(*tensors) or torch.compiler.is_compiling():
        return list(tensors)
    return copies_of(tensors)

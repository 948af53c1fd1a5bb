"""What torch is doing around the current call. The private torch functions in use are all here."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

below_autograd = torch._C._AutoDispatchBelowAutograd


def is_transformed() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether values are out of reach of Python's control flow."""
    if torch.compiler.is_compiling():
        return True
    is_faked = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    return is_faked or _levels(torch._C._functorch.TransformType.Vmap) > 0


def _levels(transform: object) -> int:
    return sum(level.key() == transform for level in torch._C._functorch.get_interpreter_stack() or [])


def is_tracked(*arguments: object) -> bool:
    """Whether a derivative in any of these arguments could be asked for."""
    if forward_ad._current_level >= 0 or is_transformed():
        return True
    if torch.is_grad_enabled():
        for argument in arguments:
            if isinstance(argument, Tensor) and argument.requires_grad:
                return True
    return False


def is_nested_forward_mode() -> bool:
    """Whether two forward-mode transforms are running. The outer one cannot see into a Function's `jvp`."""
    return _levels(torch._C._functorch.TransformType.Jvp) > 1


def is_autocasting() -> bool:
    return torch._C._is_any_autocast_enabled()

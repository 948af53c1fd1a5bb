"""Finds out what torch is doing around the current call. All uses of torch's private functions are in this file."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_FAKE = torch._C._TorchDispatchModeKey.FAKE
below_autograd = torch._C._AutoDispatchBelowAutograd


def is_transformed() -> bool:
    """Says whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Says whether Python cannot branch on tensors' values, as under a compiler, a fake mode or `vmap`."""
    if torch.compiler.is_compiling():
        return True
    return _is_faked() or (is_transformed() and _levels(torch._C._functorch.TransformType.Vmap) > 0)


def _is_faked() -> bool:
    return torch._C._get_dispatch_mode(_FAKE) is not None


def is_eager() -> bool:
    """Says whether tensors are ordinary ones, because no compiler, fake mode or `torch.func` transform is at work."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return torch._C._get_dispatch_mode(_FAKE) is None


def is_ordinary_call() -> bool:
    """Says whether no compiler, fake mode, transform, forward mode or autocast is at work."""
    return is_eager() and forward_ad._current_level < 0 and not torch._C._is_any_autocast_enabled()


def is_intercepted() -> bool:
    """Says whether a dispatch mode sees each operator, as one does that records them to run them again."""
    return torch._C._len_torch_dispatch_stack() > 0


def is_capturing() -> bool:
    """Says whether a CUDA graph is being captured, which forbids reading values."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_recording() -> bool:
    """Says whether a graph is being recorded by a means that another thread's work would disturb."""
    is_proxied = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    return torch.compiler.is_exporting() or _is_faked() or is_proxied or is_capturing()


def _levels(transform: object) -> int:
    return sum(level.key() == transform for level in torch._C._functorch.get_interpreter_stack() or [])


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_tracked(*arguments: object) -> bool:
    """Says whether a derivative in any of the arguments could be asked for, in reverse or in forward mode."""
    if forward_ad._current_level >= 0 or is_transformed():
        return True
    if torch.is_grad_enabled():
        for argument in arguments:
            if isinstance(argument, Tensor) and argument.requires_grad:
                return True
    return False


def transform_depth() -> int:
    """Returns how many of the running `torch.func` transforms take derivatives."""
    return _levels(torch._C._functorch.TransformType.Jvp) + _levels(torch._C._functorch.TransformType.Grad)


def refuses_functions() -> bool:
    """Says whether a running transform fails on an `autograd.Function`, as `functionalize` and a nested `jvp` do."""
    kinds = torch._C._functorch.TransformType
    return _levels(kinds.Jvp) > 1 or _levels(kinds.Functionalize) > 0


def is_batched_gradient(tensor: Tensor) -> bool:
    """Says whether a tensor is batched by `is_grads_batched`, under which an operator cannot return a list."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def without_dead_wrappers(tensor: Tensor) -> Tensor:
    """Strips a saved tensor of the wrappers of transforms that have ended, which a new one would take for its own."""
    while (inner := torch._C._functorch.unwrap_if_dead(tensor)) is not tensor:
        tensor = inner
    return tensor


def is_last_backward() -> bool:
    """Says whether the running backward pass frees the graph, so that a node may overwrite what it has saved."""
    return not (torch.is_grad_enabled() or torch._C._autograd._get_current_graph_task_keep_graph())


def untransformed_apply(function: Any) -> Callable[..., Any]:
    """Returns an `autograd.Function`'s `apply` without the wrapper that prepares each call for `torch.func`."""
    return super(torch.autograd.Function, function).apply


def is_autocasting() -> bool:
    return torch._C._is_any_autocast_enabled()


@contextlib.contextmanager
def saving_plainly() -> Iterator[None]:
    """Suspends the hooks on saved tensors, by which activation checkpointing drops and recomputes them."""
    autograd, hooks = torch._C._autograd, []
    while (top := autograd._top_saved_tensors_default_hooks(True)) is not None:
        hooks.append(top)
        autograd._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        for pair in reversed(hooks):
            autograd._push_saved_tensors_default_hooks(*pair)


def with_own_gradients(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorates a solver that uses autograd itself, so that it runs under `no_grad` in place of `inference_mode`."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return run


def vjp(function: Callable[..., Any], *primals: Any) -> Any:
    """Calls `torch.func.vjp`, also under activation checkpointing, where that alone would refuse to run."""
    if torch.compiler.is_compiling():
        return torch.func.vjp(function, *primals)
    with saving_plainly():
        return torch.func.vjp(function, *primals)

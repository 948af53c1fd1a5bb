"""Makes a native operator work with autograd, `torch.func` and `torch.compile`.

`torch.library.register_autograd` has no forward mode and fails under `torch.func.grad`, so each operator sits
behind an `autograd.Function` instead.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.tracing import below_autograd, is_nested_forward_mode, is_tracked, outlived, vjp
from . import extension

Arguments = Sequence[Any]
_library = torch.library.Library("bezier_torch", "FRAGMENT")
_composite: set[str] = set()


def define(schema: str, implementation: Callable[..., Any]) -> None:
    """An operator written in torch, for all devices. Tracers do not look into it, so it may branch on values."""
    name = _library.define(schema)
    _library.impl(name, implementation, "CompositeExplicitAutograd")
    _composite.add(name)


def _overload(name: str) -> Any:
    is_present = extension.module is not None or name in _composite
    return getattr(torch.ops.bezier_torch, name).default if is_present else None


def register(name: str, fake: Callable[..., Any], vmap: Callable[..., Any] | None = None) -> Any:
    """Gives an operator its shape and batching rules, and returns it (or None if it needs kernels that are absent)."""
    if (operator := _overload(name)) is not None:
        torch.library.register_fake(operator, fake)
        if vmap is not None:
            torch.library.register_vmap(operator, vmap)
    return operator


def takes_operators(tensor: Tensor) -> bool:
    """Whether to go through `Operator`. Tracers are shown the twins themselves, which they can differentiate."""
    return not torch.compiler.is_compiling() or extension.is_native(tensor)


def fold_batch(tensor: Any, dim: int | None, size: int) -> Any:
    """Merges vmap's dimension into the first one of a tensor, repeating a tensor that lacks it."""
    if not isinstance(tensor, Tensor):
        return tensor
    return (tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)).flatten(0, 1)


def unfold_batch(tensor: Tensor, size: int) -> Tensor:
    return torch.unflatten(tensor, 0, (size, tensor.shape[0] // max(size, 1)))


def by_rows(name: str) -> Callable[..., Any]:
    """The batching rule of an operator whose tensors all have one row for each problem."""

    def rule(info: Any, dims: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
        folded = [fold_batch(argument, dim, info.batch_size) for argument, dim in zip(arguments, dims)]
        result = getattr(torch.ops.bezier_torch, name).default(*folded)
        if isinstance(result, Tensor):
            return unfold_batch(result, info.batch_size), 0
        return tuple(unfold_batch(part, info.batch_size) for part in result), (0,) * len(result)

    return rule


def _restricted(function: Callable[..., Any], arguments: Arguments, places: Sequence[int]) -> Callable[..., Any]:
    def of_those(*values: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, values))
        result = function(*(replaced.get(place, argument) for place, argument in enumerate(arguments)))
        return (result,) if isinstance(result, Tensor) else tuple(result)

    return of_those


def pull_back(function: Callable[..., Any], arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
    """The vector-Jacobian product for each argument that needs one."""
    places = [place for place, need in enumerate(needs) if need]
    _, product = vjp(_restricted(function, arguments, places), *(arguments[place] for place in places))
    gradients = dict(zip(places, product(tuple(cotangents))))
    return [gradients.get(place) for place in range(len(arguments))]


def push_forward(function: Callable[..., Any], arguments: Arguments, tangents: Arguments) -> Any:
    """The Jacobian-vector product, by two reverse passes: forward mode cannot be entered from within itself."""
    places = [place for place, tangent in enumerate(tangents) if tangent is not None and tangent.is_floating_point()]
    results, product = vjp(_restricted(function, arguments, places), *(arguments[place] for place in places))
    transposed = vjp(product, tuple(torch.zeros_like(result) for result in results))[1]
    (moved,) = transposed(tuple(tangents[place].to(arguments[place].dtype) for place in places))
    return moved[0] if len(moved) == 1 else moved


class _Twin:
    """A function in plain torch that, like a kernel, saves nothing but its arguments for the backward pass.

    So activation checkpointing may recompute on another back end than the forward pass had.
    """

    def __init__(self, reference: Callable[..., Any]) -> None:
        self.reference = reference

    def compute(self, *arguments: Any) -> Any:
        result = self.reference(*arguments)
        # A Function's output must not be a view, or it could not be modified in place.
        return result.clone() if isinstance(result, Tensor) else tuple(part.clone() for part in result)

    def run(self, *arguments: Any) -> Any:
        if not is_tracked(*arguments):
            return self.compute(*arguments)
        return self.reference(*arguments) if is_nested_forward_mode() else _Differentiable.apply(self, *arguments)

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        return pull_back(self.reference, arguments, cotangents, needs)

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Any:
        return push_forward(self.reference, arguments, tangents)


class Operator(_Twin):
    """An operator and its plain-torch twin, which also supplies the derivatives that are not overridden."""

    def __init__(self, name: str, reference: Callable[..., Any], *rules: Callable[..., Any]) -> None:
        """`rules` are those of `register`. Without them, this is another way to differentiate a registered operator."""
        super().__init__(reference)
        self._twin = _Twin(reference)
        self._operator = register(name, *rules) if rules else _overload(name)
        if rules and self._operator is not None:
            _library.impl(name, self.run, "Autograd")  # for exported programs, which call it directly

    def compute(self, *arguments: Any) -> Any:
        with below_autograd():
            return self._operator(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        tensor = next(argument for argument in arguments if argument is not None)
        return (self if extension.is_native(tensor) else self._twin).run(*arguments)


class _Differentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return inputs[0].compute(*inputs[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.others = [None if isinstance(value, Tensor) else value for value in inputs]
        tensors = [value if isinstance(value, Tensor) else None for value in inputs]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Any, ...]:
        operator, *arguments = _restored(ctx)
        return None, *operator.pull_back(arguments, cotangents, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        operator, *arguments = _restored(ctx)
        return operator.push_forward(arguments, tangents[1:])


def _restored(ctx: Any) -> list[Any]:
    return [other if tensor is None else outlived(tensor) for tensor, other in zip(ctx.saved_tensors, ctx.others)]


# Function.apply inspects this signature on every call, which costs more than a small kernel unless it is cached.
_Differentiable.forward.__signature__ = inspect.signature(_Differentiable.forward)  # type: ignore[attr-defined]

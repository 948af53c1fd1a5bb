"""Makes a native operator work with autograd, `torch.func` and `torch.compile`.

Each operator has a *twin*, which is a function that computes the same from the same arguments in plain torch. The twin
is the readable definition, the path for devices without kernels, and the source of higher derivatives.

`torch.library.register_autograd` has no forward mode and fails under `torch.func.grad`, so each operator sits behind an
`autograd.Function` instead.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.tracing import (
    below_autograd,
    is_batched_gradient,
    is_forward_mode,
    is_tracked,
    is_transformed,
    refuses_functions,
    vjp,
    without_dead_wrappers,
)
from . import extension

Arguments = Sequence[Any]
_library = torch.library.Library("bezier_torch", "FRAGMENT")
_composite: set[str] = set()


def define(schema: str, implementation: Callable[..., Any]) -> None:
    """Defines an operator in plain torch, for all devices. Tracers do not look into it, so it may branch on values."""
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
    """Says whether a call should go through an `Operator`. A compiler without kernels is shown the twin itself."""
    return not torch.compiler.is_compiling() or extension.is_native(tensor)


def batch_in_front(value: Any, dim: Any, size: int) -> Any:
    """Moves vmap's dimension to the front of a tensor, repeating a tensor that lacks it. Other values pass through."""
    if not isinstance(value, Tensor):
        return value
    return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)


def fold_batch(tensor: Any, dim: int | None, size: int) -> Any:
    """Merges vmap's dimension into the first one of a tensor, repeating a tensor that lacks it."""
    return batch_in_front(tensor, dim, size).flatten(0, 1) if isinstance(tensor, Tensor) else tensor


def unfold_batch(tensor: Tensor, size: int) -> Tensor:
    """Splits vmap's dimension off the first one of a tensor."""
    return torch.unflatten(tensor, 0, (size, tensor.shape[0] // max(size, 1)))


def by_rows(name: str) -> Callable[..., Any]:
    """Returns the rule for `vmap` of an operator whose tensors all have one row for each independent problem."""

    def rule(info: Any, dims: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
        folded = [fold_batch(argument, dim, info.batch_size) for argument, dim in zip(arguments, dims)]
        result = getattr(torch.ops.bezier_torch, name).default(*folded)
        if isinstance(result, Tensor):
            return unfold_batch(result, info.batch_size), 0
        return tuple(unfold_batch(part, info.batch_size) for part in result), (0,) * len(result)

    return rule


def filled(changes: Arguments, values: Arguments) -> tuple[Tensor, ...]:
    """Returns the tangents or cotangents, with zeros like the matching value in place of each None."""
    return tuple(torch.zeros_like(value) if change is None else change for change, value in zip(changes, values))


def _restricted(function: Callable[..., Any], arguments: Arguments, places: Sequence[int]) -> Callable[..., Any]:
    """Returns the function as one of only the arguments at these places, and with a tuple as its result."""

    def of_those(*values: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, values))
        result = function(*(replaced.get(place, argument) for place, argument in enumerate(arguments)))
        return (result,) if isinstance(result, Tensor) else tuple(result)

    return of_those


def pull_back(function: Callable[..., Any], arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
    """Returns the vector-Jacobian product for each argument that needs one, and None for the others."""
    places = [place for place, need in enumerate(needs) if need]
    results, product = vjp(_restricted(function, arguments, places), *(arguments[place] for place in places))
    gradients = dict(zip(places, product(filled(cotangents, results))))
    return [gradients.get(place) for place in range(len(arguments))]


def push_forward(function: Callable[..., Any], arguments: Arguments, tangents: Arguments) -> Any:
    """Returns the Jacobian-vector product. It takes two reverse passes, since forward mode cannot be nested."""
    places = [place for place, tangent in enumerate(tangents) if tangent is not None and tangent.is_floating_point()]
    results, product = vjp(_restricted(function, arguments, places), *(arguments[place] for place in places))
    transposed = vjp(product, tuple(torch.zeros_like(result) for result in results))[1]
    (moved,) = transposed(tuple(tangents[place].to(arguments[place].dtype) for place in places))
    return moved[0] if len(moved) == 1 else moved


class _Twin:
    """Runs a function in plain torch so that, like a kernel, it saves only its arguments for the backward pass.

    Activation checkpointing may therefore recompute on another back end than the forward pass had. The function's
    tensors, which may be None, come before its other arguments. A tangent or cotangent that is None stands for zeros.
    """

    def __init__(self, reference: Callable[..., Any]) -> None:
        self.reference = reference

    def compute(self, *arguments: Any) -> Any:
        """Returns the results, without recording anything for autograd."""
        result = self.reference(*arguments)
        # A Function's output must not be a view, or it could not be modified in place.
        return result.clone() if isinstance(result, Tensor) else tuple(part.clone() for part in result)

    def run(self, arguments: Arguments) -> Any:
        """Returns the results, with derivatives attached if any could be asked for."""
        if not is_tracked(*arguments):
            return self.compute(*arguments)
        count = len(arguments)
        while not isinstance(arguments[count - 1], Tensor):
            count -= 1
        call, tensors = BoundOperator(self, arguments[count:]), arguments[:count]
        if not is_transformed():
            return EagerFunction.apply(call, *tensors)
        return self.reference(*arguments) if refuses_functions() else _TransformableFunction.apply(call, *tensors)

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        """Returns the gradients in the arguments, in their order. Any that are left out at the end are None."""
        return pull_back(self.reference, arguments, cotangents, needs)

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Any:
        """Returns the tangents of the results, given one for each argument."""
        return push_forward(self.reference, arguments, tangents)


class Operator(_Twin):
    """Runs a kernel where there is one, and else its twin. The twin supplies all derivatives not overridden."""

    def __init__(self, name: str, reference: Callable[..., Any], *rules: Callable[..., Any]) -> None:
        """Registers the operator with `rules`, which go to `register`.

        Without rules, this object is another way to differentiate an operator that is already registered.
        """
        super().__init__(reference)
        self._name, self._twin = name, _Twin(reference)
        self._operator = register(name, *rules) if rules else _overload(name)
        if rules and self._operator is not None:
            _library.impl(name, self._as_exported, "Autograd")

    def compute(self, *arguments: Any) -> Any:
        with below_autograd():
            result = self._operator(*arguments)
        return tuple(result) if type(result) is list else result

    def __call__(self, *arguments: Any) -> Any:
        tensor = _first_tensor(arguments)
        has_kernel = extension.is_native(tensor) and not is_batched_gradient(tensor)
        return (self if has_kernel else self._twin).run(arguments)

    def _as_exported(self, *arguments: Any) -> Any:
        """Supplies the derivatives where an exported program calls the operator directly."""
        has_kernel = self._name in _composite or extension.has_kernels(_first_tensor(arguments))
        return (self if has_kernel else self._twin).run(arguments)


def _first_tensor(arguments: Arguments) -> Tensor:
    return arguments[0] if arguments[0] is not None else next(each for each in arguments if each is not None)


class BoundOperator:
    """An operator with its settings, which are the arguments after its last tensor.

    An `autograd.Function` gets both in this one object, because transforms would look into lists among its inputs.
    """

    def __init__(self, operator: _Twin, settings: Arguments) -> None:
        self.operator, self.settings = operator, settings

    def _arguments(self, saved: Arguments) -> list[Any]:
        tensors = [each if each is None else without_dead_wrappers(each) for each in saved]
        return [*tensors, *self.settings]

    def pull_back(self, saved: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        """Returns the gradient in each of the saved tensors, or None where none is needed."""
        all_needs = (*needs, *[False] * len(self.settings))
        gradients = self.operator.pull_back(self._arguments(saved), cotangents, all_needs)
        return [*gradients, *[None] * len(needs)][: len(needs)]

    def push_forward(self, saved: Arguments, tangents: Arguments) -> Any:
        """Returns the tangents of the results, given those of the saved tensors."""
        return self.operator.push_forward(self._arguments(saved), (*tangents, *[None] * len(self.settings)))


def _remember(ctx: Any, call: BoundOperator, tensors: Arguments) -> None:
    ctx.call = call
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    if is_forward_mode():
        ctx.save_for_forward(*tensors)


class EagerFunction(torch.autograd.Function):
    """Runs an operator under autograd. It lacks `setup_context`, which costs more than a small kernel."""

    @staticmethod
    def forward(ctx: Any, call: BoundOperator, *tensors: Any) -> Any:
        # Autograd refuses to save a tensor that was made in inference mode.
        _remember(ctx, call, [each.clone() if each is not None and each.is_inference() else each for each in tensors])
        return call.operator.compute(*tensors, *call.settings)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Any, ...]:
        if all(each is None for each in cotangents):  # The saved tensors may have changed, and must not be read.
            return (None,) * len(ctx.needs_input_grad)
        return None, *ctx.call.pull_back(ctx.saved_tensors, cotangents, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        return ctx.call.push_forward(ctx.saved_tensors, tangents)


class _TransformableFunction(EagerFunction):
    """Runs an operator under a `torch.func` transform, which needs `setup_context`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return inputs[0].operator.compute(*inputs[1:], *inputs[0].settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _remember(ctx, inputs[0], inputs[1:])


# Function.apply inspects this signature on every call, unless it is cached.
_TransformableFunction.forward.__signature__ = inspect.signature(_TransformableFunction.forward)  # type: ignore[attr-defined]

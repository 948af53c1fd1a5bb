"""A short way to an operator, for ordinary eager calls.

A kernel takes a few microseconds on small tensors, and the general path several times as long to find out that nothing
needs to be converted, broadcast or traced. A caller that knows as much uses a `DirectCall`, with the same results.
"""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import WORKING_DTYPES
from .._support.gradients import copies_of, needs_gradient
from .._support.tracing import is_batched_gradient, is_ordinary_call, untransformed_apply
from .extension import is_native
from .operator import Arguments, BoundOperator, EagerFunction

# Other subclasses, such as PyPose's or a tracer's, need the general path.
_ORDINARY_TYPES = frozenset([Tensor, torch.nn.Parameter, geoopt.ManifoldTensor, geoopt.ManifoldParameter])


def is_direct(x: Any) -> bool:
    """Says whether a value can go to a kernel as it is, in a call that nothing traces, transforms or autocasts."""
    return is_ordinary_call() and type(x) in _ORDINARY_TYPES and x.dtype in WORKING_DTYPES and is_native(x)


def are_like(x: Tensor, values: Arguments) -> bool:
    """Says whether all values are ordinary tensors with the shape, dtype and device of x."""
    shape, dtype, device = x.shape, x.dtype, x.device
    for value in values:
        if type(value) not in _ORDINARY_TYPES or value.shape != shape or value.dtype != dtype or value.device != device:
            return False
    return True


class DirectCall(BoundOperator):
    """An operator whose settings are fixed. It is called with its tensors, of which it saves copies for autograd."""

    def __call__(self, *tensors: Tensor | None) -> Any:
        if needs_gradient(*tensors):
            return _apply(self, *copies_of(tensors))
        return self.operator.compute(*tensors, *self.settings)

    def gradients(self, tensors: Arguments, cotangent: Tensor, needs: Arguments) -> list[Any] | None:
        """Returns the gradient in each tensor straight from a kernel, or None to leave that to the general path."""
        raise NotImplementedError


class _DirectFunction(EagerFunction):
    """Saves the same tensors as its base class, to which it leaves all but an ordinary first backward pass."""

    @staticmethod
    def forward(ctx: Any, call: BoundOperator, *tensors: Any) -> Any:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return call.operator.compute(*tensors, *call.settings)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        cotangent = cotangents[0]
        is_first_order = len(cotangents) == 1 and not torch.is_grad_enabled()
        if not (is_first_order and is_direct(cotangent)) or is_batched_gradient(cotangent):
            return EagerFunction.backward(ctx, *cotangents)
        call, tensors, needs = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        return None, *(call.gradients(tensors, cotangent, needs) or call.pull_back(tensors, cotangents, needs))


_apply = untransformed_apply(_DirectFunction)

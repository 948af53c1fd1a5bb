"""A geometry's own maps in the kernels, where it has them. Each is called as the method of that name."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._ops.operator import Arguments, Operator, filled, pull_back
from ..._support.tensors import flatten_last, is_same_shape
from ..._support.tracing import is_forward_mode, is_tracked
from ..core.geometry import Factor, Geometry, Jet
from ..products.joined import JoinedGeometry
from .native import LARGEST_TAPED, native_space, twin_space

# Map in csrc/calls.h: each one's method, and its number of arguments.
KINDS = (
    *(("project", 1), ("tangent", 2), ("gradient", 2), ("inner", 3), ("dist2", 2), ("log", 2)),
    *(("advance", 2), ("retract", 2), ("advance", 3), ("retract", 3), ("transport", 3)),
)
KIND_OF = {each: kind for kind, each in enumerate(KINDS)}
_NUMBERS, _CARRIERS = ("inner", "dist2"), ("advance", "retract")
LARGEST = 8192  # coordinates of a part, beyond which torch's own operators are as fast, and need less room
WITH_DISTANCES = 8  # the bit of a pullback's `wanted` that asks for the squared distances too, as its last result


def _reference(x: Tensor, second: Any, third: Any, weights: Any, space: list[int], scales: Any, kind: int) -> Jet:
    name = KINDS[kind][0]
    flat = [flatten_last(each, space[0]) for each in (x, second, third) if each is not None]
    results = getattr(twin_space(space, scales, weights), name)(*flat)
    if name in _NUMBERS:
        return (results,)
    return tuple(each.reshape(x.shape) for each in (results if name in _CARRIERS else (results,)))


def _reference_pullback(by_first: Tensor, by_second: Tensor | None, *arguments: Any) -> Jet:
    needs = [bool(arguments[-1] >> place & 1) for place in range(3)]
    gradients = pull_back(_reference, arguments[:-1], (by_first, by_second), needs)
    distances = _reference(*arguments[:-1]) if arguments[-1] & WITH_DISTANCES else ()
    return *(gradient for gradient, need in zip(gradients, needs) if need), *distances


def _like_results(x: Tensor, _: Any, __: Any, ___: Any, space: list[int], *settings: Any) -> list[Tensor]:
    name, count = KINDS[settings[1]]
    if name in _NUMBERS:
        return [x.new_empty(x.shape[: x.ndim - space[0]])]
    return [x.new_empty(x.shape) for _ in range(2 if name in _CARRIERS and count == 3 else 1)]


def _like_arguments(by_first: Tensor, _: Any, x: Tensor, *others: Any) -> list[Tensor]:
    distances = [x.new_empty(by_first.shape)] if others[-1] & WITH_DISTANCES else []
    return [x.new_empty(x.shape) for place in range(3) if others[-1] >> place & 1] + distances


def _batched(name: str, count: int) -> Callable[..., Any]:
    """The batching rule, where the first `count` arguments have a batch."""

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        def leading(tensor: Tensor, dim: int | None) -> Tensor:
            return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        moved = [each if each is None else leading(each, dim) for each, dim in zip(arguments[:count], dims)]
        results = getattr(torch.ops.bezier_torch, name).default(*moved, *arguments[count:])
        return results, [0] * len(results)

    return rule


class _Map(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        first, second = filled(cotangents, arguments) if len(cotangents) == 2 else (cotangents[0], None)
        gradients = iter(map_pullback(first, second, *arguments, needs[0] + 2 * needs[1] + 4 * needs[2]))
        return [next(gradients) if need else None for need in needs[:3]]


_value = _Map("map", _reference, _like_results, _batched("map", 3))
map_pullback = Operator("map_pullback", _reference_pullback, _like_arguments, _batched("map_pullback", 5))


@torch.compiler.allow_in_graph
def _traced_value(*arguments: Any) -> Jet:
    return _value(*arguments)


class _OnKernels:
    """Stands for a factor, and takes its maps from this module."""

    def __init__(self, space: Geometry) -> None:
        self._space = space

    def __getattr__(self, name: str) -> Any:
        is_map = any([name == each for each, _ in KINDS])  # noqa: C419
        return functools.partial(_run, name, self._space) if is_map else getattr(self._space, name)


def _by_factors(space: JoinedGeometry) -> Geometry:
    routed = copy.copy(space)
    routed.factors = tuple([Factor(_OnKernels(own), weights) for own, weights in space.factors])  # type: ignore[arg-type]
    return routed


def _run(name: str, space: Geometry, x: Tensor, *others: Tensor) -> Any:
    native = None if space.is_flat or is_forward_mode() else native_space(space, x)
    if native is None and isinstance(space, JoinedGeometry) and not torch.compiler.is_compiling():
        return getattr(_by_factors(space), name)(x, *others)
    is_taped = name not in _NUMBERS and is_tracked(x, *others)
    if native is None or native.largest > (LARGEST_TAPED if is_taped else LARGEST):
        return getattr(space, name)(x, *others)
    arguments: Sequence[Any] = (x, *others)
    for other in others:
        if not is_same_shape(other.shape, x.shape):
            if name in _CARRIERS and len(others) == 2:  # The point must not take on the carried vectors' batch.
                return getattr(space, name)(x, *others)
            arguments = torch.broadcast_tensors(x, *others)
            break
    kind = KIND_OF[name, len(arguments)]
    results = _traced_value(*(*arguments, None, None)[:3], native.weights, native.space, native.scales, kind)
    return results if name in _CARRIERS else results[0]


def project(space: Geometry, x: Tensor) -> Tensor:
    return _run("project", space, x)


def tangent(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return _run("tangent", space, x, u)


def gradient(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return _run("gradient", space, x, u)


def inner(space: Geometry, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    return _run("inner", space, x.detach() if space.has_plain_metric and x.requires_grad else x, u, v)


def dist2(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return _run("dist2", space, x, y)


def log(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return _run("log", space, x, y)


def advance(space: Geometry, x: Tensor, u: Tensor, *vector: Tensor) -> Jet:
    """With one vector at most, like `retract`."""
    return _run("advance", space, x, u, *vector)


def exp(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    return advance(space, x, u)[0]


def retract(space: Geometry, x: Tensor, u: Tensor, *vector: Tensor) -> Jet:
    return _run("retract", space, x, u, *vector)


def transport(space: Geometry, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    return _run("transport", space, x, y, v)


def descent_and_dist2(space: Geometry, x: Tensor, y: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    if space.kernel is None:
        return space.descent_and_dist2(x, y, slack)
    u = log(space, x, y)
    return u, inner(space, x, u, u)


def approximate_log(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    return log(space, x, y) if type(space).approximate_log is Geometry.approximate_log else space.approximate_log(x, y)

"""Sasaki Euler steps: the kernel, its derivatives and its definition in plain torch."""

from typing import Any

import torch
from torch import Tensor

from .._support.tensors import pad
from .operator import Arguments, Operator, by_rows, filled, pull_back, push_forward, register
from .registry import as_points, twin_of


def reference_euler(space: Any, x: Tensor, velocity: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """x and velocity are (rows, 2, *P), and lengths (rows,)."""

    def on_leaf(leaf: Any, p: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        p, length = leaf.project(p), pad(lengths, p.ndim - 1)
        u, v, w = (leaf.tangent(p, vector) for vector in vectors)
        for _ in range(steps):
            p, u, v, w = leaf.advance(p, length * v, u + length * w, v - length * leaf.curvature(p, u, w, v), w)
        return p, u, v, w

    state = space.on_leaves(on_leaf, *x.unbind(1), *velocity.unbind(1))
    return torch.stack(state[:2], 1), torch.stack(state[2:], 1)


def _reference(x: Tensor, u: Tensor, lengths: Tensor, geometry: int, steps: int) -> tuple[Tensor, ...]:
    results = reference_euler(twin_of(geometry), as_points(x, geometry), as_points(u, geometry), lengths, steps)
    return tuple(result.flatten(2) for result in results)


def _reference_pushforward(*arguments: Any) -> tuple[Tensor, ...]:
    return push_forward(_reference, arguments[3:], arguments[:3])


def _reference_pullback(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(pull_back(_reference, arguments[2:], arguments[:2], (True, True, True))[:3])


def _like_state(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[-5:-3])


def _like_inputs(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[-5:-2])


class _Sasaki(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        return list(_pullback(*filled(cotangents, arguments), *arguments))

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> tuple[Tensor, ...]:
        return _pushforward(*filled(tangents, arguments[:3]), *arguments)


_value = _Sasaki("sasaki", _reference, _like_state, by_rows("sasaki"))
_pushforward = Operator("sasaki_pushforward", _reference_pushforward, _like_state, by_rows("sasaki_pushforward"))
_pullback = Operator("sasaki_pullback", _reference_pullback, _like_inputs, by_rows("sasaki_pullback"))

native_shoot = register("sasaki_shoot", lambda x, *_: (x.new_empty(x.shape), x.new_empty(x.shape[0])))


@torch.compiler.allow_in_graph
def _traced_value(*arguments: Any) -> tuple[Tensor, Tensor]:
    return _value(*arguments)


def native_euler(geometry: int, x: Tensor, u: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """x and u are (rows, 2, *P), and lengths (rows,)."""
    if x.ndim == 3:
        return _traced_value(x, u, lengths, geometry, steps)
    moved, turned = _traced_value(x.flatten(2), u.flatten(2), lengths, geometry, steps)
    return moved.reshape(x.shape), turned.reshape(x.shape)

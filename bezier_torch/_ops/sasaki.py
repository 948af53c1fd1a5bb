"""Sasaki Euler steps: the kernel, its derivatives and its definition in plain torch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.tensors import pad
from .operator import Arguments, Operator, by_rows, filled, pull_back, push_forward, register
from .registry import as_points, twin_of


def reference_euler(space: Any, x: Tensor, velocity: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Takes Euler steps along geodesics of the Sasaki metric, and returns the new points and velocities.

    The points x = (p, u) and their velocities (v, w) are `(rows, 2, *P)`. `lengths` `(rows,)` are those of one step.
    """

    def on_leaf(leaf: Any, p: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        p, length = leaf.project(p), pad(lengths, p.ndim - 1)
        u, v, w = (leaf.tangent(p, vector) for vector in vectors)
        for _ in range(steps):
            p, u, v, w = leaf.advance(p, length * v, u + length * w, v - length * leaf.curvature(p, u, w, v), w)
        return p, u, v, w

    state = space.on_leaves(on_leaf, *x.unbind(1), *velocity.unbind(1))
    return torch.stack(state[:2], 1), torch.stack(state[2:], 1)


class _EulerCall(NamedTuple):
    """The arguments of `sasaki`. Those of its pushforward and pullback follow three tangents or two cotangents."""

    positions: Tensor  # (rows, 2, coordinates)
    velocities: Tensor
    lengths: Tensor  # (rows,): the length of each row's steps
    geometry: int  # the kernel's number in the native registry
    steps: int

    def tensors(self) -> tuple[Tensor, ...]:
        return self.positions, self.velocities, self.lengths


def _call_in(arguments: Arguments) -> _EulerCall:
    """Returns the arguments of `sasaki` itself, with which those of all three operators end."""
    return _EulerCall(*arguments[-len(_EulerCall._fields) :])


def _twin(positions: Tensor, velocities: Tensor, lengths: Tensor, geometry: int, steps: int) -> tuple[Tensor, ...]:
    x, velocity = as_points(positions, geometry), as_points(velocities, geometry)
    return tuple(result.flatten(2) for result in reference_euler(twin_of(geometry), x, velocity, lengths, steps))


def _pushforward_twin(positions: Tensor, velocities: Tensor, lengths: Tensor, *call: Any) -> tuple[Tensor, ...]:
    return push_forward(_twin, call, tangents=(positions, velocities, lengths))


def _pullback_twin(by_positions: Tensor, by_velocities: Tensor, *call: Any) -> tuple[Tensor, ...]:
    gradients = pull_back(_twin, call, (by_positions, by_velocities), needs=(True, True, True))
    return _EulerCall(*gradients).tensors()


def _fake_state(*arguments: Any) -> tuple[Tensor, ...]:
    call = _call_in(arguments)
    return tuple(tensor.new_empty(tensor.shape) for tensor in (call.positions, call.velocities))


def _fake_gradients(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in _call_in(arguments).tensors())


class _Sasaki(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call = _EulerCall(*arguments)
        return list(_pullback(*filled(cotangents, (call.positions, call.velocities)), *call))

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> tuple[Tensor, ...]:
        call = _EulerCall(*arguments)
        return _pushforward(*filled(tangents, call.tensors()), *call)


_value = _Sasaki("sasaki", _twin, _fake_state, by_rows("sasaki"))
_pushforward = Operator("sasaki_pushforward", _pushforward_twin, _fake_state, by_rows("sasaki_pushforward"))
_pullback = Operator("sasaki_pullback", _pullback_twin, _fake_gradients, by_rows("sasaki_pullback"))

native_shoot = register("sasaki_shoot", lambda x, *_: (x.new_empty(x.shape), x.new_empty(x.shape[0])))


@torch.compiler.allow_in_graph
def _traced_value(*arguments: Any) -> tuple[Tensor, Tensor]:
    return _value(*arguments)


def native_euler(geometry: int, x: Tensor, u: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Computes `reference_euler` in the kernel that has the number `geometry`."""
    if x.ndim == 3:
        return _traced_value(x, u, lengths, geometry, steps)
    moved, turned = _traced_value(x.flatten(2), u.flatten(2), lengths, geometry, steps)
    return moved.reshape(x.shape), turned.reshape(x.shape)

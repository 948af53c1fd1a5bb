"""The exponential and the logarithm of symmetric matrices, with derivatives of every order.

An eigendecomposition's own derivatives are NaN at repeated eigenvalues, and `torch.matrix_exp` loses small channels.
So derivatives are taken in the fixed eigenbasis, with changes of the exponential in units of √(λᵢλⱼ). Then they
depend on the ratios of the eigenvalues alone, and hold at any scale.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.numerics import product
from .._support.tracing import is_traced, is_tracked, transform_depth
from .eigen import as_rows
from .extension import is_native
from .operator import Arguments, Operator, by_rows, define, register

# This maps each set of directions, given by their numbers, to the mixed derivative in them.
_Mixed = dict[tuple[int, ...], Tensor]
_HALVINGS = 24  # Higher derivatives err by about the square of the gaps between the logarithms, after these.


def symmetric(x: Tensor) -> Tensor:
    """Returns the symmetric part of matrices."""
    return (x + x.mT) / 2


def compose(values: Tensor, axes: Tensor) -> Tensor:
    """Returns the symmetric matrices that have these eigenvalues and these eigenvectors as columns."""
    return symmetric(product(axes * values.unsqueeze(-2), axes.mT))


def _subsets(members: Sequence[int], least: int, most: int) -> Iterator[tuple[int, ...]]:
    for size in range(least, most + 1):
        yield from itertools.combinations(members, size)


def _splits(members: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yields every way to split the members into a first and a second part, neither of which is empty."""
    for part in _subsets(members, 1, len(members) - 1):
        yield part, tuple(each for each in members if each not in part)


def _sinhc(x: Tensor) -> Tensor:
    x = x.abs().clamp_min(1e-20)
    return x.sinh() / x


def _nonlinear_part(gaps: Tensor, moves: _Mixed, members: tuple[int, ...]) -> Tensor:
    """Returns the exponential's mixed derivative in some directions, less the term linear in the logarithm's own.

    It uses scaling and squaring: at a high root of the exponential, two terms of the series suffice.
    """
    step, parts = 2.0**-_HALVINGS, list(_subsets(members, 1, len(members)))
    changes = {part: step * _sinhc(step * gaps / 2) * moves[part] for part in parts[:-1]}
    changes[members] = torch.zeros_like(gaps)
    for part in parts:
        changes[part] = changes[part] + sum(step**2 / 2 * (moves[a] @ moves[b]) for a, b in _splits(part))
    for level in range(_HALVINGS, 0, -1):
        ratios = (gaps / -(2.0 ** (level + 1))).exp()
        halves = {part: change * ratios for part, change in changes.items()}
        for part, half in halves.items():
            changes[part] = sum((halves[a] @ halves[b].mT for a, b in _splits(part)), half + half.mT)
    return changes[members]


def _derivative(logs: Tensor, axes: Tensor, directions: Sequence[Tensor], is_logarithm: bool) -> Tensor:
    """Returns the mixed derivative in the directions, at the matrix whose logarithm has this eigendecomposition."""
    dtype, logs, axes = logs.dtype, logs.double(), axes.double()
    gaps, roots = logs.unsqueeze(-1) - logs.unsqueeze(-2), (logs / 2).exp()
    units, slopes = roots.unsqueeze(-1) * roots.unsqueeze(-2), _sinhc(gaps / 2)
    seen = [axes.mT @ symmetric(each.double()) @ axes for each in directions]
    moves: _Mixed = {(place,): each / units / slopes if is_logarithm else each for place, each in enumerate(seen)}
    members = tuple(range(len(directions)))
    for part in _subsets(members, 2, len(members)):
        # The logarithm moves so that its exponential stays linear.
        moves[part] = -_nonlinear_part(gaps, moves, part) / slopes if is_logarithm else torch.zeros_like(gaps)
    result = moves[members]
    if not is_logarithm:
        result = units * (slopes * result if len(members) == 1 else _nonlinear_part(gaps, moves, members))
    return symmetric(axes @ result @ axes.mT).to(dtype)


def _compute(x: Tensor, logs: Tensor, axes: Tensor, directions: Tensor, is_logarithm: bool) -> Tensor:
    """Returns the function or, given directions `(rows, k, n, n)`, its k-th derivative, from x's decomposition."""
    if directions.shape[1] > 0:
        return _derivative(logs, axes, directions.unbind(1), is_logarithm).contiguous()
    if not is_logarithm:
        return compose(logs.exp(), axes).contiguous()
    level = logs.mean(-1, keepdim=True)  # Its rounding errors stay out of the entries off the diagonal.
    return (compose(logs - level, axes) + torch.diag_embed(level.expand_as(logs))).contiguous()


def _taylor_series(x: Tensor, logs: Tensor, axes: Tensor, directions: Tensor, is_logarithm: bool) -> Tensor:
    """Computes the operator's result in a form that nested forward mode can differentiate.

    That is its Taylor series in a change whose value is zero, to one order more than there are transforms.
    """
    change, total = (x - x.detach()).unsqueeze(1), _compute(x, logs, axes, directions, is_logarithm)
    for order in range(1, transform_depth() + 2):
        directions = torch.cat([directions, change], 1)
        total = total + _compute(x, logs, axes, directions, is_logarithm) / math.factorial(order)
    return total


class _Call(NamedTuple):
    """The arguments of the operator `matrix_function`."""

    x: Tensor  # (rows, n, n)
    logs: Tensor  # (rows, n): the eigenvalues of whichever is the logarithm, x or the function's value
    axes: Tensor  # (rows, n, n): the eigenvectors, as columns
    directions: Tensor  # (rows, k, n, n) for the k-th derivative
    is_logarithm: bool


class _Function(Operator):
    """Takes each derivative from this operator again, since <g, f⁽ᵏ⁾[u₁, ..., uₖ]> is symmetric in g and all the u."""

    def _with_direction(self, call: _Call, place: int, direction: Tensor) -> Tensor:
        """Runs the operator with one direction replaced or, if the place is k, with one more."""
        changed = [call.directions[:, :place], direction.unsqueeze(1), call.directions[:, place + 1 :]]
        return self.run(call._replace(directions=torch.cat(changed, 1)))

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed, (cotangent,) = _Call(*arguments), _Call(*needs), cotangents
        order, gradients = call.directions.shape[1], {}
        if needed.x:
            gradients["x"] = self._with_direction(call, order, cotangent)
        if needed.directions and order > 0:
            each = [self._with_direction(call, place, cotangent) for place in range(order)]
            gradients["directions"] = torch.stack(each, 1)
        return [gradients.get(name) for name in _Call._fields]

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Tensor:
        call, changes = _Call(*arguments), _Call(*tangents)
        moves = [] if changes.directions is None else list(enumerate(changes.directions.unbind(1)))
        if changes.x is not None:
            moves.append((call.directions.shape[1], changes.x))
        return sum((self._with_direction(call, place, move) for place, move in moves), torch.zeros_like(call.axes))


define("matrix_function(Tensor x, Tensor logs, Tensor axes, Tensor directions, bool is_logarithm) -> Tensor", _compute)
_function = _Function("matrix_function", _taylor_series, lambda x, *_: x.new_empty(x.shape), by_rows("matrix_function"))


@torch.compiler.allow_in_graph
def _traced_function(*arguments: Any) -> Tensor:
    return _function.run(arguments)


_plain = register("symmetric_function", lambda rows, _: rows.new_empty(rows.shape))


def plain_function(x: Tensor, *, is_logarithm: bool) -> Tensor | None:
    """Returns the logarithm or exponential from a kernel that has no derivatives, or None where that cannot serve."""
    if x.shape[-1] not in (2, 3) or is_traced() or is_tracked(x) or not is_native(x):
        return None
    return _plain(as_rows(x), is_logarithm).reshape(x.shape)


def derivative(x: Tensor, logs: Tensor, axes: Tensor, *directions: Tensor, is_logarithm: bool) -> Tensor:
    """Returns the mixed derivative of the logarithm or exponential at x, or without directions the function itself.

    `logs` and `axes` are the eigenvalues and eigenvectors of whichever is the logarithm: x or the function's value.
    """
    together = torch.broadcast_tensors(x, logs.unsqueeze(-2), axes, *directions)
    rows, own_logs, own_axes, *moves = (as_rows(each) for each in together)
    stacked = torch.stack(moves, 1) if moves else rows.new_empty((rows.shape[0], 0, *rows.shape[1:]))
    return _traced_function(rows, own_logs[:, 0], own_axes, stacked, is_logarithm).reshape(together[0].shape)


def matrix_function(x: Tensor, logs: Tensor, axes: Tensor, *vectors: Tensor, is_logarithm: bool) -> tuple[Tensor, ...]:
    """Returns the logarithm or exponential of x, followed by its derivative in the direction of each vector."""
    directions = [(), *[(each,) for each in vectors]]
    return tuple([derivative(x, logs, axes, *each, is_logarithm=is_logarithm) for each in directions])

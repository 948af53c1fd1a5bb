"""De Casteljau's algorithm: the kernel, its derivatives and its definition in plain torch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.tensors import choose, pad
from .operator import Arguments, Operator, fold_batch, pull_back, push_forward, unfold_batch
from .registry import as_points, twin_of


class Samples(NamedTuple):
    """Where to evaluate splines whose segment i covers the times [i, i + 1] and shares its ends with its neighbours."""

    times: Tensor  # (curves, N) or, with an index, (T,)
    index: Tensor | None  # type: ignore[assignment]  # (T,): each time's curve
    offsets: Tensor | None  # (segments + 1,): each segment's first point; None if all have one degree
    degree: int  # the highest


def de_casteljau(geodesic: Callable[..., Tensor], points: Tensor, t: Tensor, degrees: Tensor | None = None) -> Tensor:
    """Blends neighbouring points along geodesics until one is left: (k + 1, ..., *P) to (..., *P).

    Curves of lower `degrees` come padded, and leave at their own level.
    """
    result = points[0]
    for level in range(1, len(points)):
        points = geodesic(t, points[:-1], points[1:])
        result = points[0] if degrees is None else choose(degrees >= level, points[0], result)
    return result


def triangle(geodesic: Callable[..., Tensor], points: Tensor, at: Samples, shift: float = 0.0) -> Tensor:
    """Points (curves, Q, *P) to (*times.shape, *P). `shift` moves the times without changing their segments."""
    times, index, offsets, degree = at
    count, point_shape = points.shape[1], tuple(points.shape[2:])
    segments = offsets.shape[0] - 1 if offsets is not None else max((count - 1) // max(degree, 1), 1)
    degrees = None
    if segments == 1 and index is None:
        controls = points.transpose(0, 1).unsqueeze(2)
    else:
        segment = times.detach().nan_to_num(0).clamp(0, segments - 1).long()
        times = times - segment
        steps = pad(torch.arange(degree + 1, device=points.device), times.ndim)
        if offsets is None:
            rows = segment * degree + steps
        else:
            degrees = offsets[segment + 1] - offsets[segment]
            rows = offsets[segment] + torch.minimum(steps, degrees)
        curves = index if index is not None else torch.arange(points.shape[0], device=points.device).unsqueeze(1)
        controls = points.flatten(0, 1).index_select(0, (curves * count + rows).flatten())
        controls = controls.reshape(*rows.shape, *point_shape)
    times = (times + shift if shift else times).to(points.dtype)
    result = de_casteljau(geodesic, controls, pad(times, len(point_shape)), degrees)
    return result if degree > 0 else result.expand(*times.shape, *point_shape).clone()


def reference_curve(space: Any, points: Tensor, at: Samples) -> Tensor:
    def on_leaf(leaf: Any, own: Tensor) -> tuple[Tensor]:
        controls = own.double() if leaf.needs_float64 and not own.is_mps else own
        return (triangle(leaf.geodesic, leaf.project(controls), at).to(own.dtype),)

    return space.on_leaves(on_leaf, points)[0]


def _reference(points: Tensor, times: Tensor, index: Any, offsets: Any, geometry: int, degree: int) -> Tensor:
    at = Samples(times, index, offsets, degree)
    return reference_curve(twin_of(geometry), as_points(points, geometry), at).flatten(times.ndim)


def _reference_pushforward(point_tangents: Tensor | None, time_tangents: Tensor | None, *arguments: Any) -> Tensor:
    return push_forward(_reference, arguments, (point_tangents, time_tangents))


def _reference_pullback(cotangents: Tensor, *arguments: Any) -> Tensor:
    return pull_back(_reference, arguments, (cotangents,), (True,))[0]


def _like_samples(*arguments: Any) -> Tensor:
    points, times = arguments[-6:-4]
    return points.new_empty((*times.shape, points.shape[2]))


def _like_points(*arguments: Any) -> Tensor:
    return arguments[-6].new_empty(arguments[-6].shape)


def _by_curves(name: str) -> Callable[..., Any]:
    """The batching rule: each member of the batch brings its own curves."""

    def rule(info: Any, dims: Sequence[int | None], *arguments: Any) -> tuple[Tensor, int]:
        if dims[-3] is not None:
            raise ValueError("vmap cannot run over a spline's degrees.")
        size = info.batch_size
        *tensors, index = (fold_batch(argument, dim, size) for argument, dim in zip(arguments[:-3], dims))
        if index is not None:
            curves = tensors[-2].shape[0] // max(size, 1)
            index = unfold_batch(index, size)
            shifted = index + curves * torch.arange(size, device=index.device).unsqueeze(1)
            index = torch.where((index >= 0) & (index < curves), shifted, -1).flatten()
        return unfold_batch(getattr(torch.ops.bezier_torch, name).default(*tensors, index, *arguments[-3:]), size), 0

    return rule


class _Curve(Operator):
    pullback: Operator

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        points, times = arguments[:2]
        by_points = self.pullback(cotangents[0], *arguments) if needs[0] else None
        by_times = None
        if needs[1]:
            velocities = _pushforward(None, torch.ones_like(times, dtype=points.dtype), *arguments)
            by_times = (velocities * cotangents[0]).sum(-1).to(times.dtype)
        return [by_points, by_times, None, None, None, None]

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Tensor:
        time_tangents = None if tangents[1] is None else tangents[1].to(arguments[0].dtype)
        return _pushforward(tangents[0], time_tangents, *arguments)


class _DifferencedPullback(Operator):
    """Takes the curves' own second derivatives in their points from differences of the kernel's first ones.

    In float64 that is right to about 1e-10 of that one term, and many times as fast as the reference.
    """

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        if needs[2]:
            return super().pull_back(arguments, cotangents, needs)
        (seeds, points, *where), (moves,) = arguments, cotangents
        step = 1e-5 / moves.abs().amax((1, 2), keepdim=True).clamp_min(1e-150)
        ahead, behind = (self(seeds, points + sign * step * moves, *where) for sign in (1, -1))
        return [_pushforward(moves, None, points, *where), (ahead - behind) / (2 * step), *[None] * len(where)]


_value = _Curve("curve", _reference, _like_samples, _by_curves("curve"))
_pushforward = Operator("curve_pushforward", _reference_pushforward, _like_samples, _by_curves("curve_pushforward"))
_value.pullback = Operator("curve_pullback", _reference_pullback, _like_points, _by_curves("curve_pullback"))
_differenced = _Curve("curve", _reference)
_differenced.pullback = _DifferencedPullback("curve_pullback", _reference_pullback)


# Dynamo refuses a Function that has a `jvp`. These two it leaves to AOTAutograd, which traces through them.
@torch.compiler.allow_in_graph
def _traced_value(*arguments: Any) -> Tensor:
    return _value(*arguments)


@torch.compiler.allow_in_graph
def _traced_pushforward(*arguments: Any) -> Tensor:
    return _pushforward(*arguments)


def _shaped(coordinates: Tensor, points: Tensor) -> Tensor:
    return coordinates if points.ndim == 3 else torch.unflatten(coordinates, -1, tuple(points.shape[2:]))


def native_curve(geometry: int, points: Tensor, at: Samples, differenced: bool) -> Tensor:
    flat, operator = points if points.ndim == 3 else points.flatten(2), _differenced if differenced else _traced_value
    return _shaped(operator(flat, at.times, at.index, at.offsets, geometry, at.degree), points)


def native_change(geometry: int, points: Tensor, at: Samples, moves: Tensor | None, rates: Tensor | None) -> Tensor:
    """How the curves' coordinates change when the points move by `moves` and the times by `rates`."""
    moves = None if moves is None else moves.flatten(2)
    change = _traced_pushforward(moves, rates, points.flatten(2), at.times, at.index, at.offsets, geometry, at.degree)
    return _shaped(change, points)

"""The spline operators: their twins, shapes and derivatives. csrc/operators/spline_arguments.h has their arguments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._ops.operator import Arguments, Operator, pull_back, push_forward
from ..._support.tensors import flatten_last, merge_batch, scaled
from ...manifolds.core.geometry import Jet
from ...manifolds.kernels.maps import KIND_OF, map_pullback
from ...manifolds.kernels.native import has_part, twin_space
from .. import reference
from ..clock import Clock
from ..layout import Layout, layout_of
from ..query import Query
from .batching import by_curves, sample_shape


class Curves(NamedTuple):
    """The arguments that all these operators share."""

    points: Tensor
    times: Tensor
    index: Tensor | None  # type: ignore[assignment]
    knots: Tensor | None
    origin: Tensor | None
    space: list[int]
    layout: list[int]


def layout_numbers(layout: Layout, clock: Clock) -> list[int]:
    return [layout.continuity, int(layout.closed), 0, int(clock.is_even), int(clock.is_dated), *layout.counts]


def expanded_numbers(counts: Sequence[int]) -> list[int]:
    """For all control points, aligned as `Layout.expand` leaves them, and the splines' own times."""
    return [0, 0, 1, 1, 0, *counts]


def _reference(*arguments: Any) -> Jet:
    points, times, index, knots, origin, numbers, settings, wanted = arguments
    continuity, closed, is_chained, is_even, is_dated, segments, *degrees = settings
    space, batch = twin_space(numbers), tuple(points.shape[: points.ndim - numbers[0] - 1])
    layout = layout_of(degrees * segments if len(degrees) == 1 else degrees, bool(closed), continuity)
    query, clock = Query.of(batch, times, index), Clock(knots, origin, bool(is_even), bool(is_dated)).merged(batch)
    own, lengths = clock.locate(
        query.times, bool(is_dated) and not times.is_floating_point(), index, segments, layout.closed
    )
    flat = merge_batch(flatten_last(points, numbers[0]), batch, 2)
    flat = flat if is_chained else layout.expand(reference.curve_jvp, space, flat, clock.lengths())
    jet = reference.motion(space, flat, layout.samples(own, index), 2 if wanted >= 4 else wanted // 2)
    shape = query.shape + tuple(points.shape[len(batch) + 1 :])
    return tuple(each.reshape(shape) for order, each in enumerate(per_unit(jet, own, lengths)) if wanted >> order & 1)


def per_unit(jet: Jet, own: Tensor, lengths: Tensor | float) -> Jet:
    """From derivatives in the splines' own times to those in the user's."""
    return jet[0], *(
        scaled((torch.ones_like(own) / lengths**order).to(each.dtype), each) for order, each in enumerate(jet[1:], 1)
    )


def _for_each_sample(curves: Arguments) -> Curves:
    """With a time of its own for each sample."""
    own = Curves(*curves)
    return Curves(own.points, own.times.expand(sample_shape(*own[:3], own.space)), *own[2:])


def _reference_pushforward(point_tangents: Tensor | None, time_tangents: Tensor | None, *curves: Any) -> Tensor:
    return push_forward(_reference, (*_for_each_sample(curves), 1), (point_tangents, time_tangents))


def _gradient(function: Any, arguments: Arguments, cotangents: Arguments, place: int, in_time: bool) -> Tensor:
    """In the points, which are at this place, or in the times behind them."""
    needs = [i == place + in_time for i in range(len(arguments))]
    return pull_back(function, arguments, cotangents, needs)[place + in_time].to(arguments[place].dtype)


def _reference_pullback(*arguments: Any) -> Tensor:
    cotangents = [each for each in arguments[:3] if each is not None]
    wanted = sum([1 << order for order in range(3) if arguments[order] is not None])
    return _gradient(_reference, (*_for_each_sample(arguments[3:10]), wanted), cotangents, 0, arguments[10])


def _reference_dist2(targets: Tensor, weights: Tensor | None, *arguments: Any) -> Tensor:
    numbers, (x,) = arguments[5], _reference(*arguments[:7], 1)
    return twin_space(numbers, arguments[7], weights).dist2(*(flatten_last(each, numbers[0]) for each in (x, targets)))


def _reference_dist2_pullback(cotangents: Tensor, *arguments: Any) -> Tensor:
    own = (*arguments[:2], *_for_each_sample(arguments[2:9]), arguments[9])
    return _gradient(_reference_dist2, own, (cotangents,), 2, arguments[10])


def _like_numbers(points: Tensor, times: Tensor, index: Any, _: Any, __: Any, space: list[int], *___: Any) -> Tensor:
    return points.new_empty(sample_shape(points, times, index, space))


def _like_field(*curves: Any) -> Tensor:
    points, times, index, _, _, space = curves[:6]
    return points.new_empty((*sample_shape(points, times, index, space), *points.shape[points.ndim - space[0] :]))


def _like_gradient(*curves: Any) -> Tensor:
    return _like_numbers(*curves) if curves[-1] else curves[0].new_empty(curves[0].shape)


def _both_gradients(pullback: Any, arguments: Arguments, curves: Curves, needs: Arguments) -> list[Any]:
    """In the points and in the times."""
    by_points = pullback(*arguments, False) if needs[0] else None
    if not needs[1]:
        return [by_points, None]
    return [by_points, pullback(*arguments, True).to(curves.times.dtype).sum_to_size(curves.times.shape)]


class _Spline(Operator):
    pullback: Operator

    def _gradient(self, *arguments: Any) -> Tensor:
        """The matrix exponential magnifies the rounding of the control points' logarithms. That in a time's gradient
        adds up over all entries while the gradient itself may cancel, so it is found in float64.
        """
        if arguments[-1] and has_part(Curves(*arguments[3:-1]).space, "log_euclidean"):
            arguments = (*(None if each is None else each.double() for each in arguments[:4]), *arguments[4:])
        return self.pullback(*arguments)

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        if needs[3]:
            return super().pull_back(arguments, cotangents, needs)
        curves, given = Curves(*arguments[:7]), iter(cotangents)
        placed = [next(given) if arguments[7] >> order & 1 else None for order in range(3)]
        return _both_gradients(self._gradient, (*placed, *curves), curves, needs)

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Any:
        if arguments[7] != 1 or tangents[3] is not None:
            return super().push_forward(arguments, tangents)
        curves, rates = Curves(*arguments[:7]), tangents[1]
        if rates is not None:
            rates = rates.to(curves.points.dtype).expand(sample_shape(*curves[:3], curves.space))
        return _pushforward(tangents[0], rates, *curves)


class _Dist2(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        if needs[5]:
            return super().pull_back(arguments, cotangents, needs)
        (targets, weights), curves, by_targets = arguments[:2], Curves(*arguments[2:9]), None
        if needs[0]:  # This gradient is as large as the points anyway.
            pair = (*_spline(*curves, 1), targets, None, weights, curves.space, arguments[9])
            (by_targets,) = map_pullback(cotangents[0], None, *pair, KIND_OF["dist2", 2], 2)
        return [by_targets, None, *_both_gradients(_dist2_pullback, (cotangents[0], *arguments), curves, needs[2:])]


class _DifferencedPullback(Operator):
    """Takes the curves' own second derivatives in their points from differences of the kernel's first ones.

    In float64 that is right to about 1e-10 of that one term, and many times as fast as the reference.
    """

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        if needs[4]:
            return super().pull_back(arguments, cotangents, needs)
        seeds, points, where, (moves,) = arguments[:3], arguments[3], arguments[4:], cotangents
        sizes, space = moves.abs(), Curves(*arguments[3:-1]).space
        if has_part(space, "affine_spd"):  # Its coordinates may be in any units, but its lengths have none.
            rows = [flatten_last(each, space[0]) for each in (points, moves, moves)]
            sizes = twin_space(space).inner(*rows).sqrt()
        step = 1e-5 / sizes.flatten(1).amax(1).clamp_min(1e-150)
        moved = [points + scaled(sign * step, moves) for sign in (1, -1)]
        ahead, behind = (self(*seeds, own, *where) for own in moved)
        gradients = [None, None, None, scaled(0.5 / step, ahead - behind)]
        if needs[0]:
            gradients[0] = _pushforward(moves, None, points, *where[:-1])
        for order in (1, 2):
            if needs[order]:
                (ahead,), (behind,) = (_spline(own, *where[:-1], 1 << order) for own in moved)
                index = Curves(*arguments[3:-1]).index
                gradients[order] = scaled(0.5 / (step if index is None else step[index]), ahead - behind)
        return gradients


_spline = _Spline(
    "spline",
    _reference,
    lambda *own: [_like_field(*own) for order in range(3) if own[7] >> order & 1],
    by_curves("spline", ""),
)
_spline.pullback = spline_pullback = Operator(
    "spline_pullback", _reference_pullback, lambda *own: _like_gradient(*own[3:]), by_curves("spline_pullback", "sss")
)
_pushforward = Operator(
    "spline_pushforward",
    _reference_pushforward,
    lambda *own: _like_field(*own[2:]),
    by_curves("spline_pushforward", "ps"),
)
_dist2 = _Dist2("spline_dist2", _reference_dist2, lambda *own: _like_numbers(*own[2:]), by_curves("spline_dist2", "s-"))
_dist2_pullback = Operator(
    "spline_dist2_pullback",
    _reference_dist2_pullback,
    lambda *own: _like_gradient(*own[3:]),
    by_curves("spline_dist2_pullback", "ss-"),
)
differenced_spline = _Spline("spline", _reference)
differenced_spline.pullback = _DifferencedPullback("spline_pullback", _reference_pullback)


# Dynamo refuses a Function that has a `jvp`. These it leaves to AOTAutograd, which traces through them.
@torch.compiler.allow_in_graph
def spline(*arguments: Any) -> Jet:
    return _spline(*arguments)


@torch.compiler.allow_in_graph
def spline_pushforward(*arguments: Any) -> Tensor:
    return _pushforward(*arguments)


@torch.compiler.allow_in_graph
def spline_dist2(*arguments: Any) -> Tensor:
    return _dist2(*arguments)

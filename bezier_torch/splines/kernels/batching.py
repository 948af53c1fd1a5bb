"""The shapes of the spline operators' samples, and their rule for `vmap`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def sample_shape(points: Tensor, times: Tensor, index: Tensor | None, space: Sequence[int]) -> tuple[int, ...]:
    batch = tuple(points.shape[: points.ndim - space[0] - 1])
    return batch + tuple(times.shape[-1:]) if batch and index is None else tuple(times.shape)


def by_curves(name: str, leading: str) -> Callable[..., Any]:
    """Each member of vmap's batch brings its own curves.

    `leading` has a letter for each argument before the points: "s" if it starts with the samples' shape, "p" if it is
    like the points, and "-" if it has no batch.
    """

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        size, first = info.batch_size, len(leading)

        def in_front(tensor: Any, dim: int | None) -> Any:
            return (
                tensor
                if tensor is None
                else tensor.expand(size, *tensor.shape)
                if dim is None
                else tensor.movedim(dim, 0)
            )

        points, times, index, knots, origin = map(in_front, arguments[first : first + 5], dims[first:])
        space = arguments[first + 5]
        batch = tuple(points.shape[1 : points.ndim - space[0] - 1])
        samples, curves = tuple(times.shape[1:]), size * math.prod(batch)
        if index is not None:
            flat: tuple[int, ...] = (size * samples[0],)
            shifted = index + math.prod(batch) * torch.arange(size, device=index.device).unsqueeze(1)
            index = torch.where((index >= 0) & (index < math.prod(batch)), shifted, -1).flatten()
        else:
            flat = (curves, math.prod(samples[-1:] if batch else samples))
            if batch and len(samples) < 2:
                times = times.reshape(size, *[1] * len(batch), *samples).expand(size, *batch, *samples)
                samples = batch + samples

        def for_each_curve(tensor: Tensor | None, trailing: int) -> Tensor | None:
            if tensor is None:
                return None
            rest = tensor.shape[tensor.ndim - trailing :]
            own = tensor.reshape(size, *[1] * len(batch), *rest) if tensor.ndim == trailing + 1 else tensor
            return own.expand(size, *batch, *rest).reshape(curves, *rest)

        def folded(kind: str, tensor: Any, dim: int | None) -> Any:
            if tensor is None or kind == "-":
                return tensor
            tensor = in_front(tensor, dim)
            return (
                for_each_curve(tensor, space[0] + 1)
                if kind == "p"
                else tensor.reshape(*flat, *tensor.shape[1 + len(samples) :])
            )

        own = (
            for_each_curve(points, space[0] + 1),
            times.reshape(flat),
            index,
            for_each_curve(knots, 1),
            for_each_curve(origin, 0),
        )
        result = getattr(torch.ops.bezier_torch, name).default(
            *map(folded, leading, arguments, dims), *own, *arguments[first + 5 :]
        )
        if name.endswith("pullback") and not arguments[-1]:
            return result.reshape(points.shape), 0

        def unfolded(tensor: Tensor) -> Tensor:
            return tensor.reshape(size, *samples, *tensor.shape[len(flat) :])

        return (unfolded(result), 0) if isinstance(result, Tensor) else ([*map(unfolded, result)], [0] * len(result))

    return rule

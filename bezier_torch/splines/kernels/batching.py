"""The spline operators' rule for `vmap`, which folds vmap's dimension into the batch of curves."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._ops.operator import batch_in_front
from ...manifolds.kernels.space_argument import point_ndim
from .arguments import Curves, pack, unpack


class _Folding:
    """Turns the curves of all members of vmap's batch into one flat batch, and the samples' results back.

    The tensors that its methods take have vmap's dimension in front.

    Attributes:
        curves: The arguments of the one call that serves all members.
        points_shape: The shape that a gradient in the control points must get back.
    """

    def __init__(self, given: Curves, dims: Curves, size: int) -> None:
        own = Curves(*[batch_in_front(each, dim, size) for each, dim in zip(given, dims)])
        self._size, self._ndim = size, point_ndim(own.space)
        self._batch = own.batch()[1:]
        self._samples = tuple(own.times.shape[1:])  # the shape of one member's samples
        count, times, index = math.prod(self._batch), own.times, own.index
        if index is not None:
            self._flat: tuple[int, ...] = (size * self._samples[0],)
            shifted = index + count * torch.arange(size, device=index.device).unsqueeze(1)
            # An index that is out of range must stay so, and not reach the next member's curves.
            index = torch.where((index >= 0) & (index < count), shifted, -1).flatten()
        else:
            self._flat = (size * count, math.prod(self._samples[-1:] if self._batch else self._samples))
            if self._batch and len(self._samples) < 2:  # A member's curves share their times.
                times = times.reshape(size, *[1] * len(self._batch), *self._samples)
                self._samples = self._batch + self._samples
                times = times.expand(size, *self._samples)
        self.points_shape = own.points.shape
        self.curves = own._replace(
            points=self.fold_points(own.points),
            times=times.reshape(self._flat),
            index=index,
            knots=self._fold_curves(own.knots, 1),
            origin=self._fold_curves(own.origin, 0),
        )

    def _fold_curves(self, tensor: Any, trailing: int) -> Any:
        """Gives a tensor one row for each curve, also where a member's curves share it."""
        if tensor is None:
            return None
        rest = tensor.shape[tensor.ndim - trailing :]
        if tensor.ndim == trailing + 1:
            tensor = tensor.reshape(self._size, *[1] * len(self._batch), *rest)
        return tensor.expand(self._size, *self._batch, *rest).reshape(self._size * math.prod(self._batch), *rest)

    def fold_points(self, tensor: Tensor) -> Tensor:
        return self._fold_curves(tensor, self._ndim + 1)

    def fold_samples(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*self._flat, *tensor.shape[1 + len(self._samples) :])

    def unfold_samples(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self._size, *self._samples, *tensor.shape[len(self._flat) :])


def batching_rule(
    name: str, record: Any, *, per_sample: Sequence[str] = (), like_points: Sequence[str] = ()
) -> Callable[..., Any]:
    """Returns an operator's rule for `vmap`.

    Args:
        name: The operator's name.
        record: The class that names its arguments.
        per_sample: The fields whose shape starts with that of the samples.
        like_points: The fields that have the shape of the control points.
    """

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        call, batch_dims = unpack(record, arguments), unpack(record, dims)
        folding = _Folding(call.curves, batch_dims.curves, info.batch_size)
        folded: dict[str, Any] = {"curves": folding.curves}
        for field in (*per_sample, *like_points):
            tensor = batch_in_front(getattr(call, field), getattr(batch_dims, field), info.batch_size)
            if tensor is not None:
                folded[field] = folding.fold_samples(tensor) if field in per_sample else folding.fold_points(tensor)

        result = getattr(torch.ops.bezier_torch, name).default(*pack(call._replace(**folded)))
        if "in_time" in call._fields and not call.in_time:  # a gradient in the control points
            return result.reshape(folding.points_shape), 0
        if isinstance(result, Tensor):
            return folding.unfold_samples(result), 0
        return [folding.unfold_samples(each) for each in result], [0] * len(result)

    return rule

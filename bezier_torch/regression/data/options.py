"""Checks the options that say what a fit minimises."""

from typing import Literal, NamedTuple

import geoopt
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_number, as_real
from ..._support.gradients import needs_gradient, refuse_forward_mode, warn_of_lost_gradient
from ..._support.reporting import warn_of_no_effect
from ..._support.tensors import broadcast_batches, merge_batch
from ...splines.clock import Clock
from ...splines.layout import Layout
from ..terms.losses import Loss
from .observations import Observations

Smoothing = ArrayLike | Literal["auto"]


class Objective(NamedTuple):
    """The checked options that define a fit's objective."""

    smoothing: float | Tensor | None  # one for all curves, one for each, or None if it is to be chosen
    loss: Loss

    def smoothing_of(self, curves: slice, device: torch.device) -> Tensor | None:
        """Returns the smoothing of each of these curves, or None if it is to be chosen."""
        if isinstance(self.smoothing, float):
            return torch.full((curves.stop - curves.start,), self.smoothing, dtype=torch.float64, device=device)
        return None if self.smoothing is None else self.smoothing[curves]

    @property
    def is_smoothed(self) -> bool:
        return not isinstance(self.smoothing, float) or self.smoothing > 0


class Plan(NamedTuple):
    """All that a fit needs to know apart from its samples and its end constraints."""

    manifold: geoopt.Manifold
    layout: Layout
    clock: Clock | None  # None where each curve spans its own times
    objective: Objective


def _checked_smoothing(data: Observations, given: Smoothing) -> float | Tensor | None:
    if isinstance(given, str):
        if given != "auto":
            raise ValueError(f"smoothing must be a number or 'auto', not {given!r}.")
        return None
    values = as_real(float(given) if isinstance(given, int) else given, "smoothing")
    if not (values >= 0).all():
        raise ValueError(f"smoothing must be a number that is not negative, not {given}.")
    refuse_forward_mode("fit", values)
    if values.numel() == 1 and not needs_gradient(values):
        return float(values.detach())
    values = values.reshape(()) if values.numel() == 1 else values
    if broadcast_batches("smoothing and the curves", values.shape, data.batch) != data.batch:
        raise ValueError(f"smoothing has the shape {tuple(values.shape)}, but the curves have {data.batch}.")
    return merge_batch(values.to(data.device, torch.float64, copy=True), data.batch, 0)


def checked_objective(
    data: Observations, layout: Layout, smoothing: Smoothing, loss: str, loss_scale: float | None
) -> Objective:
    """Checks the options of `fit` that have these names, and warns of those that have no effect."""
    if loss not in ("squared", "huber"):
        raise ValueError(f"loss must be 'squared' or 'huber', not {loss!r}.")
    if loss_scale is not None and not loss_scale > 0:
        raise ValueError(f"loss_scale must be a positive distance, not {loss_scale}.")
    if loss == "squared" and loss_scale is not None:
        warn_of_no_effect("loss_scale", "only loss='huber' has a scale")
    warn_of_lost_gradient("loss_scale", "it is taken as a number", loss_scale)
    scale = None if loss == "squared" else 1.0 if loss_scale is None else as_number(loss_scale)
    objective = Objective(_checked_smoothing(data, smoothing), Loss.of_scale(scale))
    if objective.is_smoothed and layout.degree < 2:
        warn_of_no_effect("smoothing", "segments of a degree below 2 have no acceleration")
        return objective._replace(smoothing=0.0)
    return objective

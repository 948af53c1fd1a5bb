"""Levenberg-Marquardt for a batch of least-squares problems. A model holds their points, and solves the steps."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e8


class Model(Protocol):
    """Each problem has current points, and points on trial. Masks and tables start with the batch's own axes, and
    the tables are updated in place. `chosen` lists problems by their place in the flattened batch.
    """

    rounding: float  # the relative error of one residual
    order: Tensor  # in which problems are best listed
    summary: Tensor  # of the points on trial: the cost, the weight of its rounding errors, and the model's own
    report: Tensor  # of the step: the fall in cost that the model expects, its length, and the model's own
    sides: Tensor  # A problem's trial becomes current when its entry is flipped.

    def linearize(self, chosen: Tensor) -> None:
        """At the points on trial."""

    def step(self, chosen: Tensor, damping: Tensor) -> None:
        """From the current points, with the damping in units of the normal matrix's mean diagonal entry."""


class Descent:
    """Steers a model. On the CPU the few numbers that it needs for that are NumPy's, which has less overhead."""

    def __init__(self, model: Model) -> None:
        self.model, self._is_numpy = model, model.sides.is_cpu
        self._arrays: Any = np if self._is_numpy else torch
        self._sides, self._order, self._tried = map(self._array, (model.sides, model.order, model.summary))
        self._gain, self._length = (self._array(model.report)[..., column] for column in (0, 1))
        self._summary, self._is_solved = self._arrays.zeros_like(self._tried), self._sides & False
        self._iterations = 0 * self._sides

    def _array(self, tensor: Tensor) -> Any:
        return tensor.numpy() if self._is_numpy else tensor

    def _tensor(self, array: Any) -> Tensor:
        return torch.from_numpy(array) if self._is_numpy else array

    def _mask(self, given: Tensor | None) -> Any:
        return self._arrays.ones_like(self._sides) & (True if given is None else self._array(given))

    def _listed(self, mask: Any) -> Tensor:
        """The one look at the problems' state that a round takes."""
        return self._tensor(self._order[mask.reshape(-1)[self._order]])

    def _take(self, mask: Any) -> None:
        self._sides ^= mask
        self._summary = self._arrays.where(mask[..., None], self._tried, self._summary)

    @property
    def results(self) -> tuple[Tensor, Tensor, Tensor]:
        """The summary of the current points, whether they have converged, and the steps that this took."""
        return self._tensor(self._summary), self._tensor(self._is_solved), self._tensor(self._iterations)

    def start(self, problems: Tensor | None = None) -> None:
        """Evaluates the current points, at first or after the objective has changed. A mask limits it."""
        mask = self._mask(problems)
        self._sides ^= mask
        self.model.linearize(self.model.order if problems is None else self._listed(mask))
        self._take(mask)

    @np.errstate(all="ignore")
    def run(self, tolerance: float, iterations: int, problems: Tensor | None = None, *, is_rough: bool = False) -> None:
        """Until a step is shorter than `tolerance` and, unless the result may be rough, no longer changes the cost;
        or until it is as short as rounding errors allow.
        """
        model, where, gain, length = self.model, self._arrays.where, self._gain, self._length
        is_running, rounding, tried_cost = self._mask(problems), model.rounding, self._tried[..., 0]
        damping = self._arrays.zeros_like(gain)
        last_step, chosen = damping + np.inf, self._listed(is_running)
        self._is_solved &= ~is_running
        for _ in range(iterations):
            model.step(chosen, self._tensor(damping))
            self._iterations += is_running
            # Below the cost's rounding noise only the steps themselves can tell whether there is progress.
            cost, floor = self._summary[..., 0], rounding * self._summary[..., 1]
            noise = rounding * (cost + floor) + (rounding * cost * floor) ** 0.5
            is_flat, is_tiny = abs(gain) <= noise, length < tolerance
            is_done = is_running & (damping <= 1) & (is_flat | is_rough) & (is_tiny | (length >= last_step))
            self._sides ^= is_done & is_tiny
            self._is_solved |= is_done
            is_running = is_running ^ is_done
            if len(chosen := self._listed(is_running)) == 0:
                return

            model.linearize(chosen)
            fall = cost - tried_cost
            is_better = is_running & (fall >= -noise) & (length < np.inf)
            is_good = is_better & (is_flat | (fall >= 0.25 * gain))
            damping = where(is_good, 0.2 * damping, damping * where(is_better, 2, 8) + _LEAST_DAMPING)
            last_step = where(is_better & is_flat, length, np.inf)
            is_running = is_running & (damping < _MOST_DAMPING) & (cost < np.inf)
            self._take(is_better)

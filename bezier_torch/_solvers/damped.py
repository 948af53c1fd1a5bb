"""Levenberg-Marquardt for a batch of least-squares problems. A model holds their points, and solves the steps."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e8
# After so many steps a problem is looked at every few. It has no good optimum if it is at the edge of its domain, or
# twice running has moved towards a near edge and lost a share of its cost that is steep for the room that is left.
_PATIENCE, _FEW, _STEEP = 16, 4, 0.03
AT_THE_EDGE, NEAR_THE_EDGE = 0.999, 0.9


class Model(Protocol):
    """Each problem has current points, and points on trial. Masks and tables start with the batch's own axes, and
    the tables are updated in place. `chosen` lists problems by their place in the flattened batch.
    """

    rounding: float  # the relative error of one residual
    order: Tensor  # in which problems are best listed
    summary: Tensor  # of the points on trial: the cost, the weight of its rounding errors, and the model's own
    report: Tensor  # of the step: the fall in cost that the model expects, its length, the matrix's
    # stiffness along it in the damping's units, and the model's own
    sides: Tensor  # A problem's trial becomes current when its entry is flipped.

    def attend(self, chosen: Tensor) -> None:
        """Until the next call of this, no other problems will be chosen."""

    def linearize(self, chosen: Tensor) -> None:
        """At the points on trial."""

    def step(self, chosen: Tensor, damping: Tensor) -> None:
        """From the current points, with the damping in units of the normal matrix's mean diagonal entry."""

    def extent(self, summary: Tensor) -> Tensor:
        """How far out the current points, which have this summary, are in their domain: at its edge, 1."""


class _Watch:
    """Tells which problems run towards the edge of their domain."""

    def __init__(self) -> None:
        self._cost: Any = np.inf
        self._extent: Any = np.inf
        self._steep_fall: Any = np.inf  # if it was running off

    def is_hopeless(self, cost: Any, extent: Any, where: Callable[..., Any]) -> Any:
        fall, is_growing = self._cost - cost, extent > self._extent
        is_running_off = is_growing & (extent > NEAR_THE_EDGE) & (fall > _STEEP * (1 - extent) * cost)
        is_steady = fall > self._steep_fall / 4  # One that is arriving slows down more.
        is_stuck = (extent >= AT_THE_EDGE) & (extent >= self._extent)
        self._cost, self._extent, self._steep_fall = cost, extent, where(is_running_off, fall, np.inf)
        return (is_running_off & is_steady) | is_stuck


class Descent:
    """Steers a model. On the CPU the few numbers that it needs for that are NumPy's, which has less overhead."""

    numpy_devices: tuple[str, ...] = ("cpu",)

    def __init__(self, model: Model) -> None:
        self.model, self._is_numpy = model, model.sides.device.type in self.numpy_devices
        self._arrays: Any = np if self._is_numpy else torch
        self._sides, self._order, self._tried = map(self._array, (model.sides, model.order, model.summary))
        self._report = [self._array(model.report)[..., column] for column in range(3)]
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
        self.model.attend(chosen := self.model.order if problems is None else self._listed(mask))
        self.model.linearize(chosen)
        self._take(mask)

    @np.errstate(all="ignore")
    def run(self, tolerance: float, iterations: int, problems: Tensor | None = None, *, is_rough: bool = False) -> None:
        """Until the way that is left is shorter than `tolerance` and, unless the result may be rough, a step no longer
        changes the cost; or until it is as short as rounding errors allow.
        """
        model, where, (gain, length, stiffness) = self.model, self._arrays.where, self._report
        is_running, rounding, tried_cost = self._mask(problems), model.rounding, self._tried[..., 0]
        damping = self._arrays.zeros_like(gain)
        last_step, last_plain_step, chosen = damping + np.inf, damping, self._listed(is_running)
        watch = _Watch()
        model.attend(chosen)
        self._is_solved &= ~is_running
        for done in range(iterations):
            model.step(chosen, self._tensor(damping))
            self._iterations += is_running
            # Below the cost's rounding noise only the steps themselves can tell whether there is progress.
            cost, floor = self._summary[..., 0], rounding * self._summary[..., 1]
            noise = rounding * (cost + floor) + (rounding * cost * floor) ** 0.5
            is_flat = abs(gain) <= noise
            # The last two undamped steps tell about how long the next would be. A tenth allows for that guess.
            is_tiny = (length < tolerance) | (is_flat & (length * length < 0.1 * tolerance * last_plain_step))
            is_done = is_running & (damping <= 1) & (is_flat | is_rough) & (is_tiny | (length >= last_step))
            self._sides ^= is_done & is_tiny
            self._is_solved |= is_done
            is_running = is_running ^ is_done
            if done >= _PATIENCE and done % _FEW == 0:
                is_running &= ~watch.is_hopeless(cost, self._array(model.extent(self._tensor(self._summary))), where)
            if len(chosen := self._listed(is_running)) == 0:
                return

            model.linearize(chosen)
            fall = cost - tried_cost
            is_better = is_running & (fall >= -noise) & (length < np.inf)
            is_good = is_better & (is_flat | (fall >= 0.25 * gain))
            # Damping far below the stiffness would not shorten the step.
            raised = where(is_better, 2 * damping, 4 * self._arrays.fmax(damping, stiffness)) + _LEAST_DAMPING
            last_plain_step = where(is_good & (damping == 0), length, 0)
            damping = where(is_good, damping / 3, raised)
            last_step = where(is_better & is_flat, length, np.inf)
            is_running = is_running & (damping < _MOST_DAMPING) & (cost < np.inf)
            self._take(is_better)

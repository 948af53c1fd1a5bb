"""The Levenberg-Marquardt method for a batch of least-squares problems.

The method decides which steps to accept, how much to damp the next, and when to stop. A `Model` holds the problems'
points, evaluates their costs and solves the steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._ops.least_squares import Evaluation, StepReport
from .status import SolverStatus

_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e8
_FIRST_EDGE_CHECK, _EDGE_CHECK_INTERVAL = 16, 4  # in steps
_STEEP = 0.03  # the share of the cost that a steep descent loses for each unit of extent that is left
AT_THE_EDGE, NEAR_THE_EDGE = 0.999, 0.9


class Model(Protocol):
    """A batch of problems, each of which has current points and trial points.

    The masks and tables start with the batch's own axes, and the model updates them in place. An argument `chosen`
    lists problems by their places in the flattened batch.

    Attributes:
        rounding: The relative rounding error of one residual.
        order: All problems, in the order in which they are best listed.
        evaluation: What `linearize` has found at the trial points, in the columns of `Evaluation`.
        report: What `step` has found, in the columns of `StepReport`.
        sides: Which of two buffers holds each problem's current points. Flipping an entry accepts the trial points.
    """

    rounding: float
    order: Tensor
    evaluation: Tensor
    report: Tensor
    sides: Tensor

    def restrict(self, chosen: Tensor) -> None:
        """Learns that no other problems will be chosen until this is called again."""

    def linearize(self, chosen: Tensor) -> None:
        """Evaluates the cost, and whatever the next step needs, at the trial points."""

    def step(self, chosen: Tensor, damping: Tensor) -> None:
        """Finds new trial points from the current ones. The damping is in units of the mean diagonal entry."""

    def extent(self, evaluation: Tensor) -> Tensor:
        """Says how far out in their domain the current points, which have this evaluation, are. Its edge is at 1."""


class Outcome(NamedTuple):
    """Where the method has left each problem."""

    evaluation: Tensor  # of the current points
    status: Tensor  # values of `SolverStatus`
    iterations: Tensor


class _EdgeWatch:
    """Notices problems that have no optimum inside their domain, so that no steps are wasted on them.

    Such a problem is stuck at the edge, or has twice in a row descended steeply towards an edge that is near.
    """

    def __init__(self) -> None:
        self._cost: Any = np.inf
        self._extent: Any = np.inf
        self._steep_fall: Any = np.inf  # the last fall in cost, if that was a steep one towards the edge

    def is_hopeless(self, cost: Any, extent: Any, where: Callable[..., Any]) -> Any:
        fall, is_growing = self._cost - cost, extent > self._extent
        is_running_off = is_growing & (extent > NEAR_THE_EDGE) & (fall > _STEEP * (1 - extent) * cost)
        is_steady = fall > self._steep_fall / 4  # A problem that is about to arrive slows down more than that.
        is_stuck = (extent >= AT_THE_EDGE) & (extent >= self._extent)
        self._cost, self._extent, self._steep_fall = cost, extent, where(is_running_off, fall, np.inf)
        return (is_running_off & is_steady) | is_stuck


class LevenbergMarquardt:
    """Steers a model towards its optima. On the CPU it keeps its few numbers in NumPy, whose calls cost less."""

    numpy_devices: tuple[str, ...] = ("cpu",)

    def __init__(self, model: Model) -> None:
        self.model, self._is_numpy = model, model.sides.device.type in self.numpy_devices
        self._arrays: Any = np if self._is_numpy else torch
        self._sides, self._order = self._array(model.sides), self._array(model.order)
        self._trial, self._report = self._array(model.evaluation), self._array(model.report)
        self._current = self._arrays.zeros_like(self._trial)
        self._iterations = 0 * self._sides
        self._status = self._iterations + int(SolverStatus.ITERATION_LIMIT)

    def _array(self, tensor: Tensor) -> Any:
        return tensor.numpy() if self._is_numpy else tensor

    def _tensor(self, array: Any) -> Tensor:
        return torch.from_numpy(array) if self._is_numpy else array

    def _mask(self, given: Tensor | None) -> Any:
        return self._arrays.ones_like(self._sides) & (True if given is None else self._array(given))

    def _listed(self, mask: Any) -> Tensor:
        """Lists the problems of a mask. This is the only place where a round makes the host wait for a GPU."""
        return self._tensor(self._order[mask.reshape(-1)[self._order]])

    def _accept(self, mask: Any) -> None:
        self._sides ^= mask
        self._current = self._arrays.where(mask[..., None], self._trial, self._current)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self._tensor(self._current), self._tensor(self._status), self._tensor(self._iterations))

    def start(self, problems: Tensor | None = None) -> None:
        """Evaluates the current points of all problems or of a mask, at first or after their objective has changed."""
        mask = self._mask(problems)
        self._sides ^= mask
        self.model.restrict(chosen := self.model.order if problems is None else self._listed(mask))
        self.model.linearize(chosen)
        self._accept(mask)

    @np.errstate(all="ignore")
    def run(self, tolerance: float, iterations: int, problems: Tensor | None = None, *, is_rough: bool = False) -> None:
        """Takes steps on all problems, or on those of a mask.

        A problem has converged when its step is shorter than `tolerance`, or as short as rounding errors allow. Unless
        a rough result will do, the step must also leave the cost as it is.
        """
        model, where = self.model, self._arrays.where
        gain, length = self._report[..., StepReport.GAIN], self._report[..., StepReport.LENGTH]
        quotient, trial_cost = self._report[..., StepReport.RAYLEIGH_QUOTIENT], self._trial[..., Evaluation.COST]
        is_running = is_included = self._mask(problems)
        is_solved = is_hopeless = is_running & False
        damping, watch, chosen = self._arrays.zeros_like(gain), _EdgeWatch(), self._listed(is_running)
        last_step, last_undamped_step = damping + np.inf, damping
        model.restrict(chosen)
        for done in range(iterations):
            model.step(chosen, self._tensor(damping))
            self._iterations += is_running
            cost, noise = self._current[..., Evaluation.COST], self._cost_noise()
            # Where the cost is level to within its noise, only the steps themselves can tell whether there is progress.
            is_level = abs(gain) <= noise
            # The last two undamped steps tell about how long the next would be. A tenth allows for that guess.
            is_tiny = (length < tolerance) | (is_level & (length * length < 0.1 * tolerance * last_undamped_step))
            has_stopped_shrinking = length >= last_step
            is_done = is_running & (damping <= 1) & (is_level | is_rough) & (is_tiny | has_stopped_shrinking)
            self._sides ^= is_done & is_tiny
            is_solved, is_running = is_solved | is_done, is_running ^ is_done
            if done >= _FIRST_EDGE_CHECK and done % _EDGE_CHECK_INTERVAL == 0:
                extent = self._array(model.extent(self._tensor(self._current)))
                is_hopeless = is_hopeless | (is_running & watch.is_hopeless(cost, extent, where))
                is_running = is_running & ~is_hopeless
            if len(chosen := self._listed(is_running)) == 0:
                break

            model.linearize(chosen)
            fall = cost - trial_cost
            is_better = is_running & (fall >= -noise) & (length < np.inf)
            is_good = is_better & (is_level | (fall >= 0.25 * gain))
            # Damping far below the step's Rayleigh quotient would not shorten the step.
            raised = where(is_better, 2 * damping, 4 * self._arrays.fmax(damping, quotient)) + _LEAST_DAMPING
            last_undamped_step = where(is_good & (damping == 0), length, 0)
            damping = where(is_good, damping / 3, raised)
            last_step = where(is_better & is_level, length, np.inf)
            is_running = is_running & (damping < _MOST_DAMPING) & (cost < np.inf)
            self._accept(is_better)
        self._status = where(is_included, self._statuses(is_solved, is_running, is_hopeless), self._status)

    def _cost_noise(self) -> Any:
        """Returns how much the rounding errors of the residuals may change the current costs."""
        rounding, cost = self.model.rounding, self._current[..., Evaluation.COST]
        floor = rounding * self._current[..., Evaluation.ROUNDING_WEIGHT]
        return rounding * (cost + floor) + (rounding * cost * floor) ** 0.5

    def _statuses(self, is_solved: Any, is_running: Any, is_hopeless: Any) -> Any:
        where = self._arrays.where
        if self._is_numpy and is_solved.all():
            return int(SolverStatus.CONVERGED)
        status = where(is_running, int(SolverStatus.ITERATION_LIMIT), int(SolverStatus.NO_PROGRESS))
        status = where(self._current[..., Evaluation.COST] < np.inf, status, int(SolverStatus.NOT_FINITE))
        status = where(is_hopeless, int(SolverStatus.LEG_TOO_LONG), status)
        return where(is_solved, int(SolverStatus.CONVERGED), status)

"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._solvers.status import SolverStatus
from .._support.arguments import ArrayLike, check_count, first_true
from .._support.numerics import gauss_legendre
from .._support.pickling import State, Versioned
from .._support.tensors import split_shape
from .._support.tracing import with_own_gradients
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.products.leaves import leaves
from ..splines.clock import read_times
from ..splines.parts import SplineParts
from ..splines.query import Query
from ..splines.spline import BezierSpline, spline_of
from .data.observations import Observations
from .reporting.summary import Summary
from .uncertainty.interface import Uncertainty

_STATUSES = np.array(list(SolverStatus), dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class SplineFitResult(Versioned):
    """The splines that `fit` has found, how well they fit, and how certain they are.

    Apart from `spline`, `labels` and `index`, each attribute has one entry for each curve. For `dof`, `radius` and
    `sample` the result refers to the samples, which must therefore not be changed in place.

    Attributes:
        spline: The splines, which take the times of the data.
        sse: The weighted sum of squared distances to the data.
        r2: The share of the variance about the Fréchet mean that the spline explains.
        converged: Whether the solver reached an optimum with a smooth control polygon. If not, `status` says why.
        iterations: How many steps the solver took.
        underdetermined: Whether the data leave control points free, which are then chosen for smoothness.
        labels: For ragged data, the sorted distinct groups: one for each curve. Otherwise None.
        index: For ragged data, each sample's curve. Otherwise None.
    """

    spline: BezierSpline
    sse: Tensor
    r2: Tensor
    converged: Tensor
    iterations: Tensor
    underdetermined: Tensor
    labels: Any
    index: Tensor | None
    _weight: Tensor = field()
    _smoothing: Tensor | None = None
    _uncertainty: Uncertainty | None = None
    _status: Tensor | None = None

    def __repr__(self) -> str:
        return (
            f"SplineFitResult({self.spline!r}, mean r2={float(self.r2.detach().mean()):.4f}, "
            f"converged={int(self.converged.sum())}/{self.converged.numel()}, "
            f"underdetermined={int(self.underdetermined.sum())})"
        )

    def _to_state(self) -> State:
        return vars(self) | {"_uncertainty": self._uncertainty and self._uncertainty.packed()}

    def _from_state(self, state: State) -> None:
        vars(self).update(state, _uncertainty=state["_uncertainty"] and Uncertainty.unpacked(state["_uncertainty"]))

    @property
    def status(self) -> Any:
        """Why each curve's solver stopped: a `SolverStatus` for a single curve, and a NumPy array of them for a batch.

        >>> bt.fit(bt.Sphere(), [0.0, 1.0, 2.0], torch.eye(3), 1).status
        <SolverStatus.CONVERGED: 0>
        """
        codes = ~self.converged * SolverStatus.UNKNOWN.value if self._status is None else self._status
        return _STATUSES[codes.cpu().numpy()]

    @property
    def smoothing(self) -> Tensor:
        """The factor on the penalty, as it was given or chosen, in float64."""
        return torch.full_like(self._weight, math.nan) if self._smoothing is None else self._smoothing

    @property
    def dof(self) -> Tensor:
        """The degrees of freedom for each tangent direction: the trace of the linearised fit's hat matrix."""
        if self._uncertainty is None:
            return torch.full_like(self.sse, math.nan)
        return self._uncertainty.dof.reshape(self.sse.shape).to(self.sse.dtype)

    def _known_uncertainty(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError("This result does not hold the samples that its uncertainty needs. Fit them again.")
        return self._uncertainty

    @torch.compiler.disable
    @with_own_gradients
    @torch.no_grad()
    def radius(
        self, t: Any, level: float = 0.95, *, prediction: bool = False, index: ArrayLike | None = None
    ) -> Tensor:
        """Returns the radii of geodesic balls around `spline(t)` that hold the true curve's points.

        Args:
            t: Times `(..., N)`, or `(T,)` with `index`.
            level: The probability with which the ball at each time, taken on its own, holds the true point.
            prediction: Whether the balls are to hold a new sample instead, whose weight is like the others'.
            index: For ragged times, the curve of each, `(T,)`.

        Returns:
            The radii `(..., N)` or `(T,)`, without a gradient. They are infinite where the data say nothing.

        Raises:
            ValueError: If `level` is not between 0 and 1, or the samples have been changed in place since the fit.
            IndexError: If `index` names a curve that does not exist.

        >>> fit = bt.fit(bt.Euclidean(), torch.zeros(3), torch.tensor([[1.0], [2.0], [3.0]]), 0)
        >>> fit.radius(0.0)  # Student's interval for a mean
        tensor(2.4841)
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level}.")
        (_, _, layout, clock), batch = self.spline.parts, tuple(self.sse.shape)
        times, is_dated = read_times(t, "t", self.spline.device)
        query, count = Query.of(batch, times, index), self.sse.numel()
        curves = query.curve_of_each()
        if index is None:
            curves = torch.arange(count, device=curves.device).view(batch).expand(query.batch).flatten()[curves]
        elif (bad := first_true((curves < 0) | (curves >= count))) is not None:
            raise IndexError(f"index[{bad}] is {int(curves[bad])}, but there are {count} curves.")
        if len(curves) == 0:
            return self.sse.new_zeros(query.shape)
        own = clock.merged(batch).locate(query.times.flatten(), is_dated, curves, layout.segments, layout.closed)[0]
        squared = self._known_uncertainty().squared_radii(own.double(), curves, float(level), prediction)
        return squared.sqrt().reshape(query.shape).to(self.sse.dtype)

    @torch.compiler.disable
    @with_own_gradients
    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> BezierSpline:
        """Draws splines that vary about the fit as the true ones might, by Laplace's approximation.

        Anything that is computed from the draws, such as `length()`, shows its own uncertainty.

        Args:
            count: The number of draws of each curve.
            generator: The source of the random numbers. By default it is torch's global one.

        Returns:
            Splines with the batch shape `(count, ...)`, without a gradient.

        Raises:
            ValueError: If `count` is negative, or the samples have been changed in place since the fit.
        """
        manifold, points, layout, clock = self.spline.parts
        drawn = self._known_uncertainty().draw(check_count(count, "count", 0), generator)
        return spline_of(SplineParts(manifold, drawn.reshape(count, *points.shape), layout, clock))

    def sigma(self) -> Tensor:
        """Estimates the σ of noise with the density exp(-dist² / 2σ²) by maximum likelihood.

        Weights count as frequencies. On spheres, rotations and planar shapes the estimate allows for curvature, and
        is infinite where the residuals are as wide as uniform noise. Elsewhere it is sqrt(sse / (n · dimension)).

        Returns:
            One σ for each curve, without a gradient.
        """
        space = geometry_of(self.spline.manifold)
        shape = split_shape(self.spline.control_points, space.ndim)[1]
        mean_square = self.sse.detach().double() / self._weight
        flat = (mean_square / space.dimension(shape)).sqrt()
        if space.log_volume(flat.new_ones(()), shape) is None:
            return flat.to(self.sse.dtype)
        nodes, weights = torch.tensor(gauss_legendre(128), device=flat.device)
        leaf, weight = leaves(space, shape)[0]
        radius, spread = leaf.injectivity_radius * math.sqrt(weight), math.sqrt(space.dimension(shape)) + 9

        def expected_square(sigma: Tensor) -> Tensor:
            radii = (spread * sigma).clamp_max(radius).unsqueeze(1) * nodes
            density = space.log_volume(radii, shape) - (radii / sigma.unsqueeze(1)).square() / 2 + weights.log()
            return (density.softmax(1) * radii.square()).sum(1)

        found = []
        for target, guess in zip(mean_square.flatten().split(1 << 14), flat.flatten().split(1 << 14)):
            low, high = torch.full_like(guess, -0.1), torch.full_like(guess, 12.0)  # logarithms of sigma / guess
            for _ in range(48):
                middle = (low + high) / 2
                is_low = expected_square(guess * middle.exp()) < target
                low, high = middle.where(is_low, low), high.where(is_low, middle)
            found.append(torch.where(high == 12, torch.inf, guess * low.exp()))
        return torch.cat(found).reshape(flat.shape).to(self.sse.dtype)


def result_of(
    data: Observations, spline: BezierSpline, summary: Summary, smoothing: Tensor, uncertainty: Uncertainty
) -> SplineFitResult:
    """Gives the figures of a summary the shape of the data's batch, and puts the result together."""
    batch = data.batch
    return SplineFitResult(
        spline=spline,
        sse=summary.sse.to(spline.dtype).reshape(batch),
        r2=summary.r2.to(spline.dtype).reshape(batch),
        converged=summary.converged.reshape(batch),
        iterations=summary.iterations.reshape(batch),
        underdetermined=summary.underdetermined.reshape(batch),
        labels=data.labels,
        index=data.index,
        _weight=summary.weight.reshape(batch),
        _smoothing=smoothing.reshape(batch),
        _uncertainty=uncertainty,
        _status=summary.status.reshape(batch),
    )

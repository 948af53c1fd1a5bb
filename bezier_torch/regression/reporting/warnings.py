"""The warnings that a fit's summary calls for."""

import torch

from ..._solvers.status import SolverStatus
from ..._support.reporting import ConvergenceWarning, UnderdeterminedWarning, warn
from ...manifolds.products.leaves import leaves
from ..data.axes import PerCurve
from ..data.observations import Observations
from .summary import Summary


def warn_of_rounding(data: Observations, is_too_coarse: PerCurve) -> None:
    """Warns of the curves that are spoilt by rounding their control points to the dtype of the data."""
    if data.y.dtype != torch.float64 and is_too_coarse.any():
        has_origin = any(leaf.has_units for leaf, _ in leaves(data.space, data.point_shape))
        advice = "Use float64, or subtract a nearby origin first." if has_origin else "Use float64."
        warn(
            f"{data.y.dtype} is too coarse for {data.listed(is_too_coarse)}: the coordinates are so large beside their "
            f"changes that rounding moves the spline visibly. {advice}",
            UserWarning,
        )


def warn_of_faults(data: Observations, summary: Summary) -> None:
    """Warns of the curves that are underdetermined, are spoilt by rounding, or have not converged."""
    if summary.underdetermined.any():
        warn(
            f"The data leave control points free in {data.listed(summary.underdetermined)}, so the smoothest of the "
            "best fits was taken. See `underdetermined`, and consider `smoothing` or fewer segments.",
            UnderdeterminedWarning,
        )
    warn_of_rounding(data, summary.is_too_coarse)
    if summary.status.any():
        worst = SolverStatus(int(summary.status.max()))
        warn(
            f"The fit did not converge for {data.listed(~summary.converged)}. See `converged` and `status`. "
            f"{worst.message}",
            ConvergenceWarning,
        )

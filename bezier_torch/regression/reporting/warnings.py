"""The warnings of a fit."""

import torch

from ..._support.reporting import ConvergenceWarning, UnderdeterminedWarning, warn
from ..data.axes import PerCurve
from ..data.observations import Observations
from .summary import Summary


def report_rounding(data: Observations, is_too_coarse: PerCurve) -> None:
    """Warns of the curves that are spoilt by rounding their control points to the dtype of the data."""
    if data.y.dtype != torch.float64 and is_too_coarse.any():
        warn(
            f"{data.y.dtype} is too coarse for {data.listed(is_too_coarse)}: the coordinates are so large beside their "
            "changes that rounding moves the spline visibly. Use float64, or subtract a nearby origin first.",
            UserWarning,
        )


def report(data: Observations, fitted: Summary) -> None:
    if fitted.underdetermined.any():
        warn(
            f"The data leave control points free in {data.listed(fitted.underdetermined)}, so the smoothest of the "
            "best fits was taken. See `underdetermined`, and consider `smoothing` or fewer segments.",
            UnderdeterminedWarning,
        )
    report_rounding(data, fitted.is_too_coarse)
    if not fitted.converged.all():
        advice = "Consider `smoothing`, or other degrees."
        if fitted.is_too_long.any():
            advice = "A leg of the polygon goes half way round the manifold: use more segments, or `smoothing`."
        if fitted.is_too_stiff.any():
            advice = "So much `smoothing` is beyond float64 with so many segments, and fewer give the same curve."
        warn(
            f"The fit did not converge for {data.listed(~fitted.converged)}. See `converged`. {advice}",
            ConvergenceWarning,
        )

"""The warnings of a fit."""

from .._support.reporting import ConvergenceWarning, UnderdeterminedWarning, warn
from .observations import Observations
from .summary import Summary


def report(data: Observations, fitted: Summary) -> None:
    if fitted.underdetermined.any():
        warn(
            f"The data leave control points free in {data.listed(fitted.underdetermined)}, so the smoothest of the "
            "best fits was taken. See `underdetermined`, and consider `smoothing` or fewer segments.",
            UnderdeterminedWarning,
        )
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

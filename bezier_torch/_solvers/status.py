"""Why a solver stopped."""

import enum


class SolverStatus(enum.IntEnum):
    """Says why the solver stopped for one curve. Each value has a `message`, which explains it in a sentence.

    Attributes:
        CONVERGED: The solver reached an optimum.
        ITERATION_LIMIT: It was still making progress when its steps ran out.
        NO_PROGRESS: None of its steps lowered the cost any further, though it was not at an optimum.
        NOT_FINITE: The cost or its gradient was NaN or infinite.
        LEG_TOO_LONG: A leg of the control polygon grew until it went half way round the manifold.
        TOO_STIFF: The smoothing was more than float64 can solve for with so many segments.
        UNKNOWN: The solver did not converge, and the result does not record why.

    >>> bt.SolverStatus.CONVERGED.message
    'The solver reached an optimum.'
    """

    # Where the parts of a curve differ, the largest value is reported.
    CONVERGED = 0
    ITERATION_LIMIT = 1
    NO_PROGRESS = 2
    NOT_FINITE = 3
    LEG_TOO_LONG = 4
    TOO_STIFF = 5
    UNKNOWN = 6

    @property
    def message(self) -> str:
        """What happened, and what may help."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name


_MESSAGES = {
    SolverStatus.CONVERGED: "The solver reached an optimum.",
    SolverStatus.ITERATION_LIMIT: "The solver ran out of steps: consider `smoothing`, or other degrees.",
    SolverStatus.NO_PROGRESS: "No step lowered the cost any further: consider `smoothing`, or other degrees.",
    SolverStatus.NOT_FINITE: "The cost was NaN or infinite: the samples may be too large, or too far apart.",
    SolverStatus.LEG_TOO_LONG: (
        "A leg of the polygon goes half way round the manifold: use more segments, or `smoothing`."
    ),
    SolverStatus.TOO_STIFF: (
        "So much `smoothing` is beyond float64 with so many segments, and fewer give the same curve."
    ),
    SolverStatus.UNKNOWN: "The solver did not converge, and the result does not record why.",
}

"""The ways to solve one damped linear system of a fit, in the kernels or in plain torch."""

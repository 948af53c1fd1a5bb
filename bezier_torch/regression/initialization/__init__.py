"""Finds the control points from which the solver sets out."""

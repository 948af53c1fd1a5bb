"""Bézier curves and splines."""

"""Splines that pass through the given points exactly."""

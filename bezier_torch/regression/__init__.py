"""Fitting splines and means to data."""

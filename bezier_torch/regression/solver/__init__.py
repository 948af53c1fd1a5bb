"""Minimises a problem, and differentiates its solution."""

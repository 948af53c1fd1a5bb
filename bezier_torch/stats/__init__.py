"""Computes statistics of points on a manifold, and so of whole splines, which are points of a Bézierfold."""

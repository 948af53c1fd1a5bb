"""Iterations that know nothing of splines, or of the manifold that they run on."""

"""Tests hypotheses about points on a manifold, with p-values from resampling."""

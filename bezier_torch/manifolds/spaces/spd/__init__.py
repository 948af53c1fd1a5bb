"""Symmetric positive definite matrices, under the log-Euclidean and the affine-invariant metric."""

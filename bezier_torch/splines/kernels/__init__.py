"""The way from splines to the native operators."""

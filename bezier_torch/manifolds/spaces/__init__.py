"""The manifolds themselves, each with its geometry."""

"""Products of manifolds, and how solvers take them apart into their simple factors."""

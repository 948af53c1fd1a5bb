"""The nonlinear mixed-effects model behind `fit_hierarchical(random_effects=True)`, in the terms of nlme and lme4.

The fixed effects are the control points of the mean spline. A subject's random effects are tangent vectors that lead
from those to its own control points. `fit.py` is the entry point, and `lindstrom_bates.py` holds the main loop.

In shapes, a spline has K + 1 independent control points, P is the number of a point's coordinates, and J is the number
of principal directions. Points and vectors are flat rows of P numbers, as `LeafRows` makes them.
"""

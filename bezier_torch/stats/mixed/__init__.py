"""The mixed-effects model behind `fit_hierarchical(random_effects=True)`."""

"""Statistics of points, and so of whole splines."""

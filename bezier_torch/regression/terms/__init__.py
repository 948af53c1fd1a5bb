"""What a fit minimises: a problem is a sum of terms over the control points of splines."""

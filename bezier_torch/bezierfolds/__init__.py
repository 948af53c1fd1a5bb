"""Manifolds whose points are whole splines, and the tangent bundle that one of them rests on."""

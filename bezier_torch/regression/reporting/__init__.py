"""Turns solutions into the figures and the warnings that the user sees."""

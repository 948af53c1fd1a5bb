"""Checks the user's samples and options, and places the samples on the splines' segments."""

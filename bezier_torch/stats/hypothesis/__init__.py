"""Hypothesis tests, whose p-values come from resampling."""

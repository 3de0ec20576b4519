"""Bayesian state-space analysis of mouse-tracking experiments."""

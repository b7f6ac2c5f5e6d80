"""Projection alignment: each view's pose, its least-squares step, and its priors in time."""

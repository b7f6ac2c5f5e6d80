"""Keeps programs working that import what has moved or been renamed since a release.

Nothing in the package uses these names, and new programs should not.
"""

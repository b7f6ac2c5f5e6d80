"""Whole jobs from files to files: names, plans, checkpoints, slabs and signals."""

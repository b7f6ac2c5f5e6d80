"""Remakes the weights of `mpgrecon recon --refine`. Run `python -m training --help`."""

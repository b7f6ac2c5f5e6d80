"""Where each view was really taken: its pose, the residuals' evidence of it, and its priors."""

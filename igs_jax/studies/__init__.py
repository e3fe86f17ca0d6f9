"""Monte Carlo studies, and the cases of the IGS paper."""

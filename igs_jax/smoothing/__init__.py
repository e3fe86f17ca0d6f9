"""Criteria, the search for λ, tuning, and the fitted field."""

"""Dates and durations, which count in days."""

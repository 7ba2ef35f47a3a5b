"""A Planck-like survey: scan, sky and noise."""

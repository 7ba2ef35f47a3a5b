"""Estimating the noise from the data."""

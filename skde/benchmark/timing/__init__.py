"""Measurements of time, where the rest of the package counts evaluations."""

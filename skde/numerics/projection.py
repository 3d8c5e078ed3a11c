"""Forwards to `quadratic_program`."""

from skde.numerics.quadratic_program import least_change

__all__ = ["least_change"]

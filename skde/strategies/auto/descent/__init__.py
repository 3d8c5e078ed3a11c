"""Local descents on finite differences: quasi-Newton, SQP and Levenberg-Marquardt."""

from ._descent import Descent

__all__ = ["Descent"]

"""Local descents on finite differences: quasi-Newton, SQP and Levenberg-Marquardt."""

from ._descent import Descent
from ._trail import Trail

__all__ = ["Descent", "Trail"]

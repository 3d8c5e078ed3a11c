"""Numerical tools that know nothing of differential evolution."""

from ._blas import one_thread
from ._types import EPS, Floats, Indices, Mask, Scores

__all__ = ["EPS", "Floats", "Indices", "Mask", "Scores", "one_thread"]

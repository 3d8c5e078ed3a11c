"""Numerical tools that know nothing of differential evolution."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._blas import one_thread as one_thread

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Scores: TypeAlias = NDArray[np.complexfloating[Any, Any]]

EPS = float(np.finfo(float).eps)

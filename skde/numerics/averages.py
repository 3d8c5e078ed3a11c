"""Averages of noisy values, some of which may be far off."""

import math

import numpy as np

from skde.numerics import Floats

_OUTLYING = 8  # robust standard deviations from the median
_NORMAL_MAD = 0.6745


def robust_deviation(values: Floats) -> float:
    """Estimate a standard deviation from the median distance to the median."""
    return float(np.median(np.abs(values - np.median(values)))) / _NORMAL_MAD


def robust_mean(values: Floats) -> tuple[float, float]:
    """Return the mean without failures and far outliers, and its standard error.

    The mean is inf unless most draws are finite, and the error is NaN if it cannot be told.
    """
    finite = values[np.isfinite(values)]
    if 2 * len(finite) <= len(values):
        return math.inf, math.nan
    # Draws that are clipped to one value must not make all others look far off.
    ends = np.array([finite.min(), finite.max()])
    unclipped = np.append(finite[(ends[0] < finite) & (finite < ends[1])], ends)
    reach = _OUTLYING * max(robust_deviation(finite) or math.inf, robust_deviation(unclipped))
    median = float(np.median(finite))
    offsets = finite - median  # so that equal draws give exactly their value
    kept = offsets[np.abs(offsets) <= reach]
    error = float(kept.std(ddof=1)) / math.sqrt(len(kept)) if len(kept) > 1 else math.nan
    return median + float(kept.mean()), error

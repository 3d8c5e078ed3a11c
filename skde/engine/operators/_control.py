"""Control of F and CR: schedules, and the distributions and the mean of the JADE family."""

from typing import Any

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats

_SPREAD = 0.1


def between(ends: Any, share: Any) -> Any:
    """Go `share` of the way from the first of two `ends` to the second, as for a schedule."""
    first, last = ends
    return first + (last - first) * share


def cauchy_factors(rng: Generator, centres: Floats) -> Floats:
    """Draw JADE's F for each centre: Cauchy(centre, 0.1), given that it is positive; at most 1."""
    lowest = np.arctan(centres * (-1 / _SPREAD))
    angles = lowest + (np.pi / 2 - lowest) * rng.random(len(centres))
    return np.minimum(centres + _SPREAD * np.tan(angles), 1.0)


def normal_rates(rng: Generator, centres: Floats, spread: float = _SPREAD) -> Floats:
    """Draw JADE's CR for each centre: N(centre, spread), clipped to [0, 1]."""
    rates = centres + spread * rng.standard_normal(len(centres))
    return np.minimum(np.maximum(rates, 0.0), 1.0)


def lehmer_mean(values: Floats, weights: Floats) -> float:
    """Return ``sum(w v**2) / sum(w v)``, a mean that leans toward the larger values.

    No value or weight may be negative. The mean is 0 if all the values or all the weights are.
    """
    weighted = weights * values
    total = weighted.sum()
    if (total > 1e290 or total < 1e-290) and (largest := weights.max(initial=0.0)) > 0:
        weighted = weights / largest * values  # the plain sums overflow or underflow
        total = weighted.sum()
    return float(weighted @ values / total) if total > 0 else 0.0

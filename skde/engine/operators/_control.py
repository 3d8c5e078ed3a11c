"""Control of F and CR: schedules, and the distributions and the mean of the JADE family."""

from typing import Any

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats

_SPREAD = 0.1


def between(ends: Any, share: Any) -> Any:
    """Interpolate linearly, as for a schedule or a uniform draw.

    Parameters
    ----------
    ends : pair of float or ndarray
        The values at 0 and at 1.
    share : float or ndarray
        How far to go from the first to the second.

    Returns
    -------
    float or ndarray
    """
    first, last = ends
    return first + (last - first) * share


def cauchy_factors(rng: Generator, centres: Floats) -> Floats:
    """Draw F as JADE does: from Cauchy(centre, 0.1), given that it is positive, and at most 1.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    centres : ndarray of shape (count,)
        The centre for each draw.

    Returns
    -------
    ndarray of shape (count,)
    """
    lowest = np.arctan(centres * (-1 / _SPREAD))
    angles = lowest + (np.pi / 2 - lowest) * rng.random(len(centres))
    return np.minimum(centres + _SPREAD * np.tan(angles), 1.0)


def normal_rates(rng: Generator, centres: Floats, spread: float = _SPREAD) -> Floats:
    """Draw CR as JADE does: from N(centre, spread), clipped to [0, 1].

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    centres : ndarray of shape (count,)
        The mean for each draw.
    spread : float, default 0.1
        The standard deviation.

    Returns
    -------
    ndarray of shape (count,)
    """
    rates = centres + spread * rng.standard_normal(len(centres))
    return np.minimum(np.maximum(rates, 0.0), 1.0)


def lehmer_mean(values: Floats, weights: Floats) -> float:
    """Return ``sum(w v**2) / sum(w v)``, a mean that leans toward the larger values.

    Parameters
    ----------
    values, weights : ndarray of shape (count,)
        v and w, none of them negative.

    Returns
    -------
    float
        0 if all the values or all the weights are 0.
    """
    weighted = weights * values
    total = weighted.sum()
    if (total > 1e290 or total < 1e-290) and (largest := weights.max(initial=0.0)) > 0:
        weighted = weights / largest * values  # the plain sums overflow or underflow
        total = weighted.sum()
    return float(weighted @ values / total) if total > 0 else 0.0

"""Turns results into values that a smooth model can fit, whatever the objective's units."""

import numpy as np
from scipy.special import ndtri

from skde.engine import Population
from skde.numerics import Floats

_TYPICAL_SHARE = 1 / 6  # of the window has less than the typical excess loss
_LARGEST_EXCESS = 1e3  # in typical excesses, so that a diverged fit cannot flatten all the rest
_FAILURE_DOUBT = 0.5  # a failure may be the fault of the machine, and not of the point


def losses(window: Population) -> Floats:
    """Return a column for each objective, with NaN for a result that has nothing but its rank."""
    values = window.outputs["objectives"] / 2  # halved against overflow
    values[(window.violations != 0) | ~np.isfinite(values).all(axis=1)] = np.nan
    return values


def doubts(window: Population) -> Floats:
    """Return the variance to add to each target."""
    failed = np.isinf(window.violations) | (np.isinf(window.values) & (window.violations == 0))
    return _FAILURE_DOUBT * failed


def excess(loss: Floats) -> Floats:
    """Return how far losses lie above the least, in units of the typical such distance."""
    above = loss - loss.min()
    ordered = np.sort(above)
    typical = ordered[int(len(loss) * _TYPICAL_SHARE)] or ordered[ordered > 0][:1].sum() or 1.0
    return np.minimum(above / typical, _LARGEST_EXCESS)


def targets(window: Population, loss: Floats) -> Floats:
    """Return the logarithm of each excess loss, carried on by rank where there is none.

    The window is ranked, the best first. The targets have a mean of 0 and a deviation of 1.
    """
    ties = np.concatenate([[0], np.cumsum(window.scores[1:] != window.scores[:-1])])
    ranks = np.bincount(ties, np.arange(len(window))) / np.bincount(ties)
    result = ndtri((ranks[ties] + 0.5) / len(window))
    known = ~np.isnan(loss)
    if known[0] and known.sum() >= 3 and np.ptp(loss[known]) > 0:
        by_loss = np.log1p(excess(loss[known]))
        beyond = np.maximum(result - result[known.sum() - 1], 0)
        result = by_loss.max() + beyond * by_loss.std()
        result[known] = by_loss
    return (result - result.mean()) / (result.std() or 1)

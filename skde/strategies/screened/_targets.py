"""Turns results into values that a smooth model can fit, whatever their units.

A window is ranked, the best first.
"""

import numpy as np
from scipy.special import ndtri

from skde.engine import Population, Run
from skde.numerics import Floats, Mask

_TYPICAL_SHARE = 1 / 6  # of the window has less than the typical excess loss
_LARGEST_EXCESS = 1e3  # in typical excesses, so that a diverged fit cannot flatten all the rest
_FEWEST_LOSSES = 3
_FAILURE_DOUBT = 0.5  # a failure may be the fault of the machine, and not of the point
_UNKNOWN = 1e4  # the doubt of a value that says nothing


def losses(window: Population) -> Floats:
    """Return a column for each objective, with NaN for a result that has nothing but its rank."""
    values = window.outputs["objectives"] / 2  # halved against overflow
    values[np.isinf(window.violations) | ~np.isfinite(values).all(axis=1)] = np.nan
    return values


def infeasible(window: Population) -> Mask:
    """Return which results miss their constraints by a known amount."""
    return (window.violations > 0) & (window.violations < np.inf)


def excess(loss: Floats) -> Floats:
    """Return how far losses lie above the least, in units of the typical such distance."""
    return _in_typical_units(loss - loss.min())


def targets(window: Population, loss: Floats) -> tuple[Floats, Floats]:
    """Return the logarithm of each excess loss, and a variance to add to it for doubt.

    Results without a loss follow by their rank. The targets have a mean of 0 and a deviation of 1.
    """
    known = ~np.isnan(loss)
    failed = np.isinf(window.violations) | (np.isinf(window.values) & (window.violations == 0))
    doubt = _FAILURE_DOUBT * failed
    ties = np.concatenate([[0], np.cumsum(window.scores[1:] != window.scores[:-1])])
    ranks = np.bincount(ties, np.arange(len(window))) / np.bincount(ties)
    result = ndtri((ranks[ties] + 0.5) / len(window))
    if known.sum() >= _FEWEST_LOSSES and np.ptp(loss[known]) > 0:
        feasible = loss[known & (window.violations == 0)]
        above = _in_typical_units(loss[known] - (feasible if len(feasible) else loss[known]).min())
        by_loss = np.sign(above) * np.log1p(np.abs(above))
        beyond = np.maximum(result - result[known.sum() - 1], 0)
        result = by_loss.max() + beyond * by_loss.std()
        result[known] = by_loss
        # The objective need not be any worse where it was skipped for the constraints' sake.
        skipped = ~known & infeasible(window)
        result[skipped], doubt[skipped] = by_loss.mean(), _UNKNOWN
    return (result - result.mean()) / (result.std() or 1), doubt


def margins(run: Run, window: Population) -> tuple[Floats, Floats]:
    """Return how far each result is beyond its tightest constraint, and the doubt in that."""
    margin = np.full(len(window), np.nan)
    values, limits = window.outputs.get("constraints"), run.limits
    if values is not None:
        if limits is not None:
            values = np.fmax(limits.lower - values, values - limits.upper)[:, ~limits.equality]
        scales = [_typical_size(column) for column in values.T]
        margin = np.fmax.reduce(values / scales, axis=1, initial=np.nan)
    missed = infeasible(window)
    # Where only the violation is known, a feasible point is taken to be well inside.
    stand_in = np.where(missed, window.violations / _typical_size(window.violations), -0.5)
    margin = np.where(np.isfinite(margin) & ((margin > 0) == missed), margin, stand_in)
    return np.arcsinh(margin), _UNKNOWN * np.isinf(window.violations)


def _typical_size(values: Floats) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _in_typical_units(gaps: Floats) -> Floats:
    ordered = np.sort(np.abs(gaps))
    typical = ordered[int(len(gaps) * _TYPICAL_SHARE)] or ordered[ordered > 0][:1].sum() or 1.0
    return np.clip(gaps / typical, -_LARGEST_EXCESS, _LARGEST_EXCESS)

"""A quadratic response surface, whose minimum is tried where it predicts better than the process.

A Gaussian process forgets a trend a short way from its points. A quadratic carries one across many
variables, along a slanting valley and through noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skde.engine import Box
from skde.numerics import Floats

from ._surrogate import Surrogate
from ._targets import excess

_SPARE_POINTS = 3  # beyond the number of terms, so that leaving one out is a fair test
_FINE_GRID = 20  # values; among coarser variables alone, a surface all but never wins
_RIDGE = 1e-9
_REACH = 3.0  # of a step, in standard deviations of the fitted points
_LEAST_STEP = 1e-4  # in the same units
_PLAUSIBLE_SHARE = 0.25  # the process must allow the minimum a place in this share of the results


@dataclass(frozen=True)
class _Quadratic:
    """A fit around the origin, and how far it misplaces points that it has not seen."""

    gradient: Floats
    hessian: Floats
    error: float


def surface_minimum(box: Box, surrogate: Surrogate, best: Floats) -> Floats | None:
    """Return a position, with the categories of `best`, or None if no surface is of use."""
    window, loss = surrogate.window, surrogate.losses[:, 0]
    if np.isnan(loss[0]):
        return None
    moving = box.ordered & ~np.isnan(best) & (box.levels > 2)
    alike = np.where(box.ordered, np.isnan(window.points) == np.isnan(best), True).all(axis=1)
    rows = np.flatnonzero(alike & ~np.isnan(loss))
    if not (box.levels[moving] > _FINE_GRID).any() or len(rows) < moving.sum() + 2 + _SPARE_POINTS:
        return None
    offsets = window.points[rows][:, moving] - best[moving]
    scale = np.maximum(offsets.std(axis=0), 1e-12)
    others = window.points[rows][:, ~moving & ~np.isnan(best)]
    fit = _best_fit(offsets, scale, _indicators(others), excess(loss[rows]))
    held_out = surrogate.processes[0].denoised()[1][rows]
    if fit is None or fit.error >= _misplacement(held_out[:, None], loss[rows])[0]:
        return None

    low, high = (np.clip((end - best[moving]) / scale, -_REACH, _REACH) for end in (0, 1))
    step = _lowest(fit, low, high)
    if not np.abs(offsets / scale - step).max(axis=1).min() > _LEAST_STEP:
        return None
    position = best.copy()
    position[moving] += step * scale
    if surrogate.violations(position[None])[0]:
        return None
    plausible = np.quantile(surrogate.targets[:, 0], _PLAUSIBLE_SHARE)
    return position[None] if surrogate.hopes(position[None])[0, 0] < plausible else None


def _indicators(categories: Floats) -> Floats:
    """Return a constant term, and one for each option but that of the first row."""
    terms = [np.ones((len(categories), 1))]
    for column in categories.T:
        options = np.unique(column[column != column[0]])
        terms.append(column[:, None] == options)
    return np.hstack(terms)


def _best_fit(offsets: Floats, scale: Floats, fixed: Floats, above: Floats) -> _Quadratic | None:
    """Try a round, an upright and a slanting bowl, each for three powers of the excess loss."""
    points, (count, dimension) = offsets / scale, offsets.shape
    values = np.column_stack([above, above**2, np.log1p(above)])
    room = count - _SPARE_POINTS - fixed.shape[1] - dimension
    roundness = scale**2 / (scale**2).sum()
    diagonal = np.diag_indices(dimension)
    shapes = [(diagonal, roundness[:, None])]
    if 1 < dimension <= room:
        shapes.append((diagonal, np.eye(dimension)))
    if dimension > 1 and dimension * (dimension + 1) // 2 <= room:
        shapes.append((np.triu_indices(dimension), np.eye(dimension * (dimension + 1) // 2)))

    fits = []
    for (first, second), terms in shapes if room > 0 else ():
        features = np.hstack([points, points[:, first] * points[:, second] @ terms, fixed])
        gram = features.T @ features + _RIDGE * count * np.eye(features.shape[1])
        _, solver, failed = lapack.dposv(gram, features.T)
        if failed:
            continue
        weights = solver @ values
        leverage = np.einsum("ij,ji->i", features, solver)[:, None]
        held_out = values - (values - features @ weights) / np.maximum(1 - leverage, 1e-9)
        errors = _misplacement(held_out, above)
        chosen = weights[:, errors.argmin()]
        half = np.zeros((dimension, dimension))
        half[first, second] = terms @ chosen[dimension : dimension + terms.shape[1]]
        fits.append(_Quadratic(chosen[:dimension], half + half.T, errors.min()))
    return min(fits, key=lambda fit: fit.error, default=None)


def _misplacement(predictions: Floats, values: Floats) -> Floats:
    """Return how far each column misplaces the values' ranks, most of all among the best."""
    places = np.sqrt(np.arange(len(values)))
    predicted = places[predictions.argsort(axis=0).argsort(axis=0)]
    return np.abs(predicted - places[values.argsort().argsort(), None]).mean(axis=0)


def _lowest(fit: _Quadratic, low: Floats, high: Floats) -> Floats:
    """Return Newton's step, solved again for the other variables whenever some reach a limit."""
    bends, axes = np.linalg.eigh(fit.hessian)
    # Absolute bends make a saddle or a hill lead downward too.
    hessian = axes * np.maximum(np.abs(bends), 1e-9 * np.abs(bends).max() + 1e-300) @ axes.T
    step, free = np.zeros(len(low)), np.ones(len(low), dtype=bool)
    while free.any():
        slope = fit.gradient + hessian @ step
        step[free] -= np.linalg.solve(hessian[np.ix_(free, free)], slope[free])
        beyond = (step < low) | (step > high)
        if not beyond.any():
            break
        step, free = np.clip(step, low, high), free & ~beyond
    return step

"""Judges trial vectors by a Gaussian process for each objective, and one for the constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine import Population, Run, stored
from skde.numerics import Floats, Indices
from skde.numerics.process import GaussianProcess, Observations

from ._pool import Pool
from ._targets import infeasible, losses, margins, targets

_FITTED_AT_EACH, _MOST_BETWEEN_FITS = 8, 32  # in results
_FITS_KEPT = 16
_PESSIMISM = 0.4  # unexplored points are expected to be this many deviations worse than the mean
_SPREAD = 0.3  # the standard deviation of positions that fill their range
_FEWEST_FOR_SPREAD = 4
_LEAST_GATHERING = 0.2  # else points that agree, as on a bound, would make all others seem remote
# The standard deviations by which a prediction is taken to be too high, at first and after so many
# results: a short search has no time to explore, and a long one has little else left to do.
_EXPLORATION, _EXPLORATION_AFTER = (1.5, 2.3), (0, 50)
_FRONT_EXPLORATION = 0.5  # of that with several objectives, where a front spreads trials anyway
# Where noise rises over this share of the variance, a lucky trial far off would pass for the best.
_NOISE, _NOISY_EXPLORATION = (0.1, 0.3), 0.3
_DIRECTIONS = 96  # along which a gain in hypervolume is measured


@stored
@dataclass(frozen=True, eq=False)
class ProcessFit:
    """What is learned only now and then: the scale of each axis, and the hyperparameters."""

    zoom: Floats
    hyperparameters: list[Floats]


class Surrogate:
    """Models of some rows of the pool. They depend on those alone, and not on earlier models.

    Attributes
    ----------
    window : Population
        The results that the models see, the best first.
    losses, targets : ndarray of shape (size, objectives)
        The values of the window, and the form in which the models see them.
    noisy : bool
        Whether much of their variance is noise.
    """

    def __init__(self, run: Run, pool: Pool, rows: Indices) -> None:
        self.window = window = pool.window(run, rows)
        self.losses = losses(window)
        constrained = bool(infeasible(window).any())
        fit = _recent_fit(run, pool, rows, self.losses.shape[1], constrained)
        self._axes = _Axes(window.points, fit.zoom)
        seen = _observations(run, self._axes, window, constrained)
        self.processes = [GaussianProcess(*pair) for pair in zip(seen, fit.hyperparameters)]
        self._margin = self.processes.pop() if constrained else None
        self.targets = np.column_stack([each.values for each in seen[: len(self.processes)]])
        self._reached = self.targets[~np.isnan(self.losses[:, 0]) & (window.violations == 0)]
        self._exploration = float(np.interp(len(rows), _EXPLORATION_AFTER, _EXPLORATION))
        if len(self.processes) > 1:
            self._exploration *= _FRONT_EXPLORATION
        noise = min(process.noise for process in self.processes)
        self.noisy = noise > _NOISE[0]
        self._exploration *= float(np.interp(noise, _NOISE, (1, _NOISY_EXPLORATION)))

    def ranked(self) -> Floats:
        """Return the positions of the window, the best first once noise is allowed for."""
        if len(self.processes) > 1:
            return self.window.points
        denoised = self.processes[0].denoised()[0]
        # The best result may be luck, or else the one sign of a narrow well.
        denoised[0] = min(denoised[0], np.partition(denoised, 1)[1])
        return self.window.points[np.lexsort([denoised, self.window.violations])]

    def expect(self, positions: Floats) -> None:
        """Take note of points under evaluation, so that their neighbours lose their appeal."""
        features = self._axes.features(positions)
        for process in self.processes:
            process.expect(features)
        self._reached = np.concatenate([self._reached, self.hopes(positions)])

    def hopes(self, positions: Floats) -> Floats:
        """Return a lower confidence bound on each target at each position."""
        features = self._axes.features(positions)
        predictions = (process.predict(features) for process in self.processes)
        return np.column_stack([mean - self._exploration * spread for mean, spread in predictions])

    def violations(self, positions: Floats) -> Floats:
        """Return how far beyond the constraints each position is expected to be, or 0."""
        if self._margin is None:
            return np.zeros(len(positions))
        return np.maximum(self._margin.predict(self._axes.features(positions))[0], 0)

    def order(self, rng: Generator, positions: Floats) -> Indices:
        """Return the rows from the most promising to the least."""
        hopes = self.hopes(positions)
        if len(self.processes) == 1 or not len(self._reached):
            keys = [hopes.sum(axis=1)]
        else:
            keys = _by_hypervolume(rng, hopes, self._reached, self.targets.max(axis=0))
        return np.lexsort([*keys, self.violations(positions)])


def _by_hypervolume(rng: Generator, hopes: Floats, reached: Floats, worst: Floats) -> list[Floats]:
    """Return keys to sort by: the volume that each row would add, and else how near it comes.

    Both are measured along random rays from the worst corner, at a cost linear in the objectives.
    """
    objectives = len(worst)
    directions = np.abs(rng.standard_normal((objectives, _DIRECTIONS))) + 1e-9
    directions /= np.linalg.norm(directions, axis=0)

    def lengths(values: Floats) -> Floats:
        return np.minimum.reduce(
            [np.outer(a, 1 / d) for a, d in zip((worst - values).T, directions)]
        )

    front, hoped = np.maximum(lengths(reached).max(axis=0), 0), lengths(hopes)
    gains = (np.maximum(hoped, front) ** objectives - front**objectives).sum(axis=1)
    return [(front - hoped).min(axis=1), -gains]


class _Axes:
    """The coordinates of a model: centred on the best point, and without unused variables."""

    def __init__(self, ranked: Floats, zoom: Floats) -> None:
        self._zoom = zoom
        self._centre = np.where(np.isnan(ranked[0]), 0.5, ranked[0])

    def features(self, positions: Floats) -> Floats:
        # Inactive variables sit at the middle; their parents already tell the branches apart.
        return (np.where(np.isnan(positions), 0.5, positions) - self._centre) * self._zoom


def _observations(
    run: Run, axes: _Axes, window: Population, constrained: bool
) -> list[Observations]:
    pairs = [targets(window, loss) for loss in losses(window).T]
    pairs = [(values - _PESSIMISM, doubt) for values, doubt in pairs]
    if constrained:
        pairs.append(margins(run, window))
    points = axes.features(window.points)
    return [Observations(points, *pair, run.box.ordered) for pair in pairs]


def _recent_fit(
    run: Run, pool: Pool, rows: Indices, objectives: int, constrained: bool
) -> ProcessFit:
    """Return the fit to all but the last few rows, which several trials then share."""
    interval = min(1 << max(1, len(rows).bit_length() - 3), _MOST_BETWEEN_FITS)
    rows = rows[: max(len(rows) - len(rows) % interval, _FITTED_AT_EACH)]
    serials = pool.serials[rows]
    key = f"{len(rows)} {serials.sum()} {serials[-1]} {objectives} {constrained}"
    fits: dict[str, ProcessFit] = run.memory.fits
    if key not in fits:
        if len(fits) >= _FITS_KEPT:
            del fits[next(iter(fits))]
        fits[key] = _fit(run, pool.window(run, rows), constrained)
    return fits[key]


def _fit(run: Run, window: Population, constrained: bool) -> ProcessFit:
    # As the better points gather, distances are measured against their spread.
    spread = np.array([_spread(column[~np.isnan(column)]) for column in window.points.T])
    zoom = np.maximum(_SPREAD / np.maximum(spread, np.maximum(1 / run.box.levels, 1e-9)), 1)
    seen = _observations(run, _Axes(window.points, zoom), window, constrained)
    return ProcessFit(zoom, [each.fit() for each in seen])


def _spread(ranked: Floats) -> float:
    """Return the deviation of the better two thirds of the positions of one variable."""
    better = ranked[: 1 + 2 * len(ranked) // 3]
    if len(better) < _FEWEST_FOR_SPREAD:
        return _SPREAD
    return max(better.std(), _LEAST_GATHERING * ranked.std())

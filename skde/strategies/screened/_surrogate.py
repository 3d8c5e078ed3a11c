"""Judges candidates with a Gaussian process for each objective and for each constraint.

Every quantity is modelled as ``asinh(distance / c)``, where the distance is from a threshold: the
best feasible value for an objective, and the limit for a constraint. A large c leaves it linear
and a small one takes its logarithm, and the process picks c by likelihood. So units, offsets and a
few huge values do not matter. Failure is one more constraint.

With one objective, a candidate's merit is the logarithm of its expected improvement [1] times its
probability of being feasible [2]. With several it is the hypervolume that its lower confidence
bounds would add, measured along random rays [3]. Points under evaluation are assumed to turn out
as predicted, which spreads a batch out [4].

References
----------
.. [1] Ament, Daulton, Eriksson, Balandat and Bakshy (2023), Unexpected Improvements to Expected
   Improvement for Bayesian Optimization, NeurIPS 36.
.. [2] Gardner, Kusner, Xu, Weinberger and Cunningham (2014), Bayesian Optimization with Inequality
   Constraints, ICML 31.
.. [3] Golovin and Zhang (2020), Random Hypervolume Scalarizations for Provable Multi-Objective
   Black Box Optimization, ICML 37.
.. [4] Ginsbourger, Le Riche and Carraro (2010), Kriging Is Well-Suited to Parallelize Optimization.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import erfcx, log_ndtr

from skde.engine import Box, Population, Run
from skde.numerics import Floats, Indices, Mask
from skde.numerics.process import GaussianProcess, Observations

from ._pool import Pool

_MOST_CONSTRAINTS = 6  # with models of their own; the least often violated share the last
_WARPS = 8
_TYPICAL_SHARE = 1 / 6  # the quantile of the distances that is the smallest c
_LARGEST_DISTANCE = 1e4  # in typical ones, so that a diverged fit cannot flatten all the rest
_PESSIMISM = 0.4  # unexplored points are expected to be this many deviations worse than the mean
_FAILURE_VARIANCE = 0.5  # a failure may be the fault of the machine, and not of the point
_PARTIAL_VARIANCE = 0.05  # of a value estimated at the lowest fidelity
_UNKNOWN = 1e4  # the variance of a value that says nothing
_SPREAD = 0.3  # the standard deviation of positions that fill their range
_LEAST_SPREAD = 0.2  # or else points that agree, as on a bound, make all others seem remote
_OPTIMISM = 1.0  # standard deviations from the mean to the lower confidence bound
_DIRECTIONS = 96  # along which a gain in hypervolume is measured
_FITS_KEPT = 128
_EXPLORATION = 1.4  # a fitted process underestimates its errors by about this factor
_FITS: dict[bytes, Floats] = {}  # hyperparameters by a hash of their data; it only saves time


class _Target(NamedTuple):
    """A quantity under each warp, with the place of its threshold on each scale."""

    seen: Observations
    thresholds: Floats


class Surrogate:
    """Models of some rows of the pool. They depend on those alone, and not on earlier models.

    Attributes
    ----------
    several : bool
        Whether there are several objectives.
    ranked : ndarray
        The positions that the models see, the best first once noise is allowed for.
    zoom : ndarray
        The range of each variable, over the spread of the better positions in it.
    """

    def __init__(self, run: Run, pool: Pool, rows: Indices, out: Floats, rng: Generator) -> None:
        # Hyperparameters come from all but the last few rows, so that several trials share a fit.
        interval = min(1 << max(0, len(rows).bit_length() - 3), 16)
        window = earlier = pool.window(run, rows)
        if len(rows) % interval:
            earlier = pool.window(run, rows[: len(rows) - len(rows) % interval])
        self.zoom = _zoom(run.box, earlier.points)
        self._axes = _Axes(run.box, window, self.zoom)
        targets = fitted = _targets(self._axes, window)
        if earlier is not window:
            fitted = targets | _targets(_Axes(run.box, earlier, self.zoom), earlier)

        self._objectives: list[GaussianProcess] = []
        self._constraints: list[tuple[GaussianProcess, float]] = []
        for name, (seen, thresholds) in targets.items():
            process = GaussianProcess(seen, _hyperparameters(fitted[name].seen))
            if name.startswith("objective"):
                self._objectives.append(process)
            else:
                self._constraints.append((process, thresholds[process.warp]))
        self.several = len(self._objectives) > 1

        means = np.column_stack([process.denoised() for process in self._objectives])
        self._reached = means[(window.violations == 0) & np.isfinite(window.values)]
        self.ranked = window.points
        if self.several:
            directions = np.abs(rng.standard_normal((means.shape[1], _DIRECTIONS))) + 1e-9
            self._directions = directions / np.linalg.norm(directions, axis=0)
            self._worst = means.max(axis=0)
        else:
            # The best result may be luck or a narrow well, so it ranks second at worst.
            means[0] = min(means[0, 0], np.partition(means[:, 0], 1)[1])
            self.ranked = window.points[np.lexsort([means[:, 0], window.violations])]
        if len(out):
            self._expect(self._axes.features(out))
        if self.several and len(self._reached):
            self._front = np.maximum(self._ray_lengths(self._reached).max(axis=0), 0)

    def _expect(self, features: Floats) -> None:
        predictions = [process.predict(features) for process in self._objectives]
        expected = [mean - self.several * _OPTIMISM * spread for mean, spread in predictions]
        feasible = self._log_feasibility(features) > np.log(0.5)
        self._reached = np.concatenate([self._reached, np.column_stack(expected)[feasible]])
        for process in (*self._objectives, *(process for process, _ in self._constraints)):
            process.expect(features)

    def merit(self, positions: Floats) -> Floats:
        """Return the acquisition function: higher is more promising."""
        features = self._axes.features(positions)
        merit = self._log_feasibility(features)
        if not len(self._reached):
            return merit
        # Once little is left to gain, any faint chance elsewhere would win, however often it fails.
        merit = np.where(merit < np.log(0.5), merit - 1e8, merit)
        predictions = [process.predict(features) for process in self._objectives]
        if not self.several:
            return merit + _log_expected_improvement(*predictions[0], self._reached.min())
        bounds = np.column_stack([mean - _OPTIMISM * spread for mean, spread in predictions])
        lengths, front, power = self._ray_lengths(bounds), self._front, bounds.shape[1]
        gains = (np.maximum(lengths, front) ** power - front**power).sum(axis=1)
        # A candidate that adds no volume follows all that do, by how near it comes.
        return merit + np.where(gains > 0, np.log(gains), -50 - (front - lengths).min(axis=1))

    def merit_and_slacks(self, positions: Floats) -> Floats:
        """Return a column of the merit but for feasibility, and one for each constraint.

        Those are positive where the constraint very likely holds. There must be one objective.
        """
        features = self._axes.features(positions)
        if not len(self._reached):
            return self._log_feasibility(features)[:, None]
        prediction = self._objectives[0].predict(features)
        columns = [_log_expected_improvement(*prediction, self._reached.min())]
        for process, threshold in self._constraints:
            mean, spread = process.predict(features)
            columns.append(threshold - mean - 1.5 * spread)
        return np.column_stack(columns)

    def _log_feasibility(self, features: Floats) -> Floats:
        total = np.zeros(len(features))
        for process, threshold in self._constraints:
            mean, spread = process.predict(features)
            total += log_ndtr((threshold - mean) / spread)
        return total

    def _ray_lengths(self, values: Floats) -> Floats:
        """Return how far each ray from the worst corner stays within what each row dominates."""
        gaps = (self._worst - values).T
        return np.minimum.reduce([np.outer(gap, 1 / d) for gap, d in zip(gaps, self._directions)])


def _log_expected_improvement(mean: Floats, spread: Floats, best: float) -> Floats:
    spread = spread * _EXPLORATION
    z = (best - mean) / spread
    near = np.clip(z, -1e4, 6)  # above that the improvement is certain, and in proportion to z
    mills = np.sqrt(np.pi / 2) * erfcx(-near / np.sqrt(2))
    return np.log(spread * (1 + near * mills) * np.maximum(z / 6, 1)) - np.minimum(z, 6) ** 2 / 2


def _hyperparameters(seen: Observations) -> Floats:
    parts = (seen.points, seen.values, seen.variances, seen.ordered)
    key = hashlib.blake2b(b"".join(part.tobytes() for part in parts)).digest()
    if key not in _FITS:  # threads take turns here, under `one_thread`
        if len(_FITS) >= _FITS_KEPT:
            del _FITS[next(iter(_FITS))]
        _FITS[key] = seen.fit()
    return _FITS[key]


def _zoom(box: Box, ranked: Floats) -> Floats:
    """As the better points converge, distances are measured against their spread."""
    spreads = np.full(box.dimension, _SPREAD)
    for column in np.flatnonzero(box.ordered & ~box.periodic):
        known = ranked[~np.isnan(ranked[:, column]), column]
        if len(known) > 4:
            better = known[: 1 + 2 * len(known) // 3]
            spreads[column] = max(better.std(), _LEAST_SPREAD * known.std())
    zoom = _SPREAD / np.maximum(spreads, np.maximum(1 / box.levels, 1e-9))
    return np.where(box.unbounded.any(axis=0) & (spreads > _SPREAD), zoom, np.maximum(zoom, 1))


class _Axes:
    """The inputs of the processes: positions around the best one.

    A periodic variable is a point on a circle. An inactive one sits at the middle of its range,
    since its parent already tells the branches apart.
    """

    def __init__(self, box: Box, window: Population, zoom: Floats) -> None:
        self._periodic, self._zoom = box.periodic, zoom
        self._centre = np.where(box.ordered, np.nan_to_num(window.points[0], nan=0.5), 0)
        self.ordered = np.r_[box.ordered, np.ones(box.periodic.sum(), bool)]

    def features(self, positions: Floats) -> Floats:
        features = (np.where(np.isnan(positions), 0.5, positions) - self._centre) * self._zoom
        if not self._periodic.any():
            return features
        angles = 2 * np.pi * features[:, self._periodic]
        features[:, self._periodic] = np.sin(angles) / 3
        return np.column_stack([features, (1 - np.cos(angles)) / 3])


def _fidelity_gaps(window: Population) -> Floats:
    """Return 0 for a complete result, and up to 1 for one whose value is an estimate."""
    return np.nan_to_num(1 - window.outputs.get("fidelity", np.ones((len(window), 1)))[:, 0])


def _targets(axes: _Axes, window: Population) -> dict[str, _Target]:
    """Return what there is to model, by name."""
    gaps = _fidelity_gaps(window)
    points, feasible = axes.features(window.points), window.violations == 0
    losses = window.outputs.get("objectives", window.values[:, None]) / 2  # halved against overflow
    known = np.isfinite(losses).all(axis=1) & np.isfinite(window.violations)
    # The objective need not be any worse where it was skipped for the constraints' sake.
    failed = ~known & (feasible | np.isinf(window.violations))

    def target(distances: Floats, known: Mask, variance: Floats, worst: Mask) -> _Target:
        warped, log_jacobians, thresholds = _warped(distances[known])
        values = np.zeros((len(known), _WARPS))
        values[known], values[worst] = warped, warped.max(axis=0, initial=0) + 0.5
        variance = np.where(known, variance, np.where(worst, _FAILURE_VARIANCE, _UNKNOWN))
        seen = Observations(points, values - _PESSIMISM, variance, axes.ordered, log_jacobians)
        return _Target(seen, thresholds - _PESSIMISM)

    targets = {}
    best = known & feasible if (known & feasible).any() else known
    for index, loss in enumerate(losses.T):
        distances = loss - loss[best].min(initial=np.inf)
        targets[f"objective {index}"] = target(distances, known, _PARTIAL_VARIANCE * gaps, failed)
    for name, margin in _constraints(window, failed).items():
        told = ~failed | (name == "failure")
        # Where only violations are reported, any other point is taken to be well inside.
        margin = np.where(np.isnan(margin) | ((margin == 0) & ~(margin < 0).any()), -0.5, margin)
        targets[name] = target(margin, told, 0 * gaps, failed & False)
    return targets


def _constraints(window: Population, failed: Mask) -> dict[str, Floats]:
    """Return the margins of the constraints that have been violated."""
    found = {"failure": failed.astype(float)} if failed.any() else {}
    if (margins := window.outputs.get("margins")) is not None:
        counts = (margins > 0).sum(axis=0)
        columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        own, rest = np.split(columns, [_MOST_CONSTRAINTS - 1])
        found |= {f"constraint {column}": margins[:, column] for column in own}
        if len(rest):
            found["other constraints"] = np.fmax.reduce(margins[:, rest], axis=1)
    return found


def _warped(distances: Floats) -> tuple[Floats, Floats, Floats]:
    """Return standardized values for each warp, their log Jacobians, and where 0 then lies."""
    sizes = np.sort(np.abs(distances))
    if not sizes.any():
        return np.zeros((len(sizes), _WARPS)), np.zeros(_WARPS), np.zeros(_WARPS)
    typical = sizes[int(len(sizes) * _TYPICAL_SHARE)] or sizes[sizes > 0][0]
    distances = np.clip(distances / typical, -_LARGEST_DISTANCE, _LARGEST_DISTANCE)[:, None]
    c = (30 * np.abs(distances).max()) ** np.linspace(0, 1, _WARPS)
    c[-1] *= 1e3
    warped = np.arcsinh(distances / c)
    mean, deviation = warped.mean(axis=0), warped.std(axis=0)
    deviation[deviation == 0] = 1
    log_jacobians = -np.log(np.hypot(distances, c) * deviation).sum(axis=0)
    return (warped - mean) / deviation, log_jacobians, -mean / deviation

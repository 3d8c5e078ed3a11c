"""Judges candidates with a Gaussian process for each objective and for each constraint.

Every quantity is modelled as ``asinh(distance / c)``, where the distance is from a threshold: the
best feasible value for an objective, and the limit for a constraint. A large c leaves it linear
and a small one takes its logarithm. The process picks c by likelihood, or else a warp that levels
off. So units, offsets and a few huge values do not matter.

A failed result says nothing about the objective. Failure is one more constraint, but only while
the results show that it depends on the point.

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

from ._axes import Axes
from ._pool import Pool

_MOST_CONSTRAINTS = 6  # with models of their own; the least often violated share the last
_WARPS = 10
_SATURATIONS = (2.0, 8.0)  # in typical distances: where the last warps level off
_TYPICAL_SHARE = 0.35  # the quantile of the distances that is the smallest c
_LARGEST_DISTANCE = 1e4  # in typical ones, so that a diverged fit cannot flatten all the rest
_PESSIMISM = 0.4  # unexplored points are expected to be this many deviations worse than the mean
_FAILURE_UNIT = 0.4  # a typical deviation of failed (1) and not failed (0)
_FAILURE_VARIANCE = 0.1  # so that the process need not fit a sharp edge
_CHANCES = (0.05, 0.95)  # of failure; no prediction is surer
_MOST_RISK = 0.17  # of a failure that is the point's fault
_FEWEST_RANDOM_FAILURES = 3  # with fewer, a failing region would look like chance too
_PARTIAL_VARIANCE = 0.05  # of a value estimated at the lowest fidelity
_UNKNOWN = 1e4  # the variance of a value that says nothing
_OPTIMISM = 1.0  # standard deviations from the mean to the lower confidence bound
_DIRECTIONS = 96  # along which a gain in hypervolume is measured
_SETTLED, _REFIT_EVERY = 64, 16  # results; fewer are fitted more often
_CLEARLY_LIKELIER = 3.0  # the logarithm of a ratio of likelihoods
_FITS_KEPT = 128
_INERT = 0.25  # of the gap from the best value to the median: a smaller effect is none
_INERT_EVIDENCE = 5  # results for each variable; with fewer, that limit is far lower
_INERT_STEPS = 4  # values at which that is tested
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
    fails_at_random : bool
        Whether results have failed, and not by any pattern.
    ranked : ndarray
        The positions that the models see, the best first once noise is allowed for.
    observed : ndarray
        The same, in the order of their results.
    zoom : ndarray
        The range of each variable, over the spread of the better positions in it.
    """

    def __init__(self, run: Run, pool: Pool, rows: Indices, out: Floats, rng: Generator) -> None:
        interval = _refit_interval(run, pool, rows)
        window = earlier = pool.window(run, rows)
        if len(rows) % interval:
            earlier = pool.window(run, rows[: len(rows) - len(rows) % interval])
        self._axes, fitted = _likeliest_axes(run.box, earlier)
        self.zoom = self._axes.zoom
        targets = fitted if earlier is window else _targets(self._axes, window)

        self.fails_at_random = False
        self._objectives: list[GaussianProcess] = []
        self._constraints: list[tuple[GaussianProcess, float]] = []
        for name, (seen, thresholds) in targets.items():
            process = GaussianProcess(seen, _hyperparameters(fitted.get(name, targets[name]).seen))
            if name.startswith("objective"):
                self._objectives.append(process)
            elif name == "failure":
                self._add_failures(process, _failed(window), thresholds[0])
            else:
                self._constraints.append((process, thresholds[process.warp]))
        self.several = len(self._objectives) > 1

        means = np.column_stack([process.denoised() for process in self._objectives])
        self._reached = means[(window.violations == 0) & np.isfinite(window.values)]
        self.ranked = self.observed = window.points
        if self.several:
            directions = np.abs(rng.standard_normal((means.shape[1], _DIRECTIONS))) + 1e-9
            self._directions = directions / np.linalg.norm(directions, axis=0)
            self._worst = means.max(axis=0)
        else:
            # The best result may be luck or a narrow well, so it ranks second at worst.
            means[0] = min(means[0, 0], np.partition(means[:, 0], 1)[1])
            self.ranked = window.points[np.lexsort([means[:, 0], window.violations])]
        if (failed := _failed(window)).any():  # they told nothing, but must not lure the next trial
            for process in self._objectives:
                process.expect(self._axes.features(window.points[failed]))
        if len(out):
            self.expect(out)

    @property
    def _processes(self) -> list[GaussianProcess]:
        return [*self._objectives, *(process for process, _ in self._constraints)]

    def _add_failures(self, process: GaussianProcess, failed: Mask, zero: float) -> None:
        """Make failure a constraint, if the other results predict it better than its share does.

        `zero` is where the process has the chance 0. Failures at random, as of a machine, set the
        chance in the safest places, and the constraint is on the risk beyond that.
        """
        share = failed.mean()
        chances = np.clip(_FAILURE_UNIT * (process.left_out() - zero), *_CHANCES)
        odds = np.where(failed, chances / share, (1 - chances) / (1 - share))
        if np.log(odds).sum() < 0 and share < 1:
            self.fails_at_random = failed.sum() >= _FEWEST_RANDOM_FAILURES
            return
        safest = np.quantile(chances, 0.25)
        limit = safest + _MOST_RISK * (1 - safest)
        self._constraints.append((process, zero + limit / _FAILURE_UNIT))

    def expect(self, positions: Floats) -> None:
        """Assume that points under evaluation turn out as predicted."""
        features = self._axes.features(positions)
        predictions = [process.predict(features) for process in self._objectives]
        expected = [mean - self.several * _OPTIMISM * spread for mean, spread in predictions]
        feasible = self._log_feasibility(features) > np.log(0.5)
        self._reached = np.concatenate([self._reached, np.column_stack(expected)[feasible]])
        for process in self._processes:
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
        lengths, power = self._ray_lengths(bounds), bounds.shape[1]
        front = np.maximum(self._ray_lengths(self._reached).max(axis=0), 0)
        gains = (np.maximum(lengths, front) ** power - front**power).sum(axis=1)
        # A candidate that adds no volume follows all that do, by how near it comes.
        return merit + np.where(gains > 0, np.log(gains), -50 - (front - lengths).min(axis=1))

    def improves(self, positions: Floats, deviations: Floats) -> Mask:
        """Say where the models expect to beat every result, by so many standard deviations."""
        features = self._axes.features(positions)
        predictions = [process.predict(features) for process in self._objectives]
        bounds = np.column_stack([mean + deviations * spread for mean, spread in predictions])
        return (bounds[:, None] < self._reached).any(axis=2).all(axis=1)

    def inert(self, position: Floats) -> Mask:
        """Say which variables change no model's prediction, all else being as at `position`."""
        changed = np.eye(len(position), dtype=bool)
        lines = np.where(changed, np.linspace(0, 1, _INERT_STEPS)[:, None, None], position)
        features = self._axes.features(np.vstack([*lines, position]))
        inert = np.ones(len(position), bool)
        limit = _INERT * min(1, len(self.ranked) / (_INERT_EVIDENCE * len(position))) ** 2
        for process in self._processes:
            means = process.predict(features)[0]
            effects = np.abs(means[:-1] - means[-1]).reshape(_INERT_STEPS, -1).max(axis=0)
            inert &= effects < limit * (np.median(process.values) - process.values.min())
        return inert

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


def _refit_interval(run: Run, pool: Pool, rows: Indices) -> int:
    """Hyperparameters come from all but the last few rows, so that several trials share a fit."""
    interval = 1 << max(0, len(rows).bit_length() - 4) if len(rows) < _SETTLED else _REFIT_EVERY
    results = pool.results
    one_model = not results.violations[rows].any() and np.isfinite(results.values[rows]).all()
    return interval if one_model and not run.selection.several else 2 * interval


def _likeliest_axes(box: Box, window: Population) -> tuple[Axes, dict[str, _Target]]:
    """Return plain or stretched axes, whichever suit a single objective, and their targets."""
    kinds = Axes.options(box, window.points)[: 1 if "objectives" in window.outputs else None]
    options = [(axes, _targets(axes, window)) for axes in kinds]
    if len(options) == 1:
        return options[0]
    objectives = (targets["objective 0"].seen for _, targets in options)
    plain, stretched = (GaussianProcess(seen, _hyperparameters(seen)).misfit for seen in objectives)
    return options[1] if plain - stretched > _CLEARLY_LIKELIER else options[0]


def _hyperparameters(seen: Observations) -> Floats:
    parts = (seen.points, seen.values, seen.variances, seen.ordered)
    key = hashlib.blake2b(b"".join(part.tobytes() for part in parts)).digest()
    if key not in _FITS:  # threads take turns here, under `one_thread`
        if len(_FITS) >= _FITS_KEPT:
            del _FITS[next(iter(_FITS))]
        _FITS[key] = seen.fit()
    return _FITS[key]


def _fidelity_gaps(window: Population) -> Floats:
    """Return 0 for a complete result, and up to 1 for one whose value is an estimate."""
    return np.nan_to_num(1 - window.outputs.get("fidelity", np.ones((len(window), 1)))[:, 0])


def _targets(axes: Axes, window: Population) -> dict[str, _Target]:
    """Return what there is to model, by name."""
    gaps = _fidelity_gaps(window)
    points, feasible = axes.features(window.points), window.violations == 0
    losses = window.outputs.get("objectives", window.values[:, None]) / 2  # halved against overflow
    known = np.isfinite(losses).all(axis=1) & np.isfinite(window.violations)
    failed = _failed(window)

    def target(distances: Floats, known: Mask, variance: Floats) -> _Target:
        warped, log_jacobians, thresholds = _warped(distances[known])
        values = np.zeros((len(known), _WARPS))
        values[known], variance = warped, np.where(known, variance, _UNKNOWN)
        seen = Observations(points, values - _PESSIMISM, variance, axes.ordered, log_jacobians)
        return _Target(seen, thresholds - _PESSIMISM)

    targets = {}
    if failed.any():
        zero = -failed.mean() / _FAILURE_UNIT - _PESSIMISM
        variances = np.full(len(failed), _FAILURE_VARIANCE)
        seen = Observations(points, zero + failed / _FAILURE_UNIT, variances, axes.ordered)
        targets["failure"] = _Target(seen, np.array([zero]))
    best = known & feasible if (known & feasible).any() else known
    for index, loss in enumerate(losses.T):
        distances = loss - loss[best].min(initial=np.inf)
        targets[f"objective {index}"] = target(distances, known, _PARTIAL_VARIANCE * gaps)
    for name, margin in _constraints(window).items():
        # Where only violations are reported, any other point is taken to be well inside.
        margin = np.where(np.isnan(margin) | ((margin == 0) & ~(margin < 0).any()), -0.5, margin)
        targets[name] = target(margin, ~failed, 0 * gaps)
    return targets


def _failed(window: Population) -> Mask:
    """Say which results failed. One that was skipped for the constraints' sake did not."""
    losses = window.outputs.get("objectives", window.values[:, None])
    unknown = ~np.isfinite(losses).all(axis=1) & (window.violations == 0)
    return unknown | np.isinf(window.violations)


def _constraints(window: Population) -> dict[str, Floats]:
    """Return the margins of the constraints that have been violated."""
    found: dict[str, Floats] = {}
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
    c = (30 * np.abs(distances).max()) ** np.linspace(0, 1, _WARPS - len(_SATURATIONS))
    c[-1] *= 1e3
    lengths = np.hypot(distances, _SATURATIONS)
    warped = np.hstack([np.arcsinh(distances / c), distances / lengths])
    slopes = np.hstack([1 / np.hypot(distances, c), np.square(_SATURATIONS) / lengths**3])
    mean, deviation = warped.mean(axis=0), warped.std(axis=0)
    deviation[deviation == 0] = 1
    log_jacobians = np.log(slopes / deviation).sum(axis=0)
    return (warped - mean) / deviation, log_jacobians, -mean / deviation

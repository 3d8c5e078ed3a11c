"""The covariance of a least-squares fit, from finite differences that check themselves.

No fixed step suits every parameter. One that is too short shows only the rounding or the noise of
the residuals, and one that is too long steps over a narrow feature. So each column of the Jacobian
gets a search for its step:

1. Evaluate a few unevenly spaced points along the axis. The polynomial through them gives the
   derivative. Its last term would be negligible at a good step, so it bounds the error, whether
   that comes from noise or from curvature (as in Moré and Wild, Estimating Computational Noise,
   2011).
2. Carry the errors of the columns through to ``inv(J'J)``. A column is good enough when it cannot
   move any standard error by much, which asks more of parameters that are strongly correlated.
3. Give the others a new step: longer if the terms of the polynomial level off at a noise floor, and
   shorter if they are still falling.

The first round takes two points for each parameter, which settles most smooth models. Later rounds
take four. A parameter counts as unidentified only if accurate derivatives show it; where they are
too rough to tell, its error is unknown.

Under equalities the parameters can move only in the null space Z of their normals, and the
covariance is ``Z inv(Z'J'JZ) Z'``. The same points give the normals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from . import EPS, Floats, Indices, Mask
from .differences import axis_probes
from .roughness import NODES

# Multiples of the step. They are uneven, so that neither rounding nor symmetry can hide an error.
_TWO_SIDED, _ONE_SIDED = np.array([1.0, -0.79, 2.27, -1.93]), NODES[1:5]
_FIRST_STEP, _SHORTEST_STEP = 4e-6, 16 * EPS  # relative to the parameter
_WIDEST = 1e30  # how far a step may be from the parameter's size, or from 1, as a factor
_MOST_ROUNDS = 20

# Bounds on the relative error of a standard error. They exceed the actual error severalfold.
_WANTED, _TOLERATED = 1e-3, 0.025
# Relative errors below which a column is usable, can prove a linear dependence, and is exact.
_USABLE, _PROOF, _EXACT = 0.2, 1e-8, 1e-13
_REDUNDANT = 1e-7  # equalities whose normals are this nearly dependent count as one
_FADED = 1e-5  # a change this far below the largest shows that rounding hides nothing
_BLOCK = 1 << 15  # residuals that are factored at once


def measure_covariance(
    residuals: Callable[[Floats], Floats],
    x: Floats,
    lower: Floats,
    upper: Floats,
    absolute_sigma: bool = False,
    equalities: Callable[[Floats], Floats] | None = None,
    most_points: float = math.inf,
) -> tuple[Floats, int]:
    """Return the covariance at `x` (see `mark_missing`) and the degrees of freedom.

    Both functions take one point. `residuals` gives NaN where it fails, and `equalities` gives the
    values that must stay constant. A parameter whose bounds are equal has no error. Rounds after
    the first are taken only within `most_points`.
    """
    free, matrix = lower < upper, np.zeros((len(x), len(x)))
    if not free.any():
        return matrix, len(residuals(x))
    jacobian = MeasuredJacobian.at(x[free], lower[free], upper[free])
    while not jacobian.done:
        probes = jacobian.points()
        most_points -= len(probes)
        if most_points < 0 and jacobian.rounds:
            break
        points = np.tile(x, (len(probes), 1))
        points[:, free] = probes
        levels = np.array([() if equalities is None else equalities(point) for point in points])
        jacobian.add(probes, partial(_at_row, residuals, points), levels)
    matrix[np.ix_(free, free)], freedom = jacobian.covariance(absolute_sigma)
    return matrix, freedom


@np.errstate(all="ignore")
def covariances(
    slopes: Floats,
    residuals: Floats,
    absolute_sigma: bool = False,
    counts: Indices | None = None,
    accuracy: float = 1e-7,
) -> tuple[Floats, Indices]:
    """Return the covariances and degrees of freedom of many fits, from known derivatives.

    `slopes` has shape (..., N, M) and the relative `accuracy`, and `residuals` has shape (..., M).
    Where a fit has gaps both are 0, and `counts` says how many residuals it has.
    """
    triangle = _triangle(slopes)
    failed = ~np.isfinite(triangle).all(axis=(-2, -1))
    triangle[failed] = 0.0
    scales = _norm(triangle.swapaxes(-2, -1))
    errors, scales = accuracy * (scales > 0), np.where(scales > 0, scales, 1.0)
    inverse, unidentified, rank = _invert(triangle / scales[..., None, :], errors, math.inf)
    freedom = np.maximum((residuals.shape[-1] if counts is None else counts) - rank, 0)
    matrix = _unscaled(
        inverse, scales, unidentified, None if absolute_sigma else residuals, freedom
    )
    matrix[failed] = math.nan
    return matrix, freedom


def remarks_on(
    labels: Any, covariance: Floats, lacks_scatter: bool, cut_short: bool = False
) -> list[str]:
    """Return sentences that say why a covariance lacks numbers, if it does."""
    if lacks_scatter:
        return ["There are too few residuals to estimate errors from their scatter"]
    remarks, labels = [], np.asarray(labels)
    if names := ", ".join(labels[covariance.diagonal() == math.inf]):
        remarks.append(f"The data do not identify {names}")
    if names := ", ".join(labels[np.isnan(covariance.diagonal())]):
        cause = "the function is rough, flat or undefined there, or this is no minimum"
        cause = "too few evaluations were left" if cut_short else cause
        remarks.append(f"No error could be measured for {names}: {cause}")
    return remarks


@dataclass(eq=False)
class StepTrial:
    """What one step showed of one column."""

    step: float
    change: float = math.inf  # the norm of the change in the residuals; inf if a point failed
    leftover: float = math.inf  # the norm of the part that no derivative explains
    error: float = math.inf  # the relative error of the derivative
    factor: float = 1.0  # by which the step should change, if the derivative is usable


@dataclass(eq=False)
class MeasuredJacobian:
    """Asks for `points` around `centre` and takes their residuals, until it is `done`."""

    centre: Floats
    lower: Floats
    upper: Floats
    steps: Floats  # the next step for each parameter; 0 if no other is worth a try
    sides: Floats  # 1 or -1 where all points must lie on that side, and otherwise 0
    columns: Indices  # the parameters to probe in the next round
    errors: Floats  # the norm of the error in each row of `slopes`
    trials: list[list[StepTrial]]
    slopes: Floats = field(default_factory=lambda: np.empty((0, 0)))  # the best derivatives so far
    residuals: Floats = field(default_factory=lambda: np.empty(0))
    triangle: Floats = field(default_factory=lambda: np.empty((0, 0)))  # R of the Jacobian's QR
    levels: Floats = field(default_factory=lambda: np.empty(0))  # the equalities' values
    normals: Floats = field(default_factory=lambda: np.empty((0, 0)))  # and their derivatives
    normal_errors: Floats = field(default_factory=lambda: np.empty(0))  # of each row, relative
    scatter: float = 0.0  # a typical residual; for exact data, well above the model's rounding
    rounds: int = 0

    @classmethod
    def at(cls, centre: Floats, lower: Floats, upper: Floats) -> MeasuredJacobian:
        count, steps = len(centre), first_steps(centre, lower, upper, _FIRST_STEP)
        sides, errors = np.zeros(count), np.full(count, math.inf)
        return cls(
            centre, lower, upper, steps, sides, np.arange(count), errors, [[] for _ in steps]
        )

    @property
    def done(self) -> bool:
        return not len(self.columns)

    def points(self) -> Floats:
        """Return the next round, node by node. The first round begins with the centre."""
        distance = np.minimum(self.centre - self.lower, self.upper - self.centre)
        sides = np.where(_TWO_SIDED.max() * self.steps < distance, 0, self._inward())
        sides = np.where(self.sides != 0, self.sides, sides)
        nodes = np.where(sides != 0, _ONE_SIDED[:, None] * sides, _TWO_SIDED[:, None])
        offsets = (nodes[: 4 if self.rounds else 2] * self.steps)[:, self.columns]
        points = axis_probes(self.centre, np.tile(self.columns, len(offsets)), offsets.ravel())
        points = points if self.rounds else np.vstack([self.centre, points])
        return np.clip(points, self.lower, self.upper)

    @np.errstate(all="ignore")
    def add(self, points: Floats, residuals_at: Callable[[int], Floats], levels: Floats) -> None:
        """Take the results at the `points`, with NaN where an evaluation failed.

        The residuals are fetched row by row, each once, so that millions need no table. `levels`
        has a row of the equalities' values for each point.
        """
        first, count, searching = not self.rounds, len(self.columns), []
        if first:
            self._begin(residuals_at, levels[0])
        for place, column in enumerate(self.columns):
            rows = np.arange(first + place, len(points), count)
            rises = np.empty((len(rows), len(self.residuals)))
            if first:
                rises[0], self.slopes[column] = self.slopes[column], 0.0
            for node in range(first, len(rows)):
                rises[node] = self._rise(residuals_at(rows[node]))
            offsets = points[rows, column] - self.centre[column]
            if len(self.levels):
                self._record_normal(column, offsets, levels[rows] - self.levels)
            if self._record(column, offsets, rises):
                searching.append(column)
        for column in searching:
            self._choose_step(column)
        self.rounds, self.triangle = self.rounds + 1, _triangle(self.slopes)
        impact = self._inverse(proof=0.0)[-1].max(axis=0) * math.sqrt(len(self.centre))
        good = (impact <= _WANTED) & self.triangle.any(axis=0)
        going = self.rounds < _MOST_ROUNDS and np.isfinite(self.residuals).all()
        self.columns = np.flatnonzero(~good & (self.steps > 0) & going)

    @np.errstate(all="ignore")
    def covariance(self, absolute_sigma: bool) -> tuple[Floats, int]:
        """Return the covariance (see `mark_missing`) and the degrees of freedom.

        It is ``inv(J'J)``, times the variance of the residuals unless that is known to be 1.
        """
        scales, inverse, unidentified, rank, impacts = self._inverse(_PROOF)
        impact, count = np.linalg.norm(impacts, axis=1), len(self.residuals)
        # Noise averages out over many residuals. A direction lost in it may affect any error.
        tolerated = min(_TOLERATED * math.sqrt(count), _USABLE)
        unknown = ~(impact <= tolerated) | (impact.max() > _USABLE)
        if self._is_half_empty():
            count //= 2
        freedom, scatter = max(count - rank, 0), None if absolute_sigma else self.residuals
        inverse = mark_missing(inverse, unknown, math.nan)
        return _unscaled(inverse, scales, unidentified, scatter, freedom), freedom

    def _begin(self, residuals_at: Callable[[int], Floats], levels: Floats) -> None:
        """Take the centre, and the first step along each axis, which waits in `slopes`."""
        count, self.residuals = len(self.centre), np.array(residuals_at(0), float)
        self.levels, self.normals = levels, np.zeros((count, len(levels)))
        self.normal_errors = np.full(count, math.inf)
        self.slopes = np.empty((count, len(self.residuals)))
        for column in range(count):
            self.slopes[column] = self._rise(residuals_at(1 + column))
        signals = _norm(self.slopes) * np.abs(self.centre) / self.steps
        signal = np.fmax.reduce(signals, initial=1e-280)
        self.scatter = float(
            max(_norm(self.residuals) / len(self.residuals) ** 0.5, 1e-12 * signal)
        )

    def _rise(self, residuals: Floats) -> Floats | float:
        return residuals - self.residuals if len(residuals) == len(self.residuals) else math.nan

    def _is_half_empty(self) -> bool:
        """Tell whether the second half are the imaginary parts of residuals that have none."""
        (half, odd), sizes = divmod(len(self.residuals), 2), np.abs(self.residuals)
        for slope in self.slopes:
            sizes += np.abs(slope)
        return not odd and bool(sizes[half:].max() < 1e-14 * sizes[:half].min())

    def _record_normal(self, column: int, offsets: Floats, rises: Floats) -> None:
        if np.isfinite(rises).all() and len({0.0, *offsets}) > len(offsets):
            slope, trial = _differentiate(float(self.steps[column]), offsets, rises)
            if trial.error < self.normal_errors[column]:
                self.normals[column], self.normal_errors[column] = slope, trial.error

    def _record(self, column: int, offsets: Floats, rises: Floats) -> bool:
        """Keep what a round showed of a column; return False if its next round is decided."""
        step, trials = float(self.steps[column]), self.trials[column]
        failed = ~np.isfinite(rises).all(axis=1)
        for side in (1, -1):
            works = offsets * side > 0
            if not self.sides[column] and works.any() and (failed == ~works).all() and failed.any():
                self.sides[column] = side  # as along a constraint
                return False
        if failed.any() or len({0.0, *offsets}) <= len(offsets):
            trials.append(StepTrial(step))
            return True
        slope, trial = _differentiate(step, offsets, rises)
        # Near 0 a step may move only the residuals where the model is near 0 too, and is rounded
        # away in the others. That looks exact, so it counts as no change.
        unseen = max(abs(self.centre[column]) / 3, 10 * step) * _norm(slope) < self.scatter
        if unseen and trial.change < self.scatter and _may_be_rounded_away(rises):
            slope, trial = 0 * slope, StepTrial(step, 0.0, 0.0)
        if trial.error <= min(other.error for other in [*trials, trial]):
            self.slopes[column], self.errors[column] = slope, trial.error * _norm(slope)
        if self.rounds or not trial.change:
            trials.append(trial)
            return True
        # Three points cannot tell noise from curvature, so they only say where five should go.
        too_long = trial.error > _WANTED and trial.leftover > self.scatter
        self.steps[column] = np.clip(step * (1e-3 if too_long else 10), *self._limits(column))
        return False

    def _choose_step(self, column: int) -> None:
        trials, (shortest, longest) = self.trials[column], self._limits(column)
        best = min(trials, key=lambda trial: trial.error)
        if best.error < _USABLE:
            step = _refined_step(trials, best, shortest, longest)
        else:
            step = self._exploring_step(column, shortest, longest)
        if not step and best.error > _WANTED and not self.sides[column]:
            # The optimum of a piecewise model may lie on a kink, where only one side is smooth.
            self.sides[column] = self._inward()[column]
            step = first_steps(self.centre, self.lower, self.upper, _FIRST_STEP)[column]
        self.steps[column] = step

    def _exploring_step(self, column: int, shortest: float, longest: float) -> float:
        """Return a step when none has shown a derivative: each saw noise, or overshot a feature.

        The two look alike but for their size. Noise is usually below the scatter of the data, so
        that limit is tried first, and higher ones when it leads nowhere.
        """
        trials, scatter = self.trials[column], self.scatter
        for noise in (scatter, 3 * scatter * math.sqrt(len(self.residuals)), math.inf):
            long = min((t.step for t in trials if not t.leftover < noise), default=math.inf)
            short = max((t for t in trials if t.step < long), key=lambda t: t.step, default=None)
            if short is None:
                if long > shortest:
                    return max(long / (1000 if self.centre[column] else 1e5), shortest)
            elif long < math.inf:
                if long > 4 * short.step:
                    return math.sqrt(long) * math.sqrt(short.step)
            elif short.step < longest:
                # A parameter may be near 0 by chance, and then its size is no guide.
                unseen = 300 if short.step < abs(self.centre[column]) else 1e5
                unseen = max(unseen * short.step, _FIRST_STEP * min(1.0, longest))
                return min(30 * short.step if short.change else unseen, longest)
        return 0.0

    def _inward(self) -> Floats:
        return np.where(self.centre - self.lower <= self.upper - self.centre, 1.0, -1.0)

    def _limits(self, column: int) -> tuple[float, float]:
        """Return the shortest step that floats allow, and the longest that the bounds do."""
        at, low, high = self.centre[column], self.lower[column], self.upper[column]
        distance = {1: high - at, -1: at - low, 0: (high - low) / 2}[int(self.sides[column])]
        longest = min(distance / _ONE_SIDED[-1], _WIDEST * max(abs(at), 1))
        return float(_SHORTEST_STEP * abs(at) or min(longest, 1) / _WIDEST), float(longest)

    def _inverse(self, proof: float) -> tuple[Floats, Floats, Mask, int, Floats]:
        """Return the columns' norms, the results of `_invert`, and the impacts of the errors.

        At [i, j] is the share by which the error of column j may move standard error i.
        """
        changes = [max((t.change for t in tried), default=math.inf) for tried in self.trials]
        unused = (np.array(changes) < 1e-9 * self.scatter) & (self.steps == 0)
        triangle = self.triangle * ~unused
        norms = _norm(triangle.T)
        scales, free = np.where(norms > 0, norms, 1.0), None
        errors = np.where(unused, 0.0, np.fmin(self.errors / scales, 1.0))
        if self.normals.any():
            scales = _balanced(scales, norms > 0, self.normals)
            normals, free = null_space(self.normals / scales[:, None])
            errors += np.fmin(self.normal_errors, 1.0) * np.abs(normals).max(axis=1)
        inverse, unidentified, rank = _invert(triangle / scales, errors, proof, free)
        effects = np.abs(inverse) / np.sqrt(inverse.diagonal())[:, None]
        return scales, inverse, unidentified, int(rank), np.where(effects > 0, effects * errors, 0)


def _at_row(function: Callable[[Floats], Floats], points: Floats, row: int) -> Floats:
    return function(points[row])


def _triangle(slopes: Floats) -> Floats:
    """Return R of the QR factors of each Jacobian, with no copy of the whole."""
    triangle = np.zeros((*slopes.shape[:-1], slopes.shape[-2]))
    for first in range(0, slopes.shape[-1], _BLOCK):
        rows = np.concatenate([triangle.swapaxes(-2, -1), slopes[..., first : first + _BLOCK]], -1)
        triangle = np.asarray(np.linalg.qr(rows.swapaxes(-2, -1), mode="r"))
    return triangle


def _invert(
    triangle: Floats, errors: Floats, proof: float, free: Floats | None = None
) -> tuple[Floats, Mask, Any]:
    """Return ``inv(J'J)`` for unit columns, the parameters that are unidentified, and the rank.

    The columns have relative `errors`, which must be below `proof` to show a linear dependence.
    The rows of `free` are the directions that the parameters may move in, if not all.
    """
    _, singular, axes = np.linalg.svd(triangle if free is None else triangle @ free.T)
    axes = axes if free is None else axes @ free
    noise = np.linalg.norm(axes * errors[..., None, :], axis=-1) + errors.shape[-1] * EPS
    dependent = (singular < 3 * noise) & (noise < proof)
    roots = axes * (~dependent / np.maximum(singular, EPS))[..., None]
    # Errors in the derivatives turn a null vector by this much, towards other parameters.
    turn = (noise * dependent).max(axis=-1, initial=0.0, keepdims=True)
    involved = np.linalg.norm(axes * dependent[..., None], axis=-2)
    unidentified = involved > np.minimum(100 * turn * np.linalg.norm(roots, axis=-2), 1e-3)
    return roots.swapaxes(-2, -1) @ roots, unidentified, (~dependent).sum(axis=-1)


def _unscaled(
    inverse: Floats, scales: Floats, unidentified: Mask, residuals: Floats | None, freedom: Any
) -> Floats:
    """Return the covariance, for the scatter of the `residuals`, or else for a variance of 1."""
    if residuals is not None:
        scales = scales * np.expand_dims(np.sqrt(freedom) / _norm(residuals), -1)
        unidentified = unidentified | np.expand_dims(freedom == 0, -1)
    return mark_missing(inverse / scales[..., None] / scales[..., None, :], unidentified, math.inf)


def _balanced(scales: Floats, known: Mask, normals: Floats) -> Floats:
    """Scale the parameters that act only through the equalities as the others act there."""
    sizes = np.abs(normals[known] / scales[known, None]).max(axis=0, initial=0.0)
    own = np.abs(normals / np.where(sizes > 0, sizes, 1.0)).max(axis=1)
    return np.where(known | (own == 0), scales, own)


def null_space(normals: Floats) -> tuple[Floats, Floats]:
    """Return the columns of `normals` at unit length, and orthonormal rows that keep to all."""
    lengths = _norm(normals.T)
    unit = normals / np.where(lengths > 0, lengths, 1.0)
    return unit, linalg.null_space(unit.T, _REDUNDANT).T


def first_steps(centre: Floats, lower: Floats, upper: Floats, share: float) -> Floats:
    """Return a `share` of each parameter's size. Wide bounds have no say in it."""
    sizes = np.minimum(np.where(np.abs(centre) > 1e-200, np.abs(centre), 1.0), upper - lower)
    return np.maximum(share * sizes, _SHORTEST_STEP * np.abs(centre))


def mark_missing(covariance: Floats, parameters: Mask, mark: float) -> Floats:
    """Fill rows and columns: with inf for unidentified parameters, and NaN for unmeasured ones."""
    return np.where(parameters[..., None] | parameters[..., None, :], mark, covariance)


def _differentiate(step: float, offsets: Floats, rises: Floats) -> tuple[Floats, StepTrial]:
    """Return the slope at 0 of the polynomial through the points, and how good it is."""
    if not rises.any():
        return rises[0], StepTrial(step, 0.0, 0.0)
    powers = np.vander(np.append(0.0, offsets / step), increasing=True)
    weights = np.linalg.inv(powers)[1] / step
    slope = weights[1:] @ rises
    terms = _norm(np.linalg.qr(powers)[0].T[1:, 1:] @ rises)  # of degree 1 and up, orthogonal
    leftover, factor = terms[-1], 1.0
    if len(terms) > 2:
        linear, second, third, fourth = terms
        # With few residuals the last term may be small by chance, so ask the two before it too.
        leftover = np.fmax(fourth, third * np.fmin(third / second, 1.0))
        # Smooth terms fall by second / linear each. The best step lifts the last to the noise.
        balanced = (leftover / linear) ** 0.25 * (linear / second) ** 0.75
        factor = 0.1 if fourth < 0.3 * third and balanced < 3 else np.fmin(balanced, 1e3)
    error = _norm(weights) * leftover / _norm(slope)
    if not np.isfinite(error):
        return np.zeros_like(slope), StepTrial(step)
    return slope, StepTrial(step, *map(float, (_norm(terms), leftover, error, factor)))


def _may_be_rounded_away(rises: Floats) -> bool:
    """Tell whether most residuals stayed put, and the others did not fade out towards them."""
    sizes = np.abs(rises).max(axis=0)
    moved = sizes[sizes > 0]
    return 2 * len(moved) <= len(sizes) and moved.min(initial=math.inf) > _FADED * sizes.max()


def _refined_step(trials: list[StepTrial], best: StepTrial, low: float, high: float) -> float:
    """Move the best step by its factor, but at most half way to the next one tried; 0 if done."""
    shorter = max((trial.step for trial in trials if trial.step < best.step), default=0.0)
    longer = min((trial.step for trial in trials if trial.step > best.step), default=math.inf)
    least, most = math.sqrt(shorter / best.step), math.sqrt(longer / best.step)
    factor = min(max(best.factor, least, low / best.step), most, high / best.step)
    return best.step * factor if best.error > _EXACT and not 0.6 < factor < 1.7 else 0.0


def _norm(rows: Floats) -> Floats:
    """Return the Euclidean norm along the last axis, without overflow or underflow."""
    squares = np.einsum("...i,...i->...", rows, rows)
    if ((squares > 1e-250) & (squares < math.inf)).all():
        return np.asarray(np.sqrt(squares))[()]
    scale = np.maximum(rows.max(axis=-1), -rows.min(axis=-1)) + 1e-300
    return np.asarray(scale * np.linalg.norm(rows / scale[..., None], axis=-1))[()]

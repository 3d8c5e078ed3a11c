"""The covariance of a maximum-likelihood fit: the inverse Hessian of minus the log-likelihood.

The function rises by one half at one standard error, which gives every step a natural length
whatever the units and the bounds are. The measurement has three stages:

1. Along each axis, find the step whose second difference is about 0.1.
2. Estimate the noise in its values along a short line. That sets the shortest usable step.
3. Take central second differences, along the principal axes of the covariance so far. There the
   Hessian is near the identity, so that even strongly correlated parameters lose no digits. Repeat
   with other steps until two passes agree.

For n parameters a pass takes ``n * (n + 1) + 1`` points, and most functions need two. A parameter
whose variance does not settle gets none: the function is then flat, rough or no minimum there.

Under equalities the passes keep to the null space of their normals, and difference the Lagrangian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from . import EPS, Floats, Indices, Mask
from .covariance import first_steps, mark_missing, null_space
from .differences import axis_probes, derivatives, inward_steps, opposite_steps
from .roughness import NODES, roughness

_CURVING, _CURVING_FACTOR = 0.1, 10  # the second difference wanted, and the factor it may be off
_MOST_AXIS_ROUNDS, _MOST_PASSES = 16, 8
_FIRST_SIZE, _LINE_LENGTH = 0.03, 0.5  # in standard errors
_WANTED, _RESOLVED = 1000, 30  # a second difference over the noise: wanted, and least usable
_MOST_NOISE = 0.01  # with more, even steps of a whole standard error show too little
_AGREEMENT = 0.02  # between two passes' variances


@dataclass(eq=False)
class MeasuredHessian:
    """Asks for `points` around `centre` and takes their values, until it is `done`."""

    centre: Floats
    lower: Floats
    upper: Floats
    steps: Floats  # along each axis
    columns: Indices  # the axes whose step is not yet settled
    curvatures: Floats  # the second derivative along each axis; 0 if the value never changed
    latest: Floats  # the covariance from the last pass
    agreed: Floats  # the covariance that agreed best with the pass before it
    # At the centre: the value followed by the equalities' values, and a row of their derivatives
    # for each axis.
    outputs: Floats = field(default_factory=lambda: np.empty(0))
    slopes: Floats = field(default_factory=lambda: np.empty((0, 0)))
    multipliers: Floats = field(default_factory=lambda: np.empty(0))  # Lagrange's
    noise: float = 0.0
    # Directions, one standard error long; None until the noise is known.
    frame: Floats | None = None
    size: float = _FIRST_SIZE  # the next pass's steps, as a multiple of the rows of `frame`
    least_size: float = 0.0  # the smallest `size` that the noise allows
    rounds: int = 0
    done: bool = False

    @classmethod
    def at(cls, centre: Floats, lower: Floats, upper: Floats) -> MeasuredHessian:
        steps, count = first_steps(centre, lower, upper, 1e-3), len(centre)
        unknown = np.full((count, count), math.nan)
        return cls(centre, lower, upper, steps, np.arange(count), np.zeros(count), unknown, unknown)

    @staticmethod
    def usual_cost(count: int) -> int:
        """Return the points for four rounds along the axes, the line and three passes."""
        return 1 + 8 * count + len(NODES) + 3 * (count * (count + 1) + 1)

    @np.errstate(divide="ignore")
    def points(self) -> Floats:
        """Return the next round. The first begins with the centre."""
        if len(self.columns):
            offsets = self._axis_offsets()
            points = axis_probes(self.centre, np.tile(self.columns, 2), offsets.ravel())
            points = points if self.rounds else np.vstack([self.centre, points])
        elif self.frame is None:
            # Unequal shares keep the line out of a valley that follows a diagonal.
            shares = np.linspace(1, 2, len(self.centre)) / math.sqrt(2 * len(self.centre))
            lengths = np.fmin(_LINE_LENGTH * shares / np.sqrt(self.curvatures), 2 * self.steps)
            line = inward_steps(self.centre, lengths, self.lower, self.upper)
            points = self.centre + np.outer(NODES[1:] / NODES[-1], line)
        else:
            rows = self._pass_steps()
            first, second = np.triu_indices(len(rows), 1)
            offsets = np.vstack([rows, rows[first] + rows[second]])
            reach = np.abs(offsets).max(axis=0)
            middle = np.clip(self.centre, self.lower + reach, self.upper - reach)
            points = np.vstack([middle, middle + offsets, middle - offsets])
        return np.clip(points, self.lower, self.upper)

    @np.errstate(all="ignore")
    def add(self, values: Floats, levels: Floats) -> None:
        """Take the values at the `points`, not finite for a failure, and the equalities' values."""
        if len(self.columns):
            self._add_axes(np.column_stack([values, levels]))
        elif self.frame is None:
            self._add_line(values)
        else:
            self._add_pass(values - levels @ self.multipliers)

    def covariance(self) -> Floats:
        """Return the inverse Hessian, with inf or NaN as from `mark_missing`."""
        known = mark_missing(self.agreed, np.isnan(self.agreed.diagonal()), math.nan)
        return mark_missing(known, ~self._acts() & (not len(self.columns)), math.inf)

    def _acts(self) -> Mask:
        return np.asarray((self.curvatures != 0) | self.slopes[:, 1:].any(axis=1))

    def _longest(self) -> Floats:
        return (self.upper - self.lower) / 8

    def _axis_offsets(self) -> Floats:
        steps = inward_steps(self.centre, self.steps, self.lower, self.upper)
        offsets = np.array([steps, opposite_steps(self.centre, steps, self.lower, self.upper)])
        return offsets[:, self.columns]

    def _add_axes(self, table: Floats) -> None:
        if not self.rounds:
            self.outputs, table = table[0], table[1:]
            self.slopes = np.zeros((len(self.centre), len(self.outputs)))
        columns, table = self.columns, (table - self.outputs).reshape(2, -1, len(self.outputs))
        steps, longest, rises = self.steps[columns], self._longest()[columns], table[..., 0]
        first, second = derivatives(self._axis_offsets(), table)
        second = np.abs(second[:, 0])
        self.curvatures[columns] = np.where(rises.any(axis=0), np.maximum(second, 1e-300), 0.0)
        shortfall = _CURVING / (second * steps**2)
        factors = np.where(np.isnan(second), 1 / 30, np.clip(np.sqrt(shortfall), 1e-3, 1e3))
        # Rounding may hide a step. And a parameter may be near 0 by chance, where its size says
        # nothing of its scale.
        unseen = ~rises.any(axis=0)
        factors[unseen & (steps < np.abs(self.centre[columns]))] = 30
        least = np.where(unseen, 1e-6 * np.minimum(longest, 1), 0.0)
        long_enough = (shortfall < _CURVING_FACTOR) | (steps >= longest)
        settled = long_enough & (shortfall > 1 / _CURVING_FACTOR)
        # A step that the value's curvature has not limited is too long for a curved equality.
        better = (settled & (steps < longest)) | ~self.slopes[columns].any(axis=1)
        better &= np.isfinite(first).all(axis=1)
        self.slopes[columns[better]] = first[better]
        self.steps[columns] = np.where(settled, steps, np.clip(steps * factors, least, longest))
        self.columns, self.rounds = columns[~settled], self.rounds + 1
        if self.rounds == _MOST_AXIS_ROUNDS:
            self.curvatures[self.columns], self.columns = math.nan, columns[:0]
        usable = np.isfinite(self.curvatures).all() and self._acts().any()
        self.done = not (len(self.columns) or usable)

    def _add_line(self, values: Floats) -> None:
        value, acts = self.outputs[0], self._acts()
        noise = float(roughness(np.append(value, values)[:, None])[0][0])
        # A line that ran into failures shows no noise; the passes must still agree.
        self.noise = float(np.fmax(noise, EPS * abs(value)))
        self.least_size = min(math.sqrt(_WANTED * self.noise), 1.0)
        self.size, self.rounds = max(_FIRST_SIZE, self.least_size), 0
        lengths = np.minimum(1 / np.sqrt(self.curvatures), self._longest() / self.size)
        self.frame = np.diag(lengths)[acts]
        slopes = self.frame @ self.slopes
        self.multipliers = np.linalg.lstsq(slopes[:, 1:], slopes[:, 0], rcond=None)[0]
        if slopes[:, 1:].any():
            self.frame = null_space(slopes[:, 1:])[1] @ self.frame
        if not len(self.frame):  # the equalities leave no freedom
            self.agreed = np.zeros_like(self.agreed)
        self.done = self.noise > _MOST_NOISE or not len(self.frame)

    def _pass_steps(self) -> Floats:
        assert self.frame is not None
        excess = (np.abs(self.frame) / self._longest()).max(axis=1, keepdims=True)
        return self.size * self.frame / np.maximum(excess, 1.0)

    def _add_pass(self, values: Floats) -> None:
        rows, self.rounds = self._pass_steps(), self.rounds + 1
        sums = (values[1:] - values[0]).reshape(2, -1).sum(axis=0)
        if np.isfinite(sums).all():
            first, second = np.triu_indices(len(rows), 1)
            hessian = np.diag(sums[: len(rows)])
            hessian[second, first] = (sums[len(rows) :] - sums[first] - sums[second]) / 2
            curvatures, axes = np.linalg.eigh(hessian, UPLO="L")
            # No direction grows more than a thousandfold in one pass.
            lengths = 1 / np.sqrt(np.maximum(np.abs(curvatures), 1e-6 * self.size**2))
            self.frame = lengths[:, None] * axes.T @ rows
            roots = axes.T @ rows / np.sqrt(np.abs(curvatures) + 1e-200)[:, None]
            covariance = roots.T @ roots
            variances, unresolved = covariance.diagonal(), curvatures <= _RESOLVED * self.noise
            unsettled = ~(np.abs(self.latest.diagonal() - variances) <= _AGREEMENT * variances)
            unsettled |= (roots[unresolved] ** 2).sum(axis=0) > _AGREEMENT * variances
            if unsettled.sum() < np.isnan(self.agreed.diagonal()).sum():
                self.agreed = covariance + np.diag(np.where(unsettled, math.nan, 0.0))
            self.latest = covariance
            # The next pass must have other steps, or it would repeat this one's errors.
            at_least = self.least_size * (0.7 if self.size >= self.least_size else 1.0)
            self.size = max(self.size / 3, at_least)
        else:
            self.size /= 5
            self.least_size = min(self.least_size, self.size)
        self.done = self.rounds == _MOST_PASSES or not np.isnan(self.covariance().diagonal()).any()

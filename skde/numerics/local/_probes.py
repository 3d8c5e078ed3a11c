"""The probes around an iterate: finite differences for slopes, and a short line for the noise.

Each set of differences is sized from what the ones before have shown, so that the error of the
outputs balances their curvature (Moré and Wild, Estimating Derivatives of Noisy Simulations, 2012).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from skde.numerics import EPS, Floats
from skde.numerics.differences import axis_probes, derivatives, inward_steps, opposite_steps
from skde.numerics.quadratic_program import least_change
from skde.numerics.roughness import NODES, QUICK_NODES, looks_smooth, roughness

from ._problem import Iterate, LocalProblem, StepRule

_BATCH_COORDINATES = 1_000_000
_STEPS_PER_BAND = 8  # that must fit between the two limits of one constraint
_BASIS_TOLERANCE = 1.0  # of the logarithm of a curvature
_WIDENING, _WIDEST = 30, 0.02  # a noise line's spacing: its growth factor, and its limit in scales
# Lengths, as shares of a coordinate's magnitude if the outputs are exact, or else of its length.
_FIRST_STEP, _FIRST_TWO_SIDED_STEP = 2**-23, 2**-13
_SHORTEST_STEP, _LONGEST_STEP, _LONGEST_NOISY_STEP = 1e-12, 1e-5, 0.05
_FIRST_SPACING, _WIDEST_SPACING = 1e-5, 1e-4
_TWO_SIDED_FACTOR, _NOISY_TWO_SIDED_FACTOR = 10, 3
_SIGNED_SIZE = 0.1  # of the scale
_MOST_GROWTH = 30
_BASIS_STEP = 7  # a step along the basis, in units over which the value curves by its error
# A gradient may be off by so many of the value's errors, by this share of the slope, and by that
# share of the change in the slope over a step.
_SLOPE_ERRORS, _SLOPE_SHARE, _CURVING_SHARE = 100, 1e-3, 0.01
_JUDGING_SHARE = 0.01  # of the first two-sided steps
_CLEARANCE, _CLEARANCE_GROWTH, _MOST_CLEARANCE = 1.5, 2.0, 6.0


@dataclass(eq=False)
class Differences:
    """One or two `steps` along each axis from a `centre`, whose outputs are the first `table`.

    With a `basis`, its rows are the axes, and the value's second derivative should be 1 along each.
    """

    centre: Floats
    steps: Floats
    tables: list[Floats] = field(default_factory=list)
    basis: Floats | None = None

    @classmethod
    def plan(
        cls, problem: LocalProblem, here: Iterate, sizes: Floats, two_sided: bool, clearance: float
    ) -> Differences:
        """With `clearance` above 0, keep that many steps clear of the inequalities."""
        centre = here.point
        if clearance:
            sizes = _fit_bands(problem, here, sizes)
            reach = np.abs(here.slopes[:, problem.constraints] * sizes[:, None]).max(axis=0)
            shift = _step_inside(problem, here, sizes, clearance * (1 + two_sided) * reach)
            centre = problem.clip(centre + shift)
        steps = inward_steps(centre, sizes, problem.lower, problem.upper)[None]
        if two_sided:
            steps = np.vstack([steps, opposite_steps(centre, steps, problem.lower, problem.upper)])
        lacks_residuals = problem.fits and np.isnan(here.outputs[problem.residuals]).all()
        known = (centre is here.point or (centre == here.point).all()) and not lacks_residuals
        return cls(centre, steps, [here.outputs[None]] if known else [])

    @classmethod
    def in_basis(
        cls, problem: LocalProblem, here: Iterate, basis: Floats, sizes: Floats, two_sided: bool
    ) -> Differences | None:
        """Return None if the bounds are in the way."""
        reach = np.abs(basis * sizes[:, None]).max(axis=0)
        if not (reach < np.minimum(here.point - problem.lower, problem.upper - here.point)).all():
            return None
        return cls(
            here.point, np.array([sizes, -sizes][: 1 + two_sided]), [here.outputs[None]], basis
        )

    @property
    def complete(self) -> bool:
        return sum(map(len, self.tables)) > self.steps.size

    def points(self) -> Floats:
        count, first = len(self.centre), max(sum(map(len, self.tables)) - 1, 0)
        rows = np.arange(first, min(self.steps.size, first + 1 + _BATCH_COORDINATES // count))
        if self.basis is None:
            probes = axis_probes(self.centre, rows % count, self.steps.ravel()[rows])
        else:
            probes = self.centre + self.steps.ravel()[rows, None] * self.basis[rows % count]
        return probes if self.tables else np.vstack([self.centre, probes])

    def confirm_basis(self) -> bool:
        """Tell whether two-sided probes found about the curvatures that the `basis` predicts."""
        if self.basis is None or len(self.steps) < 2:
            return False
        values = np.concatenate(self.tables)[:, 0]
        curvatures = (values[1:] - values[0]).reshape(2, -1).sum(axis=0) / self.steps[0] ** 2
        return bool((np.abs(np.log(curvatures)) < _BASIS_TOLERANCE).all())

    def refute(self, here: Iterate, gradient: Floats) -> int | None:
        """Return a variable in which these two-sided differences prove a gradient wrong."""
        slopes, curvatures, steps = self.derivatives()
        slope, step = slopes[:, 0], np.abs(steps[0])
        # At a kink any slope between those of the two sides is right.
        allowed = _SLOPE_ERRORS * here.errors(slice(1))[0] / step + np.abs(curvatures[:, 0]) * step
        excess = np.abs(slope - gradient) / (allowed + _SLOPE_SHARE * np.abs(slope))
        return int(np.nanargmax(excess)) if (excess > 1).any() else None

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return slopes and curvatures by coordinate, and the steps whose bias is left in them."""
        table = np.concatenate(self.tables)
        table[1:] -= table[0]
        slopes, curvatures = derivatives(self.steps, table[1:].reshape(*self.steps.shape, -1))
        if self.basis is None:
            return slopes, curvatures, self.steps
        slopes = slopes - np.isnan(curvatures) * self.steps[0, :, None] / 2
        slopes = linalg.solve_triangular(self.basis, slopes, check_finite=False)
        return slopes, np.full_like(slopes, np.nan), 0 * self.steps


@dataclass(eq=False)
class NoiseLine:
    """Points along a short line, at multiples of `spacing`. They show each output's noise."""

    spacing: Floats
    table: Floats

    @classmethod
    def plan(
        cls, problem: LocalProblem, here: Iterate, sizes: Floats, clearance: float
    ) -> NoiseLine:
        """With `clearance` above 0, the line leads away from the inequalities."""
        # Unequal shares keep the line out of a valley or ridge that follows a diagonal.
        shares = 0.5 + np.sqrt(np.arange(2, len(sizes) + 2) * np.pi) % 1
        line = inward_steps(here.point, NODES[-1] * shares * sizes, problem.lower, problem.upper)
        if clearance:
            reach = np.abs(line @ here.slopes[:, problem.constraints])
            shift = _step_inside(problem, here, sizes, clearance * reach)
            line = problem.clip(here.point + line + shift) - here.point
        return cls(line / NODES[-1], here.outputs[None])

    def points(self, here: Iterate) -> Floats:
        end = QUICK_NODES if len(self.table) == 1 else len(NODES)
        return here.point + np.multiply.outer(NODES[len(self.table) : end], self.spacing)

    def add(self, here: Iterate, table: Floats) -> Floats | None:
        """Take results, and return the noise once they are enough to tell it."""
        self.table = table = np.vstack([self.table, table])
        changes = np.abs(table - table[0]).max(axis=0)
        # Rounding the point moves an output by its slope, of which the line shows one direction.
        stretch = np.abs(here.point / self.spacing)[self.spacing != 0].max(initial=0.0)
        rounding = np.fmax(EPS * np.abs(table[0]) + EPS * stretch * changes, 0.0)
        if changes[0] == 0 and self._widen(here):
            return None
        if len(table) < len(NODES):
            smooth = looks_smooth(table, rounding).all()
            return np.where(np.isfinite(changes), 0.0, here.noise) if smooth else None
        deviations, levelled = roughness(table)
        found = np.where(levelled & (deviations > 10 * rounding), deviations, 0.0)
        return np.where(np.isfinite(deviations), found, here.noise)

    def confirms(self, here: Iterate) -> bool:
        """Tell whether the values along the line rise as the iterate's gradient says."""
        rises = self.table[1:QUICK_NODES, 0] - self.table[0, 0]
        powers = np.vander(NODES[1:QUICK_NODES], QUICK_NODES, increasing=True)[:, 1:]
        slope, second, third = np.linalg.solve(powers, rises)
        allowed = _SLOPE_ERRORS * here.errors(slice(1))[0] + abs(third)
        allowed += _SLOPE_SHARE * abs(slope) + _CURVING_SHARE * abs(second)
        return bool(abs(slope - self.spacing @ here.slopes[:, 0]) <= allowed)

    def _widen(self, here: Iterate) -> bool:
        """Rounding may hide every change, so look again along a longer line if one fits."""
        factor = min(_WIDENING, _WIDEST / np.abs(self.spacing / here.scale).max())
        if not factor > 2:
            return False
        self.spacing, self.table = self.spacing * factor, self.table[:1]
        return True


def _fit_bands(problem: LocalProblem, here: Iterate, sizes: Floats) -> Floats:
    """Shorten the steps until they fit between two-sided limits."""
    assert problem.limits is not None
    gaps = np.where(problem.limits.equality, np.inf, problem.limits.upper - problem.limits.lower)
    crowding = np.abs(here.slopes[:, problem.constraints] / gaps).max(axis=1) * sizes
    return sizes / np.maximum(_STEPS_PER_BAND * crowding, 1.0)


def _step_inside(problem: LocalProblem, here: Iterate, sizes: Floats, reach: Floats) -> Floats:
    """Return the shortest move that puts each inequality at least `reach` from its limits."""
    assert problem.limits is not None
    limits, values = problem.limits, here.outputs[problem.constraints]
    reach = reach + 3 * here.errors(problem.constraints)
    rows = ~limits.equality & np.isfinite(values)
    moves = (here.slopes[:, problem.constraints] * sizes[:, None]).T[rows]
    least, most = (limits.lower - values + reach)[rows], (limits.upper - values - reach)[rows]
    down, up = (problem.lower - here.point) / sizes, (problem.upper - here.point) / sizes
    shift = least_change(moves, least, most, down, up)
    return np.zeros(len(sizes)) if shift is None else shift * sizes


@dataclass(eq=False)
class ProbePlanner:
    """Plans probes, each sized from what the ones before have shown."""

    sizes: Floats | None = None  # the step lengths of the latest differences
    two_sided: bool = False
    # If above 0, the objective has no value where an inequality is broken, so probes stay this many
    # steps inside.
    clearance: float = 0.0

    def noise_line(self, problem: LocalProblem, here: Iterate, inside: bool = False) -> NoiseLine:
        """Plan a line about as short as the differences, since noise matters on their scale."""
        length = here.length
        spacing = _FIRST_SPACING * length
        if self.sizes is not None:
            spacing = np.minimum(self.sizes / 3, _WIDEST_SPACING * length)
        return NoiseLine.plan(problem, here, spacing, max(self.clearance, inside * _CLEARANCE))

    def differences(
        self, problem: LocalProblem, here: Iterate, method: StepRule, two_sided: bool
    ) -> Differences:
        self.sizes, self.two_sided = self._sizes(problem, here, method, two_sided), two_sided
        # In a narrow valley, the errors of probes along the axes hide the slope along its floor,
        # so probe in conjugate directions. The final two-sided probes of exact values stay on
        # the axes, where a kink shows as an outsized second derivative.
        basis = method.basis() if here.is_noisy or not two_sided else None
        if basis is not None:
            size = _BASIS_STEP * np.sqrt(here.errors(problem.value)[0])
            size *= _NOISY_TWO_SIDED_FACTOR if two_sided else 1
            longest = _LONGEST_NOISY_STEP / np.abs(basis / here.length).max(axis=1)
            if turned := Differences.in_basis(
                problem, here, basis, np.fmin(size, longest), two_sided
            ):
                return turned
        return Differences.plan(problem, here, self.sizes, two_sided, self.clearance)

    def judging(self, problem: LocalProblem, here: Iterate, method: StepRule) -> Differences:
        """Return two-sided differences so short that a wrong gradient cannot pass for a kink."""
        shrinkage = 1.0 if here.is_noisy else _JUDGING_SHARE
        self.sizes, self.two_sided = shrinkage * self._sizes(problem, here, method, True), True
        return Differences.plan(problem, here, self.sizes, True, self.clearance)

    def ahead(self, problem: LocalProblem, here: Iterate, method: StepRule) -> Differences:
        """Return differences at the method's first trial, for use if that is taken."""
        there = replace(here, point=problem.clip(method.trials[0]))
        return Differences.plan(
            problem, there, self._sizes(problem, here, method, False), False, 0.0
        )

    def keep_clear(self) -> None:
        self.clearance = _CLEARANCE

    def repeat_inside(
        self, problem: LocalProblem, here: Iterate, slopes: Floats
    ) -> Differences | None:
        """Return new differences if these `slopes` lack values because of the inequalities."""
        if problem.limits is None or self.sizes is None:
            return None
        lacking = not np.isfinite(slopes[:, 0]).all()
        mendable = lacking and np.isfinite(slopes[:, problem.constraints]).all()
        if not mendable or self.clearance >= _MOST_CLEARANCE:
            self.clearance = min(self.clearance, _CLEARANCE)
            return None
        self.clearance = max(_CLEARANCE, _CLEARANCE_GROWTH * self.clearance)
        there = replace(here, slopes=np.where(np.isfinite(slopes), slopes, 0.0))
        return Differences.plan(problem, there, self.sizes, self.two_sided, self.clearance)

    def _sizes(
        self, problem: LocalProblem, here: Iterate, method: StepRule, two_sided: bool
    ) -> Floats:
        magnitude = here.magnitude
        if here.is_noisy:
            sizes = self._noisy_sizes(problem, here, method, two_sided)
        elif self.sizes is None:
            # A coordinate that may have either sign is near 0 by chance, and not by its scale.
            signed = (problem.lower < 0) & (problem.upper > 0)
            scale = np.maximum(magnitude, signed * _SIGNED_SIZE * here.scale)
            sizes = (_FIRST_TWO_SIDED_STEP if two_sided else _FIRST_STEP) * scale
        else:
            sizes = method.probe_sizes(problem, here) * (_TWO_SIDED_FACTOR if two_sided else 1)
            sizes = np.fmin(sizes, _LONGEST_STEP * magnitude)
        return np.fmax(sizes, _SHORTEST_STEP * magnitude)

    def _noisy_sizes(
        self, problem: LocalProblem, here: Iterate, method: StepRule, two_sided: bool
    ) -> Floats:
        length = here.length
        if self.sizes is None:  # the root of the relative error (Moré and Wild, 2012)
            shares = (here.noise / np.abs(here.outputs))[here.noise > 0]
            return min(float(np.sqrt(np.median(shares))), _LONGEST_NOISY_STEP) * length
        sizes = method.probe_sizes(problem, here) * (_NOISY_TWO_SIDED_FACTOR if two_sided else 1)
        grown = _MOST_GROWTH * self.sizes + _WIDEST_SPACING * length
        return np.fmin(sizes, np.minimum(_LONGEST_NOISY_STEP * length, grown))

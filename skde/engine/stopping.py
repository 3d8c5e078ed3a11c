"""The reasons to stop, and the rules that judge whether a population has converged."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from skde.engine._plain import stored
from skde.engine._population import WORST, Population
from skde.engine.space._box import Box
from skde.numerics import EPS, Floats

__all__ = ["Monitor", "Precision", "resolution"]

_SMALL_PLATEAU = 0.05  # of the box
_SLOW_PROGRESS = 0.25  # of the gap between the best and the median member
_ROUGH_RANGE = 4  # the range of values that errors alone explain, in units of the roughness


class Stop(StrEnum):
    """Why a search ended; the value is the result's message."""

    CONVERGED = "Optimization terminated successfully."
    TARGET = "The target value has been reached."
    EXHAUSTED = "Every point within the bounds has been evaluated."
    MAXITER = "Maximum number of iterations has been exceeded."
    MAXFEV = "Maximum number of function evaluations has been reached."
    MAX_TIME = "The time limit has been reached."
    PATIENCE = "The number of points without a gain has reached the patience."
    CALLBACK = "callback function requested stop early"
    STAGNATED = "The search stagnated: it stopped improving before it converged."
    PLATEAU = "The search stagnated on a plateau: points far apart share the best value."
    FLAT = "The objective is flat."
    UNCONFIRMED = "Restarts ended in different minima, so the best one may not be global."
    UNBOUNDED = "The objective returned -inf."

    @property
    def successful(self) -> bool:
        return self in (Stop.CONVERGED, Stop.TARGET, Stop.EXHAUSTED)

    @property
    def is_limit(self) -> bool:
        return self in (Stop.MAXITER, Stop.MAXFEV, Stop.MAX_TIME, Stop.PATIENCE)


class Precision(NamedTuple):
    """How close together the members of a converged population are.

    Attributes
    ----------
    value : float
        The range of their values, as a share of the improvement since the start.
    point : float
        The range of each coordinate, as a share of its magnitude.
    """

    value: float
    point: float


ROUGH = Precision(1e-6, 1e-2)
FINE = Precision(1e-10, 1e-4)
FULL = Precision(1e-14, 1e-7)


def relative_spread(values: Floats) -> float:
    """Return SciPy's measure of convergence, std / |mean|; inf if any value is."""
    if not np.isfinite(values).all():
        return math.inf
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(values.std() / (abs(values.mean()) + EPS), nan=math.inf))


def within_tolerance(population: Population, tol: float, atol: float) -> bool:
    """Apply SciPy's rule, std <= atol + tol * |mean|, to a wholly feasible population."""
    total = population.scores.sum()
    if total.real != 0 or not math.isfinite(total.imag):
        return False
    mean = total.imag / len(population)
    deviations = population.values - mean
    limit = atol + tol * abs(mean)
    deviation = math.sqrt(deviations @ deviations / len(population))
    if deviation > limit + 8 * EPS * abs(mean):
        return False
    # Near the limit, avoid the rounding of the mean and the underflow of the squares.
    gaps = population.values - population.values.min()
    largest = gaps.max()
    return bool((largest and largest * (gaps / largest).std()) <= limit)


@stored
@dataclass(slots=True)
class Monitor:
    """Judges one population over time, the same whatever the objective's offset and scale.

    Attributes
    ----------
    level : float
        A typical value at the start. The improvement on it is the unit for differences in value.
    spread : float
        The latest range of the values that was more than rounding.
    """

    level: float = math.nan
    spread: float = math.inf
    age: int = 0
    best: complex = WORST
    median: complex = WORST

    def observe(self, population: Population) -> None:
        """Take the level from the first population that shows different feasible values."""
        if math.isnan(self.level):
            values = population.values[population.violations == 0]
            values = np.sort(values[np.isfinite(values)])
            higher = values[values > values[:1]] if len(values) else values
            if len(higher):
                self.level = float(higher[len(higher) // 4])

    def judge(
        self,
        population: Population,
        box: Box,
        precision: Precision,
        patience: int,
        roughness: float = 0.0,
    ) -> Stop | None:
        """Return a reason to stop after a generation, if there is one.

        Parameters
        ----------
        population : Population
            The members, after selection.
        box : Box
            The region that they lie in.
        precision : Precision
            How close together they must be.
        patience : int
            Stagnation is judged once in this many generations.
        roughness : float, default 0
            The absolute error of a value, as in ``run.roughness``. No finer agreement is asked for.

        Returns
        -------
        Stop or None
            ``CONVERGED``, ``PLATEAU`` or ``STAGNATED``.
        """
        self.observe(population)
        best, spread = best_and_spread(population)
        flat = spread <= resolution(best.imag, roughness)
        if not flat:
            self.spread = spread
        if self._is_within(population, box, precision, best, spread, roughness):
            return Stop.CONVERGED
        self.age += 1
        if self.age < patience or self._has_advanced(population, best):
            return None
        if flat:
            return Stop.PLATEAU
        return Stop.CONVERGED if spread <= 1e-20 * (self.level - best.imag) else Stop.STAGNATED

    def has_converged(self, population: Population, box: Box, precision: Precision) -> bool:
        """Tell whether the population is within `precision`, and change nothing."""
        return self._is_within(population, box, precision, *best_and_spread(population), 0.0)

    def _is_within(
        self,
        population: Population,
        box: Box,
        precision: Precision,
        best: complex,
        spread: float,
        roughness: float,
    ) -> bool:
        gain, rounding = self.level - best.imag, resolution(best.imag, roughness)
        if not gain > max(100 * resolution(best.imag, 0.0), 3 * rounding):
            untried = self.age == 0 and self.best == WORST
            return untried and spread < math.inf and _is_one_point(population, box)
        if not spread <= max(precision.value * gain, rounding):
            return False
        points = box.snap(population.points)
        extent = np.ptp(box.difference(points, points[0]), axis=0)
        if spread <= rounding:  # equal values are a plateau, unless reached gradually or close by
            gradual = self.spread <= max(1e-6 * gain, 1e3 * rounding)
            return gradual or bool((extent <= _SMALL_PLATEAU * box.span).all())
        relative = extent / box.magnitude(points[0])
        if relative.max() <= precision.point:
            return True
        # A variable with no effect never converges. Ask more of the values and another variable.
        return bool(spread <= 1e-24 * gain and relative.min() <= 1e-9)

    def _has_advanced(self, population: Population, best: complex) -> bool:
        median = complex(np.sort(population.scores)[len(population) // 2])
        improved = (best.real, best.imag) < (self.best.real, self.best.imag)
        gain = _gap(self.median, median)
        self.age, self.best, self.median = 0, best, median
        return improved or gain > _SLOW_PROGRESS * _gap(median, best)


def _is_one_point(population: Population, box: Box) -> bool:
    """Tell whether the members coincide, as they do at once if equalities leave one point."""
    return bool((np.ptp(population.points, axis=0) <= 1e-12 * box.width).all())


def _gap(higher: complex, lower: complex) -> float:
    if higher.real != lower.real:
        return higher.real - lower.real
    return higher.imag - lower.imag if higher.imag != lower.imag else 0.0


def best_and_spread(population: Population) -> tuple[complex, float]:
    """Return the best score, and the range of values: inf unless all are finite and feasible."""
    scores = population.scores
    best, worst = complex(scores[scores.argmin()]), complex(scores[scores.argmax()])
    usable = worst.real == 0 and worst.imag < math.inf
    return best, worst.imag - best.imag if usable else math.inf


def resolution(value: float, roughness: float) -> float:
    """Return the least difference from a value that is more than its errors.

    Parameters
    ----------
    value : float
        A value of the objective.
    roughness : float
        Its absolute error beyond rounding, as in ``run.roughness``.

    Returns
    -------
    float
        0 for a value that is not finite.
    """
    return max(4 * EPS * abs(value), _ROUGH_RANGE * roughness) if math.isfinite(value) else 0.0

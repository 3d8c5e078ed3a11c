"""The rules that judge a population."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skde.engine._population import WORST, Population
from skde.engine._stop import Stop
from skde.engine.persistence._plain import stored
from skde.engine.space._box import Box
from skde.numerics import EPS, Floats

_SMALL_PLATEAU = 0.05  # of the box
_SLOW_PROGRESS = 0.25  # of the gap between the best and the median member


class Precision(NamedTuple):
    """How close together the members of a converged population are."""

    value: float  # as a share of the descent so far
    point: float  # as a share of each coordinate's magnitude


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
        A typical value at the start. The descent from it is the unit for differences in value.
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
        self, population: Population, box: Box, precision: Precision, patience: int
    ) -> Stop | None:
        """Return a verdict after a generation; stagnation is judged every `patience` of them."""
        self.observe(population)
        best, spread = best_and_spread(population)
        flat = spread <= _rounding(best)
        if not flat:
            self.spread = spread
        if self._is_within(population, box, precision, best, spread):
            return Stop.CONVERGED
        self.age += 1
        if self.age < patience or self._has_advanced(population, best):
            return None
        if flat:
            return Stop.PLATEAU
        return Stop.CONVERGED if spread <= 1e-20 * (self.level - best.imag) else Stop.STAGNATED

    def has_converged(self, population: Population, box: Box, precision: Precision) -> bool:
        """Tell whether the population is within `precision`, and change nothing."""
        return self._is_within(population, box, precision, *best_and_spread(population))

    def _is_within(
        self, population: Population, box: Box, precision: Precision, best: complex, spread: float
    ) -> bool:
        descent, rounding = self.level - best.imag, _rounding(best)
        if not descent > 100 * rounding:
            untried = self.age == 0 and self.best == WORST
            return untried and spread < math.inf and _is_one_point(population, box)
        if not spread <= max(precision.value * descent, rounding):
            return False
        points = box.snap(population.points)
        extent = points.max(axis=0) - points.min(axis=0)
        if spread <= rounding:  # flat: a minimum if reached gradually or small, else a plateau
            gradual = self.spread <= max(1e-6 * descent, 1e3 * rounding)
            return gradual or bool((extent <= _SMALL_PLATEAU * box.width).all())
        relative = extent / box.magnitude(points[0])
        if relative.max() <= precision.point:
            return True
        # A variable that the objective ignores never gathers, so the others must go much further.
        return bool(spread <= 1e-24 * descent and relative.min() <= 1e-9)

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


def _rounding(score: complex) -> float:
    return 4 * EPS * abs(score.imag) if math.isfinite(score.imag) else 0.0

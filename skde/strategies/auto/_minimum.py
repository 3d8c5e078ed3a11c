"""Where a search ended, and whether another has ended at the same place."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Population, stored
from skde.numerics import EPS
from skde.strategies.auto.descent._curvature import Curvature
from skde.strategies.auto.descent._descent import Descent, Refinement

# Of the way that a descent has come. After a steep start, distinct minima differ by little of it.
_NEAR_EXACT, _NEAR_ELSEWHERE, _NEAR_INEXACT = 1e-5, 1e-9, 1e-11
_SAME_VALUE = 1e-13  # of the way down from the first values
_SAME_PLACE, _NEARBY = 1e-3, 0.1  # of the box


@stored
@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a descent or an attempt ended. If `exact`, no digits are left to gain there."""

    found: Population
    exact: bool
    curvature: Curvature | None = None

    @property
    def score(self) -> complex:
        return complex(self.found.scores[0])

    def is_reached_by(self, descent: Descent | Refinement, box: Box) -> bool:
        """Tell whether a descent has come down to this value, relative to the way it came."""
        value, drop = descent.trail[-1], descent.trail[0] - descent.trail[-1]
        share = _NEAR_INEXACT
        if self.exact:
            nearby = (np.abs(descent.best.points - self.found.points) <= _NEARBY * box.width).all()
            share = _NEAR_EXACT if nearby else _NEAR_ELSEWHERE
        gap, allowed = abs(value - self.score.imag), share * drop + 8 * EPS * abs(value)
        return self.score.real == 0 and 0 < drop < math.inf and gap <= allowed


def same_minimum(box: Box, level: float, a: Population, b: Population) -> bool:
    """Tell whether two feasible points are at one place, or have one value."""
    if a.violations[0] or b.violations[0]:
        return False
    value = float(a.values[0])
    if abs(value - b.values[0]) <= np.fmax(_SAME_VALUE * (level - value), 16 * EPS * abs(value)):
        return True
    apart = np.abs(box.snap(a.points) - box.snap(b.points))
    return bool((apart <= np.where(box.integer, 0.0, _SAME_PLACE * box.width)).all())

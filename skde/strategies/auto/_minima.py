"""The distinct minima that have been found, and which attempts found them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Box, Population, Run, stored
from skde.engine.stopping import resolution
from skde.numerics import Floats

from ._logarithms import logarithms, wide_columns

_MOST_MINIMA = 100
_SAME_PLACE = 1e-3  # see `_distances`


@stored
@dataclass(eq=False)
class Minima:
    """In search coordinates, the best first.

    Attributes
    ----------
    finders : list of list of int
        For each minimum, the numbers of the attempts that ended there.
    level : float
        A good value among the first points. The fall from it is the unit for tiny differences.
    roughness : float
        The error of a value, as a descent has measured it at the best point.
    """

    found: Population
    level: float
    finders: list[list[int]] = field(default_factory=list)
    roughness: float = 0.0

    @classmethod
    def none_yet(cls, first: Population) -> Minima:
        values = np.unique(first.values[(first.violations == 0) & np.isfinite(first.values)])
        level = float(values[1 + len(values) // 10]) if len(values) > 1 else math.nan
        return cls(Population(first.points[:0], first.scores[:0]), level)

    def add(self, run: Run, point: Population, finder: int) -> None:
        """Note that an attempt has ended at a minimum."""
        if not point.scores[0] < complex(0, math.inf):
            return
        point, rows = Population(point.points, point.scores), self.at(run, point)
        if len(rows):
            self.finders[rows[0]] = sorted({*self.finders[rows[0]], finder})
            if point.scores[0] < self.found.scores[rows[0]]:
                self.found[rows[0]] = point
        else:
            self.found, self.finders = self.found.join(point), [*self.finders, [finder]]
        order = self.found.order()[:_MOST_MINIMA]
        self.found, self.finders = self.found[order], [self.finders[row] for row in order]
        run.minima = self.found

    def at(self, run: Run, point: Population, within: float = _SAME_PLACE) -> list[int]:
        """Return the rows of the minima at the same place as `point`."""
        if not len(self.found):
            return []
        return list(np.flatnonzero(_distances(run.box, point, self.found) <= within).tolist())

    def ties(
        self, run: Run, values: Floats | float, value: float, slack: float = 1.0
    ) -> np.ndarray:
        """Tell which `values` are the same as `value`, as far as a search can pin them down.

        With more `slack`, those of a search that is not quite over count too.
        """
        fall = self.level - value if self.level > value else 0.0
        digits = slack * min(max(1e-8 * abs(value), 1e-17 * fall), 1e-9 * fall)
        if run.terms.residuals:  # a sum of squares has a true zero
            digits = max(digits, 1e-6 * value)
        # What passes for roughness may be the landscape itself, so it excuses only so much.
        errors = min(4 * resolution(value, max(self.roughness, run.roughness)), 1e-3 * fall)
        return np.asarray(np.abs(values - value) <= digits + errors + 4 * resolution(value, 0.0))

    def is_best(self, run: Run, point: Population) -> bool:
        """Tell whether `point` is as good as any that has been evaluated."""
        if point.violations[0] > 0 or run.best.violations[0] > 0:
            return bool(point.scores[0] <= run.best.scores[0])
        return bool(self.ties(run, point.values[0], float(run.best.values[0])))

    def count_worse(self, run: Run) -> int:
        """Return how many of the minima are not as good as the best one."""
        values = self.found.values
        return int(np.count_nonzero(~self.ties(run, values, values[0]))) if len(values) else 0

    def best_finders(self, run: Run) -> tuple[set[int], int]:
        """Return the attempts that ended at the best point or its equals, and the other minima."""
        rows = {*self.at(run, run.best)}
        if run.best.violations[0] == 0:
            rows.update(np.flatnonzero(self.ties(run, self.found.values, run.best.values[0])))
        return {finder for row in rows for finder in self.finders[row]}, len(self.found) - len(rows)


def _distances(box: Box, point: Population, others: Population) -> Floats:
    """Return the largest difference in any coordinate, as a share of its range; inf for integers.

    A variable that is far smaller than its range counts by its own size.
    """
    view = logarithms(box, wide_columns(box))
    box, here, there = view.box, view.enter(point).points, view.enter(others).points
    lengths = np.minimum(100 * box.magnitude(here[0]), box.width)
    apart = np.abs(here - there) / lengths
    if box.integer.any():
        same = view.outer.snap(point.points) == view.outer.snap(others.points)
        apart = np.where(box.integer, np.where(same, 0.0, np.inf), apart)
    return np.asarray(apart.max(axis=1))

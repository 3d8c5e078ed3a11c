"""Where the attempts have ended, and whether that confirms the best point.

An attempt that ends at a true minimum, from a start of its own, is a *hit* on that minimum's
value. The best value is confirmed when it has enough hits, and the more other minima have shown,
the more it needs (compare Boender and Rinnooy Kan, Bayesian stopping rules for multistart global
optimization methods, 1987). A stall at a kink is no hit, and hits on a plateau confirm nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Population, Run, Stop, stored
from skde.engine.stopping import resolution
from skde.numerics import Floats, Indices, Mask
from skde.strategies._scales import scales

from ._tune import T

USABLE = complex(0, math.inf)  # the scores below it are feasible and finite
# What one hit counts for.
DESCENT_HIT, POPULATION_HIT, SCAN_HIT = 1, T("pophit", 2), 8
_LEAST_HITS = 3
_FRUITLESS_POPULATIONS = T("fruitless", 4)  # in a row, after which the run gives up
_SAME_PLACE = 1e-3  # of each variable's scale
_MOST_MINIMA = 100


@stored
@dataclass(eq=False)
class Evidence:
    """What the attempts have found out together.

    Attributes
    ----------
    minima : Population
        The distinct minima, best first, with their "hits" and their "idle" variables as outputs.
    level : float
        A good value among the first points. The decrease from it is the unit of tiny differences.
    noise : float
        The error of a value, as a descent has estimated it at the best point.
    effective : ndarray of bool
        The variables that have been seen to have an effect somewhere.
    misses : int
        The attempts that were given up, since they were bound for a worse minimum.
    fruitless : int
        The populations that have ended since the best value last fell.
    """

    minima: Population
    level: float
    effective: Mask
    noise: float = 0.0
    record: complex = complex(math.inf, math.inf)
    misses: int = 0
    fruitless: int = 0
    ending: str = Stop.UNCONFIRMED.name

    @classmethod
    def none_yet(cls, first: Population) -> Evidence:
        values = np.unique(first.values[first.scores < USABLE])
        level = float(values[1 + len(values) // 10]) if len(values) > 1 else math.nan
        points = first.points[:0]
        minima = Population(points, first.scores[:0], {"hits": points[:, :1], "idle": points})
        return cls(minima, level, np.zeros(points.shape[1], bool))

    def add(self, run: Run, point: Population, hits: int, idle: Mask | None = None) -> None:
        """Note a minimum, at which the `idle` variables have no effect."""
        if not point.scores[0] < USABLE:
            return
        idle = np.zeros(run.box.dimension, bool) if idle is None else idle
        outputs = {"hits": np.full((1, 1), float(hits)), "idle": idle[None].astype(float)}
        minima, found = self.minima, Population(point.points, point.scores, outputs)
        if len(rows := self.near(run, point)):
            minima.outputs["hits"][rows[0]] += hits
            if point.scores[0] < minima.scores[rows[0]]:
                minima.points[rows[0]], minima.scores[rows[0]] = point.points[0], point.scores[0]
        else:
            minima = minima.join(found)
        self.minima = minima = minima[minima.order()[:_MOST_MINIMA]]
        run.minima = Population(minima.points, minima.scores)[~self._on_plateau()]

    def near(self, run: Run, point: Population, within: float = _SAME_PLACE) -> Indices:
        """Return the rows of the minima at the same place as `point`."""
        box = run.box
        apart = np.abs(box.difference(box.snap(self.minima.points), box.snap(point.points)))
        close = apart <= within * scales(run).lengths(point.points) * ~box.integer
        return np.flatnonzero((close | (self.minima.outputs["idle"] > 0)).all(axis=1))

    def tolerance(self, run: Run, value: float, slack: float = 1.0) -> float:
        """Return the difference from `value` that a search cannot be expected to resolve."""
        decrease = self.level - value if self.level > value else 0.0
        digits = slack * min(max(1e-8 * abs(value), 1e-17 * decrease), 1e-9 * decrease)
        if run.terms.residuals:  # a sum of squares has a true zero
            digits = max(digits, 1e-6 * value)
        # What passes for noise may be the landscape itself, so it excuses only so much.
        errors = min(4 * resolution(value, max(self.noise, run.roughness)), 1e-3 * decrease)
        return digits + errors + 4 * resolution(value, 0.0)

    def beats(self, run: Run, score: complex, other: complex) -> bool:
        """Tell whether one score is better than another by more than that."""
        if score.real != other.real or other.imag == math.inf:
            return (score.real, score.imag) < (other.real, other.imag)
        return score.imag < other.imag - self.tolerance(run, score.imag)

    def verdict(self, run: Run) -> Stop | None:
        """Return a reason to stop, if there is one, and put the evidence for it into words."""
        best, minima = run.best, self.minima
        if self.beats(run, complex(best.scores[0]), self.record):
            self.record, self.fruitless = complex(best.scores[0]), 0
        value = float(best.values[0])
        equal = minima.values <= value + self.tolerance(run, value)
        equal[self.near(run, best)] = True
        hits = float(minima.outputs["hits"][equal].sum())
        idle = (minima.outputs['idle'] > 0).any(axis=1)
        others = int((~equal & ~idle).sum()) + self.misses
        plateau = self._on_plateau()[equal].any() and self._on_plateau()[equal].all()
        run.evidence = self._describe(run, equal, others)
        needed = _LEAST_HITS + min(T("hc", 1) * math.log2(1 + others), T("hmax", 3))
        ends = (minima.points <= run.box.lower) | (minima.points >= run.box.upper)
        doubtful = idle | (run.terms.residuals & ends.any(axis=1))
        caution = T("caution", 4) if doubtful[equal].all() and self.fruitless < _FRUITLESS_POPULATIONS else 1
        if run.terms.residuals:
            needed = T("fn", 3) + min(T("fhc", .5) * math.log2(1 + others), T("fmax", 2))
        if self.fruitless >= _FRUITLESS_POPULATIONS and run.terms.residuals:
            needed = 2
        if hits >= caution * needed and not plateau and (self.fruitless * (5 + 2 * run.box.dimension) >= T("wait", 3) or not run.terms.residuals):
            return Stop.CONVERGED
        if self.fruitless >= _FRUITLESS_POPULATIONS:
            return Stop.PLATEAU if plateau else Stop[self.ending]
        return None

    def _on_plateau(self) -> Mask:
        """Tell at which minima a variable is idle that has an effect elsewhere."""
        return np.asarray(((self.minima.outputs["idle"] > 0) & self.effective).any(axis=1))

    def _describe(self, run: Run, equal: Mask, others: int) -> str:
        return ""

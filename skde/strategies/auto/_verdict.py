"""The verdict of `auto`: when to stop, and whether that is a success.

An attempt that reaches the best value is a *hit*. The more other minima have shown, the more hits
it takes to rule out a better one (compare Boender and Rinnooy Kan, Bayesian stopping rules for
multistart global optimization methods, 1987). A run ends in one of three ways:

- Early, when the hits alone *confirm* the best value. Each weighs more the less its start owed to
  the best point.
- After a wait without a gain, or at a limit of the caller's. The time for which the best value has
  stood is then evidence too, so fewer hits *suffice*.
- After a far longer wait, without success.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Literal

import numpy as np

from skde.engine import Population, Run, Stop, stored
from skde.engine._checks import first_few
from skde.engine._population import USABLE, WORST
from skde.engine.stopping import resolution
from skde.numerics import Floats, Indices, Mask
from skde.strategies._scales import scales

# Where an attempt began: at the best point, at a changed copy of it, at a fresh point, at a fresh
# population, at a fresh point to anneal, or along every axis of variables that act independently.
Origin = Literal["best", "hop", "fresh", "population", "annealing", "scan"]
_WEIGHTS: dict[Origin, float] = {
    "best": 0,
    "hop": 0.25,
    "fresh": 1,
    "population": 2,
    "annealing": 1.5,
    "scan": 8,
}
_HOP_IN_A_FIT = 0.5  # it redraws a whole part of the model, such as one peak
_MOST_HOPS = 4  # that count elsewhere, since they all show only the best point's own region

# The weight that confirms a minimum grows by one for each doubling of the other minima.
_LEAST_WEIGHT, _MOST_EXTRA_WEIGHT, _EXTRA_IN_A_FIT = 3, 3, 2 / 3
_EXTRA_ON_A_LATTICE = 2  # rounding to integers makes false minima, on which populations agree
_CAUTION = 8  # the factor on that weight for a doubtful minimum
# A few descents are too cheap to rule out a narrow well, so no success comes before this.
_LEAST_POINTS, _LEAST_ITERATIONS, _MOST_MORE_POINTS = 200, 5, 1000
_FEW_PARAMETERS = 4  # of a fit; with more, it takes many hops to redraw just the wrong ones

# The hits that suffice. A doubling of the run since the last gain counts as this share of a hit,
# and a doubling of the other minima as much against it.
_SUFFICIENT, _SUFFICIENT_AT_A_LIMIT, _DOUBLING = 1.5, 0.75, 0.5
_MOST_DOUBLINGS = 3
_SHARED = 0.5  # of a population's hit
# Annealing ends at one of countless minima, and a better one is slow to show. So time alone proves
# nothing, and it takes so many independent hits. Orders have the most minima.
_HITS_IF_ANNEALED, _HITS_ON_ORDERS = 2, 3
_SETTLED = 0.5  # the doublings after which a point that is no proven minimum counts as one
_WAIT_PER_VARIABLE, _LONGEST_WAIT = 8, 1000  # in iterations; the second is over the variables
_LEAST_WAIT = 600  # points
_PATIENCE = 2.0  # the wait is also this multiple of the points that the last gain took
_WAIT_PER_DOUBLING = 0.6  # of the other minima, as a share of the least wait
_LAST_WAIT = 4.0  # before giving up, as a multiple of the least wait

# Values are equal if they differ by less than a share of the value, and one of its decrease.
_SHARE_OF_VALUE, _SHARE_OF_DECREASE, _SHARE_IN_A_FIT = 1e-5, 1e-6, 1e-6
_NEAR_ZERO = 1e-14  # of the decrease, for a minimum of 0
_SHARE_OF_TOLERANCE = 0.1  # SciPy's best member is well within the spread that `tol` allows
_MOST_ERROR = 1e-3  # of the decrease, since apparent noise may be small real minima
_RESOLUTIONS = 4  # by which two values of one minimum may differ
FINE, ROUGH = 1e-3, 1e2  # factors on a tolerance: for digits worth refining, and for a real gain

_SAME_PLACE = 1e-3  # of each variable's scale
_MOST_KEPT = 100  # of the minima, and of the results
_LEVEL = 0.1  # the quantile of the first values from which the decrease is measured
_LEARNING_RATE = 0.3  # of `smooth` and `flat`


@stored
@dataclass(eq=False, kw_only=True)
class Standing:
    """How far an attempt has come."""

    origin: Origin = "best"
    reached: complex = WORST  # its best score
    gained: bool = False  # it has set a record
    search: int = 0  # the position of its search in the scheduler

    @property
    def is_independent(self) -> bool:
        return self.origin not in ("best", "hop")


def rank(result: Standing) -> tuple[float, float]:
    """Return the key that sorts results from best to worst."""
    return result.reached.real, result.reached.imag


@stored
@dataclass(eq=False)
class Evidence:
    """What the attempts have found out together."""

    # The distinct minima, best first. Their outputs say which variables are "idle" (have no
    # effect) there, and whether the minimum is "doubtful".
    minima: Population
    level: float  # a good value among the first points
    median: float  # of the first values
    effective: Mask  # the variables that have been seen to have an effect somewhere
    # Running shares of the descents that met a smooth landscape, and one that is flat in steps.
    # The rest met kinks.
    smooth: float = 0.5
    flat: float = 0.0
    noise: float = 0.0  # the error of a value, as a descent has estimated it at the best point
    results: list[Standing] = field(default_factory=list)  # of finished attempts, the best first
    attempts: int = 0  # that have finished, but for those from the best point
    abandoned: int = 0  # independent attempts that were heading for a worse minimum
    record: complex = WORST  # the best score after the last real gain
    record_at: int = 0  # the count of points then
    attempts_since_record: int = 0

    @classmethod
    def none_yet(cls, first: Population) -> Evidence:
        values = first.values[first.scores < USABLE]
        distinct, level, median = np.unique(values), math.nan, math.nan
        if len(distinct) > 1:
            level, median = distinct[1 + int(_LEVEL * len(distinct))], float(np.median(values))
        points = first.points[:0]
        minima = Population(points, first.scores[:0], {"doubtful": points[:, :1], "idle": points})
        return cls(minima, float(level), median, np.zeros(points.shape[1], bool))

    # When values and places are the same

    def precision(self, run: Run, value: float) -> float:
        """Return the difference from `value` that the caller's ``tol`` and ``atol`` pass over.

        SciPy's ``tol`` is a share of the value. A large constant part must not loosen it.
        """
        tol, atol = run.terms.tolerances or (0.0, 0.0)
        if min(tol, atol) < 0 or not math.isfinite(value):
            return 0.0
        return _SHARE_OF_TOLERANCE * (atol + tol * min(abs(value), self._decrease(value)))

    def tolerance(self, run: Run, value: float, slack: float = 1.0) -> float:
        """Return the difference from `value` within which values count as equal."""
        decrease = self._decrease(value)
        digits = max(_SHARE_OF_VALUE * abs(value), _NEAR_ZERO * decrease)
        digits = slack * min(digits, _SHARE_OF_DECREASE * decrease)
        if run.terms.residuals:  # a sum of squares has a true zero
            digits = max(digits, _SHARE_IN_A_FIT * value)
        digits = max(digits, min(slack, 1.0) * self.precision(run, value))
        errors = _RESOLUTIONS * resolution(value, max(self.noise, run.roughness))
        return digits + min(errors, _MOST_ERROR * decrease) + _RESOLUTIONS * resolution(value, 0.0)

    def beats(self, run: Run, score: complex, other: complex, slack: float = 1.0) -> bool:
        """Tell whether one score is better than another by more than the tolerance."""
        if score.real != other.real or other.imag == math.inf:
            return bool((score.real, score.imag) < (other.real, other.imag))
        return bool(score.imag < other.imag - self.tolerance(run, score.imag, slack))

    def near(self, run: Run, point: Population, within: float = _SAME_PLACE) -> Indices:
        """Return the rows of the minima at the same place as `point`."""
        box = run.box
        apart = np.abs(box.difference(box.snap(self.minima.points), box.snap(point.points)))
        close = apart <= within * scales(run).lengths(point.points) * ~box.integer
        return np.flatnonzero((close | self.idle).all(axis=1))

    def _decrease(self, value: float) -> float:
        if math.isnan(self.level) and math.isfinite(value):  # too few first points were feasible
            return abs(value)
        return self.level - value if self.level > value else 0.0

    # What the attempts report

    @property
    def idle(self) -> Mask:
        """For each minimum, the variables that have no effect there."""
        return self.minima.outputs["idle"] > 0

    @property
    def is_unimodal(self) -> bool:
        """Whether no attempt has been seen to head for a second minimum."""
        return len(self.minima) <= 1 and not self.abandoned

    @property
    def is_smooth(self) -> bool:
        """Whether most of the latest descents met no kink or step."""
        return self.smooth > 1 - self.smooth

    def note_best(self, run: Run) -> bool:
        """Follow the run's best score; return whether it has set a new record."""
        best = complex(run.best.scores[0])
        if gained := self.beats(run, best, self.record, ROUGH):
            self.record, self.record_at, self.attempts_since_record = best, run.npoints, 0
        return gained

    def note_end(self, result: Standing) -> None:
        """Note an attempt that has finished."""
        self.attempts_since_record += 1
        if result.origin != "best":
            self.attempts += 1
            kept = Standing(**{each.name: getattr(result, each.name) for each in fields(Standing)})
            self.results = sorted([*self.results, kept], key=rank)[:_MOST_KEPT]

    def note_landscape(self, smooth: bool, flat: bool) -> None:
        """Note what a descent has met."""
        self.smooth += _LEARNING_RATE * (smooth - self.smooth)
        self.flat += _LEARNING_RATE * (flat - self.flat)
        if flat and not self.attempts:
            self.flat = 1 - self.smooth

    def note_minimum(
        self, run: Run, point: Population, idle: Mask | bool = False, singular: bool = False
    ) -> None:
        """Note a true minimum, which may be a new one."""
        if not point.scores[0] < USABLE:
            return
        outputs: dict[str, Floats] = {
            "doubtful": np.full((1, 1), float(singular or np.any(idle))),
            "idle": np.full(point.points.shape, idle, float),
        }
        minima, found = self.minima, Population(point.points, point.scores, outputs)
        row = next(iter(self.near(run, point)), None)
        if row is None:
            minima = minima.join(found)
        elif self._has_left_plateau(run, found, row):
            minima[row] = found
        elif found.scores[0] < minima.scores[row]:
            minima.points[row], minima.scores[row] = found.points[0], found.scores[0]
        self.minima = minima = minima[minima.order()[:_MOST_KEPT]]
        run.minima = Population(minima.points, minima.scores)[~self._on_plateau()]

    def _has_left_plateau(self, run: Run, found: Population, row: int) -> bool:
        """Tell whether `found` beats a minimum with idle variables, and has none itself."""
        freed = self.idle[row].any() and not found.outputs["idle"].any()
        return bool(freed and self.beats(run, found.scores[0], self.minima.scores[row], FINE))

    def _on_plateau(self) -> Mask:
        """Tell at which minima a variable is idle that has an effect elsewhere."""
        return np.asarray((self.idle & self.effective).any(axis=1))

    # The verdict

    def verdict(self, run: Run, under_way: Sequence[Standing]) -> Stop | None:
        """Return a reason to stop after an attempt, if there is one."""
        best = self._best_minima(run)
        hits = self._hits(run, best, under_way)
        run.evidence = self._describe(run, best, hits)
        leads = any(each.reached == run.best.scores[0] for each in under_way)
        refining = leads and not self._is_refined(run)
        if not refining and self._confirms(run, best, hits):
            return Stop.CONVERGED
        dimension, waited = run.box.dimension, run.npoints - self.record_at
        iterations = min(_WAIT_PER_VARIABLE * dimension, _LONGEST_WAIT / dimension)
        wait = max(iterations * run.terms.iteration_points, _LEAST_WAIT)
        # Among many smooth minima, the best may have a basin that few descents find.
        longer = 1 + _WAIT_PER_DOUBLING * self.smooth * math.log2(1 + self._count_others(best))
        if waited < max(min(longer, _LAST_WAIT) * wait, _PATIENCE * self.record_at):
            return None
        last = waited >= _LAST_WAIT * wait
        if (last or not refining) and self.suffices(run, under_way, at_limit=False):
            return Stop.CONVERGED
        if not last:
            return None
        if self._is_plateau(run, best):
            return Stop.PLATEAU
        return Stop.UNCONFIRMED if best.any() else Stop.STAGNATED

    def suffices(self, run: Run, under_way: Sequence[Standing], at_limit: bool) -> bool:
        """Tell whether a run that ends now is a success.

        A caller who sets a limit accepts fewer hits.
        """
        best = self._best_minima(run)
        rough = at_limit and not self.is_smooth  # at a kink the last digits come slowly
        hits = self._hits(run, best, under_way, ROUGH if rough else 1.0)
        run.evidence = self._describe(run, best, hits)
        if not hits or self._is_young(run) or self._is_plateau(run, best):
            return False
        least = _HITS_IF_ANNEALED if "annealing" in hits else 0
        if len(hits) - hits.count("hop") < (_HITS_ON_ORDERS if run.box.permutations else least):
            return False
        doublings = math.log2(run.npoints / max(self.record_at, run.terms.iteration_points))
        if doublings < _SETTLED and not best.any():
            return False
        doublings = min(doublings, _MOST_DOUBLINGS)
        against = math.log2(1 + self._count_others(best))
        # Among smooth minima, populations follow the same trend, and may share its error.
        count = len(hits) - _SHARED * self.smooth * hits.count("population")
        needed = _SUFFICIENT_AT_A_LIMIT if at_limit else _SUFFICIENT
        return "scan" in hits or count + _DOUBLING * (doublings - against) >= needed

    def _confirms(self, run: Run, best: Mask, hits: list[Origin]) -> bool:
        weights, others = _WEIGHTS, self._count_others(best)
        extra = min(math.log2(1 + others), _MOST_EXTRA_WEIGHT)
        if run.terms.residuals:
            weights, extra = _WEIGHTS | {"hop": _HOP_IN_A_FIT}, extra * _EXTRA_IN_A_FIT
            many = max(run.box.dimension - _FEW_PARAMETERS, 0) if others or not best.all() else 0
            if self.attempts_since_record <= _LEAST_WEIGHT * (1 + many**2):
                return False
        doubtful = best.any() and self.minima.outputs["doubtful"][best].all()
        needed = (_LEAST_WEIGHT + extra) * (_CAUTION if doubtful else 1)
        needed += _EXTRA_ON_A_LATTICE * run.box.integer.any()
        enough = sum(weights[origin] for origin in hits) >= needed
        return bool(enough and not (self._is_young(run) or self._is_plateau(run, best)))

    def _hits(
        self, run: Run, best: Mask, under_way: Sequence[Standing], slack: float = 1.0
    ) -> list[Origin]:
        """Return the origins of the attempts that have reached the best value."""
        value = float(run.best.values[0])
        most = self.minima.values[best].max(initial=value + self.tolerance(run, value, slack))
        # A hop begins near the best point, so only its end tells anything.
        results = [*self.results, *(each for each in under_way if each.is_independent)]
        usable = (each for each in results if each.reached.real == 0)
        hits = [each.origin for each in usable if each.reached.imag <= most < math.inf]
        while hits.count("hop") > _MOST_HOPS and not run.terms.residuals:
            hits.remove("hop")
        return hits

    def _best_minima(self, run: Run) -> Mask:
        """Tell which of the minima have the best value."""
        value = float(run.best.values[0])
        best = self.minima.values <= value + self.tolerance(run, value)
        best[self.near(run, run.best)] = True
        return best

    def _count_others(self, best: Mask) -> int:
        return int((~best & ~self.idle.any(axis=1)).sum()) + self.abandoned

    def _is_young(self, run: Run) -> bool:
        """Tell whether it is too soon for a success. A fit counts its attempts instead."""
        if run.terms.residuals:
            return self.attempts < _LEAST_WEIGHT
        more = min(_LEAST_ITERATIONS * run.terms.iteration_points, _MOST_MORE_POINTS)
        return run.npoints < _LEAST_POINTS + (0 if run.selection.has_gradient else more)

    def _is_refined(self, run: Run) -> bool:
        """Tell whether an attempt has converged to the last digits of the best value."""
        scores = self.minima.scores
        return bool(len(scores)) and not self.beats(run, run.best.scores[0], scores[0], FINE)

    def _is_plateau(self, run: Run, best: Mask) -> bool:
        """Tell whether agreement proves nothing, since a wide region has the best value."""
        common = run.best.values[0] >= self.median
        return bool(common or (best.any() and self._on_plateau()[best].all()))

    def _describe(self, run: Run, best: Mask, hits: list[Origin]) -> str:
        if not hits:
            return ""
        words = f"{len(hits)} of {max(self.attempts, len(hits))} searches ended at the best value."
        if "scan" in hits:
            words = "The variables act independently, and a scan of each found no lower value."
        idle = np.flatnonzero(self.idle[best].all(axis=0) & best.any())
        if len(idle):
            words += f" No effect here: {first_few([run.box.labels[column] for column in idle])}."
        return words

"""The selection for several objectives: Pareto ranks, and the front found so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import moocore
import numpy as np
from scipy.optimize import OptimizeResult

from skde.engine._arguments import FRONT_SIZE
from skde.engine._plain import stored
from skde.engine._population import USABLE, Population, make_scores
from skde.engine._run import Run, Selection
from skde.engine.space._box import Box
from skde.engine.stopping import Stop
from skde.numerics import EPS, Floats, Mask, Scores
from skde.numerics.fronts import MOST_EXACT, layered_ranks, scaled, thin, volume_gain

from ._noise import NoiseCheck

MOST_OBJECTIVES = 20
_TOL = 1e-3  # the relative gain in hypervolume below which a front has stopped improving
_KEPT = 1500  # points of the front
_KEPT_OF_MANY = 100  # with many objectives few points are dominated, so thinning does the choosing
_MOST_ARRIVALS = 256
_TOP = 0.5  # the best value that `layered_ranks` gives


@stored
@dataclass(eq=False)
class ParetoSelection(NoiseCheck):
    """Compares points by the "objectives" among their outputs.

    A point's value is its layer in non-dominated sorting, plus a fraction that is smaller the more
    it adds to that layer. It means something only within the set that was ranked. A point has
    failed unless all its objectives are finite. ``run.best`` is the front's best compromise.
    Noise is reported, but not averaged.

    Attributes
    ----------
    size : int
        The most points in a result.
    front : Population or None
        Feasible points that no other dominates, as of a recent batch. It may hold more than
        `size`, but is thinned to a bounded number.
    """

    size: int = FRONT_SIZE
    front: Population | None = None
    arrivals: list[Population] = field(default_factory=list)
    earlier: Population | None = None  # the front, or else the best point, when last judged
    judged_at: int = 0
    settled: bool = False

    @property
    def several(self) -> bool:
        return True

    def resumed(self, stored: Selection) -> Selection:
        assert isinstance(stored, ParetoSelection)
        return replace(stored, size=self.size, declared=self.declared)

    def note(self, run: Run, evaluated: Population) -> bool:
        usable, best = _usable(evaluated), run.best
        evaluated.scores.imag = np.where(usable, _TOP, np.inf)
        if "objectives" in evaluated.outputs and usable.any():
            _check_count(evaluated.outputs["objectives"].shape[1])
        super().note(run, evaluated)
        entrants = evaluated[usable & (evaluated.violations == 0)]
        if len(entrants):
            self.varied = self.varied or bool((_values(entrants) != _values(run.best)).any())
            self.arrivals.append(entrants)
            if len(self.arrivals) > _MOST_ARRIVALS:
                self.arrivals = [_non_dominated(self.arrivals)]
        return run.best is not best

    def score(self, run: Run, evaluated: Population) -> Scores:
        usable = _usable(evaluated)
        values, ranked = np.where(usable, _TOP, np.inf), usable & (evaluated.violations == 0)
        if ranked.any():
            values[ranked] = layered_ranks(_values(evaluated)[ranked])
        return make_scores(values, evaluated.violations)

    def rank(self, run: Run, evaluated: Population) -> None:
        count = len(run.population)
        scores = self.score(run, run.population.join(evaluated))
        run.population.scores[:], evaluated.scores[:] = scores[:count], scores[count:]
        # Here and not in `note`, so that the pieces in which a batch is told make no difference.
        if 64 * sum(map(len, self.arrivals)) > len(self.front or ()):
            self._merge(run)

    def judge(self, run: Run, verdict: Stop | None) -> Stop | None:
        """Ignore the strategy, whose values are only ranks, and see if the front still improves."""
        wait = max(500, 100 * run.box.dimension, 20 * run.size, self.judged_at // 2)
        tried = run.npoints + run.nrepeats
        if run.terms.spend_budget or tried < self.judged_at + wait:
            return None
        front, earlier = self._current(), self.earlier
        # Thinned, so that its hypervolume does not vary with its size.
        front = front and self._thinned(front, 1.0)
        self.earlier, self.judged_at = front or run.best.copy(), tried
        if earlier is None:
            return None
        if front is None:
            nearer = run.best.violations[0] < (1 - _TOL) * earlier.violations[0]
            return None if nearer or run.terms.patient else Stop.STAGNATED
        tol = _TOL if run.terms.tolerances is None else run.terms.tolerances[0]
        self.settled = bool(earlier.scores[0] < USABLE) and (
            volume_gain(_values(earlier), _values(front)) <= tol
            or _is_one_point(run.box, front.join(earlier))
        )
        return Stop.CONVERGED if self.settled else None

    def describe(self, run: Run, result: OptimizeResult) -> None:
        front = self._current()
        if front is None:
            front = run.best[:0]
        elif _is_one_point(run.box, front):
            front = _compromise(front)
        else:
            front = front[thin(_values(front), self.size)]
            front = front[np.lexsort(_values(front).T[::-1])]
        members = run.population[run.population.order()] or run.best.copy()
        result.x, result.fun = run.box.decode(front.points), _values(front).copy()
        result.population = run.box.decode(members.points)
        result.population_energies = _values(members)
        del result["minima"], result.history["fun"]
        if self.found:
            result.success = False
            if result.message.endswith((".", "early")):
                result.message = (
                    f"{result.message.rstrip('.')}. Noise was found, so the front holds lucky "
                    "draws and fun flatters it. Average several runs inside the objective."
                )

    def _current(self) -> Population | None:
        """Return the front with all that has arrived, and change nothing."""
        if not self.arrivals:
            return self.front
        return _non_dominated([self.front, *self.arrivals] if self.front else self.arrivals)

    def _merge(self, run: Run) -> None:
        front = self._current()
        assert front is not None
        self.front, self.arrivals = self._thinned(front, 1.5), []
        run.best = _compromise(self.front)

    def _thinned(self, front: Population, slack: float) -> Population:
        values = _values(front)
        kept = max(self.size, _KEPT if values.shape[1] <= MOST_EXACT else _KEPT_OF_MANY)
        return front[thin(values, kept)] if len(front) > slack * kept else front


def _check_count(count: int) -> None:
    if not 2 <= count <= MOST_OBJECTIVES:
        advice = "; for one, call differential_evolution" if count == 1 else ""
        raise ValueError(f"a front needs 2 to {MOST_OBJECTIVES} objectives, got {count}{advice}")


def _values(evaluated: Population) -> Floats:
    """Return the objectives. Until a point has given some, it is not known how many there are."""
    values = evaluated.outputs.get("objectives")
    return np.empty((len(evaluated), 0)) if values is None else values


def _usable(evaluated: Population) -> Mask:
    values = _values(evaluated)
    return np.asarray(np.isfinite(values).all(axis=1)) & bool(values.shape[1])


def _non_dominated(parts: list[Population]) -> Population:
    """Of points with equal objectives, the first stays."""
    joined = parts[0].join(*parts[1:])
    return joined[np.flatnonzero(moocore.is_nondominated(_values(joined)))]


def _compromise(front: Population) -> Population:
    """Return the point nearest to the best value of every objective."""
    unit = scaled(_values(front))
    return front[np.einsum("ij,ij->i", unit, unit).argmin()]


@np.errstate(over="ignore")
def _is_one_point(box: Box, front: Population) -> bool:
    """Tell whether only rounding sets the points apart, as when the objectives do not conflict."""
    values, points = _values(front), box.snap(front.points)
    reach = np.where(box.integer, 0.0, 1e-8 * box.magnitude(points[0]))
    same_values = np.ptp(values, axis=0) <= 16 * EPS * np.abs(values[0])
    return bool(same_values.all() or (np.ptp(points, axis=0) <= reach).all())

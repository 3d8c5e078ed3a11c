"""The problem as a local optimizer sees it: values and gradients, from allowed points only."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Population
from skde.engine._scoring import Evaluation
from skde.numerics import EPS, Floats
from skde.numerics.projection import least_change
from skde.solver.constraints._old import inward_steps, jacobians, repair
from skde.solver.evaluation._evaluator import Evaluator

_STEP = EPS ** (1 / 3)
_STEPS_PER_BAND = 8  # `_lean` keeps three from each side
_BATCH_COORDINATES = 2_000_000


class Finished(BaseException):
    """Ends a local search from inside SciPy's optimizer, past the user's ``except Exception``."""


@dataclass
class Tally:
    """The best point and the counts of a step under way."""

    best: Population
    npoints: int = 0
    nfailed: int = 0

    def add(self, evaluation: Evaluation) -> None:
        self.npoints += len(evaluation.evaluated)
        self.nfailed += evaluation.failed
        self.keep_best(evaluation.evaluated)

    def keep_best(self, evaluated: Population) -> None:
        row = evaluated.best_row()
        if not len(self.best) or evaluated.scores[row] < self.best.scores[0]:
            self.best = evaluated[row]


@dataclass
class Anchor:
    """A feasible point with its value; the derivatives are by the continuous coordinates."""

    point: Floats
    value: float
    components: Floats
    gradient: Floats | None = None
    curvature: Floats | None = None


class Landscape:
    """Evaluates for a local search within a budget of points, and tallies what it finds.

    The objective is never called outside the box or where an inequality is broken. Such a point is
    moved to a feasible anchor, and the value is extrapolated from there.
    """

    def __init__(self, evaluator: Evaluator, tally: Tally, budget: float, target: float) -> None:
        self.evaluator, self.box, self.tally = evaluator, evaluator.box, tally
        self.columns = np.flatnonzero(~self.box.integer)
        self._budget, self.target = budget, target
        self._components: tuple[bytes, Floats] = (b"", np.empty(0))
        self._jacobian: tuple[bytes, Floats] = (b"", np.empty(0))

    def evaluate(self, points: Floats, components: Floats | None = None) -> Floats:
        """Return the values, with inf where an inequality is broken."""
        evaluator = self.evaluator
        self.reserve(len(points))
        assessment = evaluator.evaluate(points, True, components)
        self.tally.add(assessment)
        if self.tally.best.scores[0] <= complex(0, self.target):
            raise Finished
        return assessment.evaluated.values

    @property
    def finished(self) -> bool:
        """Whether the budget is spent or the target reached."""
        reached = (self.tally.best.scores <= complex(0, self.target)).any()
        return bool(reached) or self.tally.npoints >= self._budget

    def reserve(self, count: int) -> None:
        if self.tally.npoints + count > self._budget:
            raise Finished

    def components(self, point: Floats) -> Floats:
        if self.evaluator.constraints and self._components[0] != point.tobytes():
            self._components = point.tobytes(), self.evaluator.components(point[None])[0]
        return self._components[1]

    def jacobian(self, point: Floats, components: Floats) -> Floats:
        if self._jacobian[0] != point.tobytes():
            slopes = jacobians(self.evaluator, point[None], components[None])[0]
            self._jacobian = point.tobytes(), slopes
        return self._jacobian[1]

    def anchor(self, point: Floats) -> Anchor | None:
        """Evaluate the nearest feasible point; None if there is none with a finite value."""
        points, components = point[None], self.components(point)[None]
        constraints = self.evaluator.constraints
        if constraints:
            points, components = repair(self.evaluator, points, components)
        value = float(self.evaluate(points, components)[0])
        return Anchor(points[0], value, components[0]) if np.isfinite(value) else None

    def gradient(self, anchor: Anchor) -> Floats:
        """Return the gradient by one-sided differences of second order, in batches."""
        if anchor.gradient is not None:
            return anchor.gradient
        steps = self._probe_steps(anchor)
        lean = self._lean(anchor, steps)
        count = len(steps) + bool(lean.any())  # the extra direction is `lean` alone
        self.reserve(2 * count)
        chunk = max(1, _BATCH_COORDINATES // self.box.dimension // 2)
        rises = np.hstack(
            [
                self._rises(anchor, lean + np.eye(min(chunk, count - i), len(steps), i) * steps)
                for i in range(0, count, chunk)
            ]
        )
        with np.errstate(all="ignore"):
            near, far = rises[:, :-1] - rises[:, -1:] if lean.any() else rises
            slopes = np.where(np.isfinite(far), 2 * near - far / 2, near) / steps
            anchor.gradient = np.where(np.isfinite(slopes), slopes, 0.0)
            resolved = np.isfinite(far) & (far - 2 * near > 100 * EPS * abs(anchor.value))
            anchor.curvature = np.where(resolved, (far - 2 * near) / steps / steps, np.nan)
        return anchor.gradient

    def _probe_steps(self, anchor: Anchor) -> Floats:
        """Return a step for each coordinate, short enough to fit between two-sided limits."""
        limits, point = self.evaluator.constraints.limits, anchor.point[self.columns]
        steps = inward_steps(self.box, anchor.point, _STEP)[self.columns]
        gaps = limits.upper - limits.lower
        bands = (gaps > 0) & (gaps < np.inf)
        if not bands.any():
            return steps
        moves = np.abs(self.jacobian(anchor.point, anchor.components)[bands] * steps)
        crowding = np.maximum(_STEPS_PER_BAND * (moves / gaps[bands, None]).max(axis=0), 1.0)
        shorter = point + steps / 2.0 ** np.ceil(np.log2(crowding)) - point
        return np.where(shorter == 0, steps, shorter)

    def _rises(self, anchor: Anchor, directions: Floats) -> Floats:
        """Return the change in value after one and after two steps along each direction."""
        probes = np.tile(anchor.point, (2 * len(directions), 1))
        probes[:, self.columns] += np.vstack([directions, 2 * directions])
        return self.evaluate(self.box.clip(probes)).reshape(2, -1) - anchor.value

    def _lean(self, anchor: Anchor, steps: Floats) -> Floats:
        """Return a step to add to every probe, so that all stay inside the inequalities."""
        constraints, box, columns = self.evaluator.constraints, self.box, self.columns
        rows = ~constraints.limits.equality
        if not rows.any():
            return np.zeros(len(steps))
        moves = self.jacobian(anchor.point, anchor.components)[rows] * steps
        reach = 1.5 * np.abs(moves).max(axis=1)
        with np.errstate(all="ignore"):
            least = (constraints.limits.lower - anchor.components)[rows] / 2 + reach
            most = (constraints.limits.upper - anchor.components)[rows] / 2 - reach
        ends = [(limit - anchor.point)[columns] / (2 * steps) for limit in (box.lower, box.upper)]
        lean = least_change(moves, least, most, np.minimum(*ends), np.maximum(*ends) - 1)
        return np.zeros(len(steps)) if lean is None else lean * steps

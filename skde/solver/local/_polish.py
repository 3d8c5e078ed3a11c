"""Local searches that run to their end within one step: our descent, or the user's own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from skde.engine import Population, Run
from skde.numerics import Floats
from skde.solver.constraints._repair import Repair
from skde.solver.evaluation._evaluator import Evaluator
from skde.strategies._descent import BoxDescent


class Finished(BaseException):
    """Ends a local search at its budget or the target, past the user's ``except Exception``."""


class Polish:
    """Evaluates within a `budget` of points, and keeps the `best` one and the counts.

    Attributes
    ----------
    jac : ndarray or None
        The gradient at the end of the best descent, by the user's variables.
    """

    def __init__(self, run: Run, evaluator: Evaluator, repair: Repair, budget: float) -> None:
        self._run, self._evaluator, self._repair, self._budget = run, evaluator, repair, budget
        self.best, self.npoints, self.nfailed = run.best[:0], 0, 0
        self.jac: Floats | None = None

    def evaluate(self, points: Floats, probe: bool = False) -> Population:
        evaluator, components = self._evaluator, None
        if self.npoints + len(points) > self._budget:
            raise Finished
        if self._repair.is_needed:
            points, components = evaluator.follow(self._repair.settle(points, probe))
        evaluated, failed = evaluator.evaluate(points, probe, components)
        self.npoints, self.nfailed = self.npoints + len(points), self.nfailed + failed
        self._keep(evaluated[evaluated.best_row()])
        if self.best.scores[0] <= complex(0, self._run.terms.target):
            raise Finished
        return evaluated

    def descend(self, start: Population, until_feasible: bool = False) -> Population:
        """Return the end of a descent."""
        run, box = self._run, self._run.box
        if run.limits is not None and "constraints" not in start.outputs:
            start = self.evaluate(start.points)
        with np.errstate(all="ignore"):
            descent = BoxDescent.begin(run, start)
        if descent is None:
            return start
        leader = self.best.scores[:1]
        try:
            while not (descent.state.done or (until_feasible and descent.best.violations[0] == 0)):
                with np.errstate(all="ignore"):
                    batch = descent.propose(run)
                evaluated = self.evaluate(batch.points, batch.probe)
                with np.errstate(all="ignore"):
                    descent.update(run, evaluated)
        finally:
            if self.jac is None or (descent.best.scores < leader).all():
                self.jac = descent.gradient(box)
        return descent.best

    def try_neighbours(self, best: Population, allowance: int) -> None:
        """Move one integer by one and descend, while that gains and `allowance` points last.

        Where constraints are active, the next integer is infeasible or worse until the continuous
        variables have followed it. Evolution seldom makes both moves at once.
        """
        box, last_start = self._run.box, self.npoints + allowance
        moves = [(i, step) for i in np.flatnonzero(box.integer) for step in (-1, 1)]
        turn, untried = 0, len(moves)
        while untried and self.npoints < last_start:
            (column, step), point, end = moves[turn], box.snap(best.points).copy(), best
            if box.logarithmic[column]:
                point[0, column] = np.log(max(np.exp(point[0, column]) + step, 0.5))
            else:
                point[0, column] += step
            if (box.snap(point := box.clip(point)) != box.snap(best.points)).any():
                end = self.descend(self.evaluate(point))
            if end.scores[0] < best.scores[0]:
                best, untried = end, len(moves)
            else:
                turn, untried = (turn + 1) % len(moves), untried - 1

    def run_custom(self, start: Population, polish: Callable[..., Any]) -> None:
        """Run the user's ``polish(func, x, bounds=, constraints=)``."""
        box, evaluator = self._run.box, self._evaluator
        x, seen = box.decode(start.points)[0], start[:0]

        def func(point: Any, *_: Any) -> float:
            """Evaluate wherever the user's method asks within the box, as SciPy does."""
            nonlocal seen
            if self.npoints + 2 > self._budget:  # one is kept to check the outcome
                raise Finished
            points = box.encode(np.asarray(point, float).reshape(1, -1))
            value = evaluator.value(points[0])
            self.npoints, self.nfailed = self.npoints + 1, self.nfailed + (value != value)
            if value < seen.values.min(initial=np.inf):
                seen = Population(points, np.array([complex(0, value)]))
            return value

        limits = np.where(box.integrality[:, None], x[:, None], box.bounds)
        result, given = OptimizeResult(), evaluator.constraints.given
        try:
            with suppress(Finished):
                result = polish(func, x, bounds=Bounds(*limits.T), constraints=given)
        except BaseException:
            if len(seen) and self._run.limits is None:  # the run ends with the best point seen
                self._keep(seen)
            raise
        if not isinstance(result, OptimizeResult):
            raise ValueError(
                "The result from a user defined polishing function must be an OptimizeResult, "
                f"got {type(result).__name__}"
            )
        jac = result.get("grad", result.get("jac"))  # trust-constr's jac is of the constraints
        self.jac = jac if isinstance(jac, np.ndarray) else None
        # The outcome is evaluated here, so a wrong claim or a broken constraint cannot get through.
        if result.get("success") and np.isfinite(result.x).all():
            self._check(box.encode(np.asarray(result.x, float).reshape(1, -1)))
        elif len(seen):
            self._check(seen.points)

    def _check(self, points: Floats) -> None:
        """Other methods end just outside the constraints, so seek the nearest feasible point."""
        end = self.evaluate(points)
        if end.violations[0] > 0:
            self.descend(end, until_feasible=True)

    def _keep(self, point: Population) -> None:
        if not len(self.best) or point.scores[0] < self.best.scores[0]:
            self.best = point

"""The polish: the first finishing stage, by our descent or by the user's function.

The user's function calls the objective itself, so the polish cannot hand out batches as the other
stages do. It runs to its end within one step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from skde.engine import Population, Run
from skde.engine._checks import warn
from skde.engine._stage import Stage
from skde.engine.stopping import Stop
from skde.numerics import Floats
from skde.strategies._descent import BoxDescent

from ._ledger import Ledger
from .constraints._repair import Repair
from .evaluation._evaluator import Evaluator

_NO_POLISH_AFTER = (Stop.FLAT, Stop.TARGET, Stop.EXHAUSTED, Stop.UNBOUNDED)
# Its reserve is this share of the budget, within so many steps of a descent.
_SHARE, _FEWEST_STEPS, _MOST_STEPS = 0.1, 2, 30
_MOST_POINTS, _MOST_PER_VARIABLE = 15_000, 40  # of our own polish, whichever is more


class Polish(Stage):
    """Says when the polish is due. `method` is True, or the user's function."""

    name = "polish"

    def __init__(self, method: Any, ledger: Ledger, strategy_descends: bool) -> None:
        self.method, self._ledger = method, ledger
        self._needs_reserve = callable(method) or not strategy_descends

    def reserve(self, run: Run, budget: float) -> int:
        if not self._needs_reserve or run.selection.noisy:
            return 0
        step = 2 * run.box.dimension + 3
        points = int(min(_SHARE * budget, _MOST_STEPS * step))
        start = budget - points
        over = run.npoints >= start and (self._ledger.polished_at >= start or not self._can(run))
        return 0 if over or points < _FEWEST_STEPS * step else points

    def is_due(self, run: Run, reason: Stop, room: float) -> bool:
        return reason not in _NO_POLISH_AFTER and not run.selection.noisy and self._can(run)

    def announce(self, run: Run, disp: bool) -> None:
        if run.best.violations[0] > 0:
            warn(
                "differential evolution didn't find a solution satisfying the constraints, "
                "attempting to polish from the least infeasible solution"
            )
        if disp and not callable(self.method):
            method = "BFGS" if run.limits is None else "SQP"
            method = "Levenberg-Marquardt" if run.terms.residuals else method
            print(f"Polishing solution with '{method}'")

    def _can(self, run: Run) -> bool:
        best = run.best
        usable = len(best) and (0 < best.violations[0] < math.inf or best.values[0] < math.inf)
        return bool(usable) and not self._ledger.has_polished(best.points)


class Finished(BaseException):
    """Ends a polish at its budget or the target, past the user's ``except Exception``."""


class Polishing:
    """One polish, within a `budget` of points. The search learns of them only when it ends.

    Attributes
    ----------
    best : Population
        The best of its points so far, if any.
    jac : ndarray or None
        The gradient at the end of the best descent, by the user's variables.
    wrong_slope : int or None
        As in `Selection`.
    """

    def __init__(self, run: Run, evaluator: Evaluator, repair: Repair, budget: float) -> None:
        self._run, self._evaluator, self._repair, self._budget = run, evaluator, repair, budget
        self.best, self.npoints, self.nfailed = run.best[:0], 0, 0
        self.jac: Floats | None = None
        self.wrong_slope = run.selection.wrong_slope

    def run(self, method: Any) -> None:
        run = self._run
        with suppress(Finished):
            if callable(method):
                self._run_custom(run.best, method)
                return
            most = max(_MOST_POINTS, _MOST_PER_VARIABLE * run.box.dimension)
            self._budget = min(self._budget, most)
            end = self._descend(run.best)
            if run.limits is not None:
                self._try_neighbours(end, run.npoints)  # at most doubles the run's cost

    def _evaluate(self, points: Floats, probe: bool = False, gradient: bool = False) -> Population:
        evaluator, components = self._evaluator, None
        if self.npoints + len(points) > self._budget:
            raise Finished
        if self._repair.is_needed:
            points, components = evaluator.follow(self._repair.apply(points, probe))
        evaluated, failed = evaluator.evaluate(points, probe, components, gradient=gradient)
        self.npoints, self.nfailed = self.npoints + len(points), self.nfailed + failed
        self._keep(evaluated[evaluated.best_row()])
        if self.best.scores[0] <= complex(0, self._run.terms.target):
            raise Finished
        return evaluated

    def _descend(self, start: Population, until_feasible: bool = False) -> Population:
        """Return the end of a descent."""
        # A descent tells the selection of a wrong gradient, but the search must not change yet.
        selection = replace(self._run.selection, wrong_slope=self.wrong_slope)
        run, box = replace(self._run, selection=selection), self._run.box
        if run.limits is not None and "constraints" not in start.outputs:
            start = self._evaluate(start.points)
        with np.errstate(all="ignore"):
            descent = BoxDescent.begin(run, start)
        if descent is None:
            return start
        leader = self.best.scores[:1]
        try:
            while not (descent.state.done or (until_feasible and descent.best.violations[0] == 0)):
                with np.errstate(all="ignore"):
                    batch = descent.propose(run)
                evaluated = self._evaluate(batch.points, batch.probe, batch.gradient)
                with np.errstate(all="ignore"):
                    descent.update(run, evaluated)
        finally:
            self.wrong_slope = run.selection.wrong_slope
            if self.jac is None or (descent.best.scores < leader).all():
                self.jac = descent.gradient(box)
        return descent.best

    def _try_neighbours(self, best: Population, allowance: int) -> None:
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
                end = self._descend(self._evaluate(point))
            if end.scores[0] < best.scores[0]:
                best, untried = end, len(moves)
            else:
                turn, untried = (turn + 1) % len(moves), untried - 1

    def _run_custom(self, start: Population, polish: Callable[..., Any]) -> None:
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
        end = self._evaluate(points)
        if end.violations[0] > 0:
            self._descend(end, until_feasible=True)

    def _keep(self, point: Population) -> None:
        if not len(self.best) or point.scores[0] < self.best.scores[0]:
            self.best = point

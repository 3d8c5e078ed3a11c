"""The polish: a local search that runs to its end within one step, by our descent or the user's.

It ends a run, or comes early enough to fit within ``maxfev``. A strategy can ask for the same
descent with `Batch.refine`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from skde.engine import Population, Run
from skde.engine._checks import warn
from skde.engine._search import Search
from skde.engine.space import sample
from skde.engine.stopping import Stop
from skde.numerics import Floats
from skde.strategies._descent import BoxDescent

from ._ledger import Ledger, LocalJob
from .constraints._repair import Repair
from .evaluation._evaluator import Evaluator

_NO_POLISH_AFTER = (Stop.TARGET, Stop.EXHAUSTED, Stop.UNBOUNDED)


class LocalSteps:
    """Says when a local search is due, and runs it.

    A step calls `commit` before it changes the search or the ledger, and evaluates nothing after.
    """

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        repair: Repair,
        ledger: Ledger,
        commit: Callable[[], None],
        polish: Any,
        disp: bool,
    ) -> None:
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._ledger, self._commit, self._polish, self._disp = ledger, commit, polish, disp
        self._polish_within = partial(Polish, self._run, evaluator, repair)
        self._current = self._polish_within(0)
        self._polishes = bool(polish) and not self._run.box.integer.all()
        self._polishes &= not self._run.selection.several

    @property
    def _polish_from(self) -> float:
        """The count of points at which the polish is due. A fit's covariance comes after it."""
        run, reserve = self._run, self._reserve()
        if reserve and not run.selection.noisy:
            reserve += run.selection.reserve(run)
        return run.terms.maxfev - reserve

    def is_due(self, stop: Stop | None) -> bool:
        """Tell whether the next step is a local one, given the reason to stop evolving."""
        run, ledger = self._run, self._ledger
        if ledger.local is not None or not self._polishes or run.selection.noisy:
            return ledger.local is not None
        if stop is None:
            due = ledger.polished_at < self._polish_from <= run.npoints
        else:
            due = stop not in _NO_POLISH_AFTER and not ledger.has_polished(run.best.points)
        return due and (0 < run.best.violations[0] < math.inf or run.best.values[0] < math.inf)

    def allowance(self) -> float:
        """Return the points that evolution may spend before the polish's reserve begins."""
        left = self._polish_from - self._run.npoints
        return left if left > 0 else math.inf

    def under_way(self) -> Polish:
        """Return what the current step has found, of which the search knows nothing yet."""
        return self._current

    def refine(self, start: Floats) -> None:
        """Make a descent from `start` due, for a batch marked ``refine``."""
        run = self._run
        allowed = (run.terms.maxiter + 1) * run.terms.iteration_points - run.npoints - run.nrepeats
        budget = min(allowed, 100 * (2 * run.box.dimension + 3))
        self._ledger.local = LocalJob(start.copy(), budget, polish=False)

    def step(self) -> None:
        run, ledger, job = self._run, self._ledger, self._ledger.local
        if job is None:
            self._begin_polish()
            return
        budget = min(job.budget, run.terms.maxfev - run.npoints - run.selection.reserve(run))
        self._current = local = self._polish_within(budget)
        with suppress(Finished):
            if not job.polish:
                local.descend(local.evaluate(job.start[None]))
            elif callable(self._polish):
                local.run_custom(run.best, self._polish)
            else:
                self._advise_on_constraints(job.start)
                end = local.descend(run.best)
                if run.limits is not None:
                    local.try_neighbours(end, run.npoints)  # at most doubles the run's cost
        self._commit()
        self._current, ledger.local = self._polish_within(0), None
        self._search.credit(local.best, local.npoints, local.nfailed)
        if job.polish:
            ledger.polished_at, ledger.polished = run.npoints, run.best.points.copy()
            ledger.jac = local.jac
        else:
            found = local.best if len(local.best) else run.best.copy()
            self._search.tell(self._search.ask(1).tickets, found, cost=0)

    def _reserve(self) -> float:
        """Return the points that evolution leaves, under ``maxfev``, until the polish has run."""
        gradient = 2 * self._run.box.dimension + 3
        reserve = min(self._run.terms.maxfev / 10, 30 * gradient) // 1
        descends = self._search.strategy.descends and not callable(self._polish)
        return reserve if self._polishes and reserve >= 2 * gradient and not descends else 0

    def _begin_polish(self) -> None:
        run, custom = self._run, callable(self._polish)
        if run.best.violations[0] > 0:
            warn(
                "differential evolution didn't find a solution satisfying the constraints, "
                "attempting to polish from the least infeasible solution"
            )
        if self._disp and not custom:
            method = "L-BFGS-B" if run.limits is None else "SLSQP"  # SciPy's names for their kinds
            print(f"Polishing solution with '{'lm' if run.terms.residuals else method}'")
        budget = math.inf if custom else max(15_000, 40 * run.box.dimension)
        self._ledger.local = LocalJob(run.best.points[0], budget, polish=True)

    def _advise_on_constraints(self, point: Floats) -> None:
        """SciPy's polish warns of the same, in the words of its Hessian update."""
        for index in _linear_functions(self._evaluator, point):
            warn(
                f"constraints[{index}] seems to be linear; as a LinearConstraint it would have "
                "exact derivatives and cost no function calls"
            )


def _linear_functions(evaluator: Evaluator, point: Floats) -> list[int]:
    """Return the positions of NonlinearConstraints that are linear along two lines in the box."""
    box, constraints = evaluator.box, evaluator.constraints
    suspects = [i for i, c in enumerate(constraints.given) if isinstance(c, NonlinearConstraint)]
    if not suspects or box.integer.any() or box.log_scale.any():
        return []
    ends = np.vstack([point, sample(np.random.default_rng(0), box, 2)])
    weights = np.array([[0.3, 0.7, 0.0], [0.0, 0.4, 0.6]])
    values = evaluator.components(box.clip(np.vstack([ends, weights @ ends])))
    with np.errstate(all="ignore"):
        error, span = np.abs(values[3:] - weights @ values[:3]).max(axis=0), np.ptp(values, axis=0)
        straight = np.split(error < 1e-12 * span, np.cumsum(constraints.limits.sizes)[:-1])
    return [index for index in suspects if straight[index].size and straight[index].all()]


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
            points, components = evaluator.follow(self._repair.apply(points, probe))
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

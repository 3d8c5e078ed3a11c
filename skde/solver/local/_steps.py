"""The steps that are a whole local search: the polish, or a descent that the strategy asked for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skde.engine._search import Search
from skde.engine._stop import Stop
from skde.engine._warning import warn
from skde.numerics import Floats
from skde.solver.checkpoint._ledger import Ledger, LocalJob
from skde.solver.evaluation._evaluator import Evaluator

from ._landscape import Landscape, Tally
from ._neighbours import try_neighbours
from ._polish import custom_polish, descend, linear_in_disguise, method_for

_NO_POLISH_AFTER = (Stop.TARGET, Stop.EXHAUSTED, Stop.UNBOUNDED)
_POLISH_ROUNDS = 3


class LocalSteps:
    """Says when a local search is due, and runs it.

    A step calls `commit` before it changes the search or the ledger, and evaluates nothing after.
    """

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        ledger: Ledger,
        commit: Callable[[], None],
        polish: Any,
        disp: bool,
    ) -> None:
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._ledger, self._commit, self._polish, self._disp = ledger, commit, polish, disp
        self._constrained = bool(evaluator.constraints)
        self._tally = self._new_tally()
        self._polishes = bool(polish) and not self._run.box.integer.all()
        self._polishes &= not (evaluator.task.returned or self._run.selection.several)
        self._polish_from = self._run.terms.maxfev - self._reserve()

    def is_due(self, stop: Stop | None) -> bool:
        """Tell whether the next step is a local one, given the reason to stop evolving."""
        run, ledger = self._run, self._ledger
        if ledger.local is not None or not self._polishes:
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

    def under_way(self) -> Tally:
        """Return what the current step has found, of which the search knows nothing yet."""
        return dataclasses.replace(self._tally)

    def refine(self, start: Floats) -> None:
        """Make a descent from `start` due, for a batch marked ``refine``."""
        run = self._run
        allowed = (run.terms.maxiter + 1) * run.terms.iteration_points - run.npoints - run.nrepeats
        budget = min(allowed, 100 * (2 * run.box.dimension + 3))
        self._ledger.local = LocalJob(start.copy(), budget, polish=False)

    def step(self) -> None:
        run, ledger, job, tally = self._run, self._ledger, self._ledger.local, self._tally
        if job is None:
            self._begin_polish()
            return
        budget = min(job.budget, run.terms.maxfev - run.npoints)
        landscape = Landscape(self._evaluator, tally, budget, run.terms.target)
        if job.polish and callable(self._polish):
            jac = custom_polish(landscape, job.start, self._polish)
        elif job.polish and self._constrained:
            jac = self._polish_constrained(landscape, job.start)
        else:
            jac = descend(landscape, job.start, 1)
        self._commit()
        self._tally, ledger.local = self._new_tally(), None
        self._search.credit(tally.best, tally.npoints, tally.nfailed)
        if job.polish:
            ledger.polished_at, ledger.polished = run.npoints, run.best.points.copy()
            ledger.jac = jac if isinstance(jac, np.ndarray) else None
        else:
            found = tally.best if len(tally.best) else run.best.copy()
            self._search.tell(self._search.ask(1).tickets, found, cost=0)

    def _reserve(self) -> float:
        """Return the points that evolution leaves, under ``maxfev``, until the polish has run."""
        gradient = 2 * self._run.box.dimension + 3
        reserve = min(self._run.terms.maxfev / 10, 30 * gradient) // 1
        return reserve if self._polishes and reserve >= 2 * gradient else 0

    def _begin_polish(self) -> None:
        run, custom = self._run, callable(self._polish)
        if run.best.violations[0] > 0:
            warn(
                "differential evolution didn't find a solution satisfying the constraints, "
                "attempting to polish from the least infeasible solution"
            )
        if self._disp and not custom:
            print(f"Polishing solution with '{method_for(self._constrained)}'")
        budget = math.inf if custom else max(15_000, 40 * run.box.dimension)
        self._ledger.local = LocalJob(run.best.points[0], budget, polish=True)

    def _polish_constrained(self, landscape: Landscape, start: Floats) -> Floats | None:
        self._advise_on_constraints(start)
        jac = descend(landscape, start, _POLISH_ROUNDS)
        if try_neighbours(landscape, self._run.npoints):  # at most doubles the run's cost
            jac = descend(landscape, landscape.tally.best.points[0], _POLISH_ROUNDS)
        return jac

    def _advise_on_constraints(self, point: Floats) -> None:
        """SciPy's polish warns of the same, in the words of its Hessian update."""
        for index in linear_in_disguise(self._evaluator, point):
            warn(
                f"constraints[{index}] seems to be linear; as a LinearConstraint it would have "
                "exact derivatives and cost no function calls"
            )

    def _new_tally(self) -> Tally:
        return Tally(self._run.best[:0])

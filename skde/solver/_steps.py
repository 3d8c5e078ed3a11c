"""The steps that change a search: a batch of the strategy's, or a whole local search."""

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

from .checkpoint._interrupts import Shield
from .checkpoint._ledger import Ledger, LocalJob
from .constraints._repair import repair
from .evaluation._earlier import Earlier
from .evaluation._evaluator import Evaluator
from .local._landscape import Landscape, Tally
from .local._neighbours import try_neighbours
from .local._polish import custom_polish, descend, linear_in_disguise, method_for

_NO_POLISH_AFTER = (Stop.TARGET, Stop.EXHAUSTED, Stop.UNBOUNDED)
_POLISH_ROUNDS = 3


class Steps:
    """Chooses and takes steps. Each changes the search and the ledger only as it ends."""

    def __init__(
        self, search: Search, evaluator: Evaluator, ledger: Ledger, polish: Any, disp: bool
    ) -> None:
        self.shield = Shield()
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._ledger, self._polish, self._disp = ledger, polish, disp
        self._constraints, self._constrained = evaluator.constraints, bool(evaluator.constraints)
        self._tally: Tally | None = None
        self._polishes = bool(polish) and not self._run.box.integer.all()
        self._polishes &= not (evaluator.task.returned or self._run.selection.several)
        self._polish_from = self._run.terms.maxfev - self._polish_reserve()
        if ledger.function_sizes is not None:
            self._constraints.learn_sizes(ledger.function_sizes)
        if ledger.returned_sizes is not None:
            evaluator.outputs.learn_sizes(*ledger.returned_sizes)
        evaluator.task.first_error = ledger.first_error
        self._share_limits()

    def offer(self, earlier: Earlier) -> None:
        """Give the search the caller's own results, unless an earlier call has."""
        if earlier.digest != self._ledger.offered:
            journal = self._evaluator.journal
            with journal.suspended():
                evaluated = earlier.score(self._evaluator)
            self._share_limits()
            self._search.offer(evaluated)
            self._ledger.offered = earlier.digest

    def choose(self, stop: Stop | None) -> Callable[[], None] | None:
        """Return the next step, if one is left, given the reason to stop evolving."""
        if self._run.npoints >= self._run.terms.maxfev:
            return None  # a stored local search stays whole, for a call with a larger budget
        if self._ledger.local is not None:
            return self._search_locally
        if self._polishes and self._polish_is_due(stop):
            return self._begin_polish
        return self._evolve if stop is None else None

    def under_way(self) -> Tally:
        """Return what the current step has found so far."""
        tally = dataclasses.replace(self._tally or self._new_tally())
        if (unfinished := self._evaluator.unfinished()) is not None:
            tally.add(unfinished[0])
        return tally

    def break_off(self) -> None:
        """Count what an unfinished step has found. The state is then fit only for a result."""
        tally, unfinished = self.under_way(), self._evaluator.unfinished()
        if unfinished is not None:
            self._evaluator.calls += unfinished[1]
            self._share_limits()
            self._search.credit(unfinished[0].evaluated, 0, 0)
        self._credit(tally)

    def assess_first_point(self) -> None:
        """Give a run that was broken off before its first value a point to return."""
        tally = self._new_tally()
        tally.add(self._evaluator.evaluate(self._search.ask(1).points))
        self._credit(tally)

    def _evolve(self) -> None:
        search, evaluator, run = self._search, self._evaluator, self._run
        before_polish = self._polish_from - run.npoints
        self.shield.up = True
        request = search.ask(before_polish if before_polish > 0 else math.inf, evaluator.serial)
        self.shield.lower()
        if not len(request.tickets):
            return
        points, components, stop_below = request.points, None, -math.inf
        if request.refine:
            self._begin_refinement(points[0])
            return
        if request.sequential and evaluator.serial:
            stop_below = float(run.best.scores[0].imag)
        if self._constraints.needs_repair:
            components = evaluator.components(points)
            points, components = repair(evaluator, points, components)
        evaluated, failed = evaluator.evaluate(points, request.probe, components, stop_below)
        self.shield.up = True
        self._end_step()
        search.tell(request.tickets[: len(evaluated.scores)], evaluated, failed)
        self.shield.lower()

    def _polish_reserve(self) -> float:
        """Return the points that evolution leaves, under ``maxfev``, until the polish has run."""
        gradient = 2 * self._run.box.dimension + 3
        reserve = min(self._run.terms.maxfev / 10, 30 * gradient) // 1
        return reserve if self._polishes and reserve >= 2 * gradient else 0

    def _polish_is_due(self, stop: Stop | None) -> bool:
        run, ledger = self._run, self._ledger
        if stop is None:
            due = ledger.polished_at < self._polish_from <= run.npoints
        else:
            due = stop not in _NO_POLISH_AFTER and not ledger.has_polished(run.best.points)
        return due and (0 < run.best.violations[0] < math.inf or run.best.values[0] < math.inf)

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

    def _begin_refinement(self, start: Floats) -> None:
        run = self._run
        allowed = (run.terms.maxiter + 1) * run.terms.iteration_points - run.npoints - run.nrepeats
        budget = min(allowed, 100 * (2 * run.box.dimension + 3))
        self._ledger.local = LocalJob(start.copy(), budget, polish=False)

    def _search_locally(self) -> None:
        run, ledger, job = self._run, self._ledger, self._ledger.local
        assert job is not None
        self._tally = tally = self._new_tally()
        budget = min(job.budget, run.terms.maxfev - run.npoints)
        landscape = Landscape(self._evaluator, tally, budget, run.terms.target)
        if job.polish and callable(self._polish):
            jac = custom_polish(landscape, job.start, self._polish)
        elif job.polish and self._constrained:
            jac = self._polish_constrained(landscape, job.start)
        else:
            jac = descend(landscape, job.start, 1)
        self.shield.up = True
        self._credit(tally)
        ledger.local = None
        if job.polish:
            ledger.polished_at, ledger.polished = run.npoints, run.best.points.copy()
            ledger.jac = jac if isinstance(jac, np.ndarray) else None
        else:
            found = tally.best if len(tally.best) else run.best.copy()
            self._search.tell(self._search.ask(1).tickets, found, cost=0)
        self.shield.lower()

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

    def _end_step(self) -> None:
        self._ledger.nfev += self._evaluator.end_step()
        self._ledger.first_error = self._evaluator.task.first_error
        self._share_limits()

    def _share_limits(self) -> None:
        """The first results show how many constraints there are, which the search must know."""
        outputs = self._evaluator.outputs
        self._ledger.function_sizes = self._constraints.function_sizes
        self._ledger.returned_sizes = outputs.sizes
        if (limits := outputs.limits) is not None:
            self._search.constrain(limits)

    def _credit(self, tally: Tally) -> None:
        self._end_step()
        self._tally = None
        self._search.credit(tally.best, tally.npoints, tally.nfailed)

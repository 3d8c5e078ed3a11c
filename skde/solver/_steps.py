"""The steps that change a search: a batch of the strategy's, or a whole local search."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from skde.engine import Population
from skde.engine._scoring import Evaluation
from skde.engine._search import Search
from skde.engine._stop import Stop

from .checkpoint._interrupts import Shield
from .checkpoint._ledger import Ledger
from .constraints._repair import repair
from .evaluation._earlier import Earlier
from .evaluation._evaluator import Evaluator
from .local._steps import LocalSteps


class Steps:
    """Chooses and takes steps. Each changes the search and the ledger only as it ends."""

    def __init__(
        self, search: Search, evaluator: Evaluator, ledger: Ledger, polish: Any, disp: bool
    ) -> None:
        self.shield = Shield()
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._ledger, self._constraints = ledger, evaluator.constraints
        self._local = LocalSteps(search, evaluator, ledger, self._commit, polish, disp)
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
        if self._local.is_due(stop):
            return self._search_locally
        return self._evolve if stop is None else None

    def under_way(self) -> tuple[Population, int]:
        """Return the best points that the current step has found so far, and its count of all."""
        tally = self._local.under_way()
        if (unfinished := self._evaluator.unfinished()) is None:
            return tally.best, tally.npoints
        evaluated = unfinished[0].evaluated
        return tally.best.join(evaluated), tally.npoints + len(evaluated)

    def break_off(self) -> None:
        """Count what an unfinished step has found. The state is then fit only for a result."""
        tally, unfinished = self._local.under_way(), self._evaluator.unfinished()
        if unfinished is not None:
            self._evaluator.calls += unfinished[1]
            self._credit(unfinished[0])
        self._end_step()
        self._search.credit(tally.best, tally.npoints, tally.nfailed)

    def assess_first_point(self) -> None:
        """Give a run that was broken off before its first value a point to return."""
        self._credit(self._evaluator.evaluate(self._search.ask(1).points))

    def _credit(self, evaluation: Evaluation) -> None:
        self._end_step()
        self._search.credit(evaluation.evaluated, len(evaluation.evaluated), evaluation.failed)

    def _evolve(self) -> None:
        search, evaluator, run = self._search, self._evaluator, self._run
        self.shield.up = True
        request = search.ask(self._local.allowance(), evaluator.serial)
        self.shield.lower()
        if not len(request.tickets):
            return
        points, components, stop_below = request.points, None, -math.inf
        if request.refine:
            self._local.refine(points[0])
            return
        if request.sequential and evaluator.serial:
            stop_below = float(run.best.scores[0].imag)
        if self._constraints.needs_repair:
            components = evaluator.components(points)
            points, components = repair(evaluator, points, components)
        evaluated, failed = evaluator.evaluate(points, request.probe, components, stop_below)
        self._commit()
        search.tell(request.tickets[: len(evaluated.scores)], evaluated, failed)
        self.shield.lower()

    def _search_locally(self) -> None:
        self._local.step()
        self.shield.lower()

    def _commit(self) -> None:
        """Close the step's evaluations. Ctrl-C then waits until the shield is lowered."""
        self.shield.up = True
        self._end_step()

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

"""Evaluating stored points again, to see that their results belong to today's functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from skde.engine import Population
from skde.engine._population import USABLE, Evaluation, are_failures
from skde.engine._search import Search
from skde.numerics import Floats, Indices
from skde.persistence._recheck import contradiction

from ._evaluator import Evaluator

_VIOLATION_DECIMALS = 8


def front_ends(results: Population) -> Indices:
    """Return the feasible row that is best in each objective; none if there is only one."""
    rows, table = np.flatnonzero(results.scores < USABLE), results.outputs.get("objectives")
    return rows[:0] if table is None or not len(rows) else rows[table[rows].argmin(axis=0)]


class Recheck:
    """Evaluates `witnesses` outside any step. The first is the best.

    Attributes
    ----------
    evaluations : list of Evaluation
        Each round's results. The first is of exactly these points.
    calls : int
        The calls of the objective that they took.
    certain : bool
        There were rounds enough to tell a difference from noise.
    """

    def __init__(self, evaluator: Evaluator, witnesses: Population) -> None:
        self._evaluator, self._witnesses = evaluator, witnesses
        self._several = evaluator.task.vector == "objectives"
        self.evaluations: list[Evaluation] = []
        self.calls, self.certain = 0, True

    def difference(self, shake: Callable[[], Floats] | None = None, **limits: Any) -> str | None:
        """Describe a stored result that the functions do not give, if there is one.

        `shake` gives the points for the rounds after the first. `limits` go to `contradiction`.
        """
        stored, evaluator = self.numbers(self._witnesses), self._evaluator

        def draw() -> Floats:
            points = shake() if shake and self.evaluations else self._witnesses.points
            return self._draw(points.copy(), stored)

        with self._aside():
            found = contradiction(stored, draw, **limits)
        if found is None:
            return None
        row, column, fresh, self.certain = found
        values = stored.shape[1] - self._constraints(self._witnesses).shape[1]
        what = f"func[{column}]" if self._several else "func"
        what = what if column < values else f"constraint value {column - values}"
        x = evaluator.box.form.point(evaluator.box.decode(self._witnesses.points)[row])
        before = f"at x = {' '.join(str(x).split())}, {what} gave {stored[row, column]:.12g}"
        if np.isnan(fresh):
            error = evaluator.task.first_error
            return f"{before} and now fails with {error or 'NaN or inf'}"
        if limits.get("noisy") or self._several:
            return f"{before} and now gives {fresh:.12g}"
        return f"{before} and now gives {fresh:.12g} (if that is noise, pass noisy=True)"

    def fresh(self) -> Population:
        """Return the results of the first round in which the best witness had a value."""
        rounds = [evaluation.evaluated for evaluation in self.evaluations]
        return next((each for each in rounds if each.values[0] < np.inf), rounds[0])

    def has_only_failed(self) -> bool:
        return all(are_failures(each.evaluated.scores).all() for each in self.evaluations)

    def charge(self, search: Search) -> int:
        """Count the evaluations as a search's own, as far as its budget goes. Return the calls."""
        run, spent = search.run, 0
        for evaluated, failed in self.evaluations:
            if run.npoints + run.tickets.out + len(evaluated) <= run.terms.maxfev:
                search.credit(evaluated[:0], len(evaluated), failed)
                self._evaluator.journal.witnesses.note(evaluated)
                spent += 1
                if search.record is not None:
                    search.record.add(evaluated)
        return self.calls * spent // max(1, len(self.evaluations))

    def _draw(self, points: Floats, stored: Floats) -> Floats:
        evaluator = self._evaluator
        components = evaluator.components(points) if evaluator.constraints else None
        uncalled = (self._witnesses.values == np.inf) & (self._witnesses.violations > 0)
        if components is not None and uncalled.all():
            fresh = Population.unevaluated(points)  # the objective was not called there
            fresh.outputs["constraints"] = components
            fresh.scores.real = evaluator.constraints.limits.excess(components).sum(axis=1)
            self.evaluations.append(Evaluation(fresh, 0))
        else:
            self.evaluations.append(evaluator.evaluate(points, True, components))
        fresh = self.evaluations[-1].evaluated
        numbers = self.numbers(fresh)
        if components is not None:  # rounding may put a point just outside, where it has no value
            measured = ~np.isnan(components).any(axis=1)
            skipped = measured & ~evaluator.outputs.allowed(components, True)
            numbers = np.where(skipped[:, None] & ~np.isfinite(numbers), stored, numbers)
        return numbers

    def numbers(self, results: Population) -> Floats:
        """Return a row for each point: its value or objectives, and then its constraint values."""
        values = self._output(results, "objectives") if self._several else results.values[:, None]
        return np.hstack([values, self._constraints(results)])

    def _constraints(self, results: Population) -> Floats:
        if self._evaluator.constraints and "constraints" not in self._witnesses.outputs:
            return results.violations.round(_VIOLATION_DECIMALS)[:, None]  # all that is known
        return self._output(results, "constraints")

    def _output(self, results: Population, name: str) -> Floats:
        """Return an output in the shape that the witnesses have it, with NaN if it is lacking."""
        width = self._witnesses.outputs.get(name, np.empty((0, 0))).shape[1]
        given = results.outputs.get(name, np.empty((len(results), 0)))[:, :width]
        return np.pad(given, [(0, 0), (0, width - given.shape[1])], constant_values=np.nan)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """Keep these evaluations from the journal, the record, the clock and the step's count."""
        evaluator = self._evaluator
        before = evaluator.tick, evaluator.record, evaluator.calls
        evaluator.tick, evaluator.record, evaluator.calls = None, None, 0
        try:
            with evaluator.journal.suspended():
                yield
        finally:
            self.calls = evaluator.calls
            evaluator.tick, evaluator.record, evaluator.calls = before

"""Asks `screened` for points, for a host that keeps the results and may change the space."""

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Population, Run
from skde.engine._terms import read_terms
from skde.engine._tickets import STRAY, Tickets
from skde.engine.space import Archive, MixedBox, Point
from skde.numerics import Floats

from ._results import Result, TrialResults, scored, selection_for
from ._settings import Method

_LEADERS = 256  # results that stay in the running for `best`
_LEADERS_RENEWED_EVERY = 64


class Adviser:
    """Its answers depend on the results alone, so a new one carries on where another left off."""

    def __init__(self, results: TrialResults, method: Method, budget: int | None = None) -> None:
        self._results, self._strategy, self._budget = results, method.screened, budget
        usual = self._strategy.default_size(1)
        size = usual if budget is None else min(usual, budget // 2)
        if method.n_startup_trials is not None:
            size = method.n_startup_trials
        self.start_size = max(size, self._strategy.min_size)
        self._run: Run | None = None
        self._since = self._learned = self._ranked = 0
        self._leaders: list[Result] = []

    @property
    def starting(self) -> bool:
        """Whether there are still too few results to learn from."""
        return len(self._results) < self.start_size

    def propose(
        self,
        box: MixedBox,
        rng: Generator,
        pending: Sequence[Point],
        taken: Container[int],
        fixed: Point | None = None,
        since: int = 0,
    ) -> Floats | None:
        """Return one row whose key is not `taken`, or None if there is none.

        It has the `fixed` codes once ``box.holding(fixed)`` decodes it. The results before `since`
        are of another objective, so they guide only until there are enough others.
        """
        held = box.holding(fixed or {})
        if not box.dimension:
            only = np.empty((1, 0))
            return None if held.keys(only)[0] in taken else only
        run = self._informed(box, since if len(self._results) - since >= self.start_size else 0)
        tickets = Tickets()
        if pending:
            tickets.hand_out(tickets.open(Batch(box.locate(pending)), STRAY), len(pending))
        archive = Archive(held).excluding(taken)
        # A host that has overrun its budget may go on for any time.
        spent = len(self._results) + len(pending)
        spent = spent if spent < run.terms.maxfev else 0
        run = replace(run, box=held, rng=rng, tickets=tickets, archive=archive, npoints=spent)
        batch = self._strategy.propose(run)
        return None if batch is None else batch.points

    def best(self, box: MixedBox, count: int) -> list[Result]:
        """Return those of the `count` best results that did not fail and lie within the box."""
        best = self._best(self._run or self._new_run(box))[:count]
        positions = box.locate([result.point for result in best])
        outside = np.count_nonzero((positions < 0) | (positions > 1), axis=1)
        return [result for result, out in zip(best, outside) if not out and not result.failed]

    def _new_run(self, box: MixedBox) -> Run:
        terms = read_terms(
            box, self._strategy, maxfev=self._budget, population_size=self.start_size
        )
        selection = selection_for(self._results.objectives)
        run = Run(box, np.random.default_rng(0), terms, selection=selection)
        self._strategy.settle(run, Population.unevaluated(np.empty((0, box.dimension))))
        return run

    def _informed(self, box: MixedBox, since: int) -> Run:
        run, news = self._run, self._results[self._learned :]
        if run is None or run.box is not box or since != self._since:
            news = self._results[since:]
            # Ranges may change with every trial, which must not cost a pass over all results.
            if run is not None and since == self._since and len(news) > 2 * _LEADERS:
                recent, first = news[-_LEADERS:], news[0].number
                best = [r for r in self._best(run) if r not in recent and r.number >= first]
                news = sorted(best, key=lambda result: result.number) + recent
            run = self._new_run(box)
        if news:
            self._strategy.absorb(run, scored(box.locate([each.point for each in news]), news))
        self._run, self._since, self._learned = run, since, len(self._results)
        return run

    def _best(self, run: Run) -> list[Result]:
        while len(news := self._results[self._ranked :][:_LEADERS_RENEWED_EVERY]):
            # The newer of two equals comes first.
            rivals = news[::-1] + self._leaders
            scores = run.selection.score(run, scored(np.empty((len(rivals), 0)), rivals))
            ranked = [rivals[row] for row in scores.argsort(kind="stable")[:_LEADERS]]
            if len(news) < _LEADERS_RENEWED_EVERY:
                return ranked
            self._leaders, self._ranked = ranked, self._ranked + len(news)
        return self._leaders

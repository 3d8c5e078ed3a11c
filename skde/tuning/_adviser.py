"""Asks `screened` for points, for a host that keeps the results and may change the space.

Each question goes to a new `Search`, which adopts the best and the newest results. The answers
therefore depend on the results alone, and a new adviser carries on where another left off.
"""

import math
from collections.abc import Collection, Container, Sequence

import numpy as np
from numpy.random import Generator

from skde.engine import Population
from skde.engine._arguments import Arguments, read_terms
from skde.engine._search import Search
from skde.engine.space import MixedBox, Point
from skde.numerics import Floats

from ._results import Result, TrialResults, scored, selection_for
from ._settings import Method

_LEADERS = 256  # the best results that are kept ranked, for `best`
_ADOPTED_LEADERS = 80
_BLOCK = 48  # results, after which the leaders are renewed
_FAR = 10  # positions are clipped to this, since a range may have moved far from old trials


class Adviser:
    """Serves one growing list of results.

    `earlier` are partial results that guide it too, but do not count towards the budget.
    """

    def __init__(
        self,
        results: TrialResults,
        method: Method,
        budget: int | None = None,
        earlier: Sequence[Result] = (),
    ) -> None:
        self.results, self.method, self.budget = results, method, budget
        self._strategy = method.screened
        usual = self._strategy.default_size(1)
        size = usual if budget is None else min(usual, budget // 2)
        if method.n_startup_trials is not None:
            size = method.n_startup_trials
        self.start_size = max(size, self._strategy.min_size)
        self._earlier = list(earlier)
        # By the index at which they begin: the best results so far, and the index reached.
        self._leaders: dict[int, tuple[list[Result], int]] = {}

    @property
    def starting(self) -> bool:
        """Whether there are still too few results to learn from."""
        return len(self._earlier) + len(self.results) < self.start_size

    def propose(
        self,
        box: MixedBox,
        rng: Generator,
        pending: Sequence[Point],
        taken: Container[int],
        fixed: Point | None = None,
        since: int = 0,
        relative: Collection[str] = (),
    ) -> Floats | None:
        """Return one row whose key is not `taken`, or None if there is none.

        It has the `fixed` codes once ``box.holding(fixed)`` decodes it. The results before `since`
        are of another objective, so they guide only until there are enough others. The code of a
        `relative` variable is its position within the range that it had in its own trial.
        """
        held = box.holding(fixed or {})
        if not box.dimension:
            only = np.empty((1, 0))
            return None if held.keys(only)[0] in taken else only
        since = since if len(self.results) - since >= self.start_size else 0
        leaders, newest = self._leaders_and_newest(box, since)
        known = [*self._earlier, *sorted(leaders[:_ADOPTED_LEADERS], key=_number), *newest]
        evaluated = Population.unevaluated(np.empty((0, box.dimension)))
        if known:
            evaluated = scored(_locate(box, known, relative), known, for_models=True)
        spent = len(self.results)
        search = self._search(held, rng, spent + len(pending))
        search.adopt(evaluated, box.locate(pending), taken, spent)
        points = (search.ask_more if pending else search.ask)(1).points
        return points if len(points) else None

    def best(self, box: MixedBox, count: int) -> list[Result]:
        """Return those of the `count` best results that did not fail and lie within the box."""
        leaders, newest = self._leaders_and_newest(box, 0)
        best = self._in_order(box, newest[::-1] + leaders)[:count]
        positions = box.locate([result.point for result in best])
        outside = np.count_nonzero((positions < 0) | (positions > 1), axis=1)
        return [result for result, out in zip(best, outside) if not out and not result.failed]

    def _search(self, box: MixedBox, rng: Generator, spent: int = 0) -> Search:
        # A host that has overrun its budget may go on for any time.
        budget = self.budget if spent < (self.budget or 0) else None
        given = Arguments(maxfev=budget, max_time=math.inf, population_size=self.start_size)
        terms = read_terms(box, self._strategy, given)
        return Search(box, self._strategy, terms, rng, selection_for(self.results.objectives))

    def _leaders_and_newest(self, box: MixedBox, since: int) -> tuple[list[Result], list[Result]]:
        """Split off one to two blocks of the newest results, and rank those before them."""
        leaders, reached = self._leaders.get(since, ([], since))
        while len(self.results) - reached >= 2 * _BLOCK:
            block, reached = self.results[reached : reached + _BLOCK], reached + _BLOCK
            # The newer of two equals comes first.
            leaders = self._in_order(box, block[::-1] + leaders)[:_LEADERS]
        self._leaders[since] = leaders, reached
        return leaders, self.results[reached:]

    def _in_order(self, box: MixedBox, results: list[Result]) -> list[Result]:
        if not results:
            return []
        run = self._search(box, np.random.default_rng(0)).run
        scores = run.selection.score(run, scored(np.empty((len(results), 0)), results))
        return [results[row] for row in scores.argsort(kind="stable")]


def _number(result: Result) -> int:
    return result.number


def _locate(box: MixedBox, results: Sequence[Result], relative: Collection[str]) -> Floats:
    """Return positions, with NaN for inactive variables.

    A trial that ended before it asked for all its parameters gets imputed values. Two in three get
    the median, near which candidates lie. The rest are spread, so failures count elsewhere too.
    """
    positions = np.clip(box.locate([result.codes(relative) for result in results]), -_FAR, _FAR)
    missing = np.isnan(positions)
    if missing.any():
        irrationals = np.sqrt(2) * np.cbrt(np.arange(2, box.dimension + 2))
        imputed = np.outer([1 + result.number for result in results], irrationals) % 1
        usual = np.ma.median(np.ma.masked_invalid(positions), axis=0).filled(0.5).clip(0, 1)
        imputed[[result.number % 3 > 0 for result in results]] = usual
        positions = np.where(missing, box.snap(imputed), positions)
    return np.where(box.active(np.clip(positions, 0, 1)), positions, np.nan)

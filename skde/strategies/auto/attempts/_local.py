"""An attempt by descents."""

from __future__ import annotations

import math
from dataclasses import dataclass

from skde.engine import Batch, Population, Stop, stored
from skde.numerics import Floats, Mask
from skde.strategies.auto._findings import SCAN
from skde.strategies.auto._logarithms import scale_columns
from skde.strategies.auto.searches._cma import Finish
from skde.strategies.auto.searches._scan import Scan
from skde.strategies.auto.searches._starts import fresh_points, hop_points, hop_start, most_isolated

from ._attempt import Attempt, Context, End

_USABLE = complex(0, math.inf)  # the scores below it are feasible and finite
_LEADING = 1e-6  # the lag behind the best point, as a share of the fall
_TURN_FACTOR = 1.5


@stored
@dataclass(eq=False, kw_only=True)
class LocalAttempt(Attempt):
    """Descends from a promising point, then tries to better that minimum from nearby.

    ======== ========================================== ================================
    Stage    Is                                         Then
    ======== ========================================== ================================
    restart  a fresh sample                             descend
    descend  a `Descent`                                see `_advance`
    scan     a `Scan` of each variable                  descend if it gains; `_advance`
    finish   CMA-ES, where a descent got stuck          see `_advance`
    hop      a few variables anew, or the next integer  descend
    ======== ========================================== ================================

    Attributes
    ----------
    urgent : bool
        It goes before other attempts, until it turns to hops.
    scale_free : bool
        Its sample is spread in magnitude.
    unfinished : ndarray or None
        If `best` is no exact minimum, the spread for a `Finish` there.
    unused : ndarray of bool or None
        The coordinates that have no effect at `best`, if there are any.
    misses : int or None
        The hops since `best` was found; None before the first.
    exact : bool
        A descent has found that `best` has no digits to gain.
    turns : int
        How often it has changed its coordinates.
    """

    urgent: bool = False
    scale_free: bool = False
    search: Scan | Finish | None = None
    unfinished: Floats | None = None
    unused: Mask | None = None
    misses: int | None = None
    exact: bool = False
    turns: int = 0

    def start_from(self, context: Context, point: Population) -> None:
        if not self.descend(context, point):
            self._take(context, End(point, True))

    def propose(self, context: Context) -> Batch:
        run, findings, view = context
        search = self.descent if self.stage == "descend" else self.search
        if search is not None:
            return search.propose(run, view.box)
        if self.stage == "hop" and self.best is not None:
            points = hop_points(run.rng, run.box, view.leave(self.best), self.unused)
        else:
            points = fresh_points(run.rng, run.box, findings.sample_size(run), self.scale_free)
        return Batch(view.enter(Population.unevaluated(points)).points)

    def update(self, context: Context, evaluated: Population, tag: int | None) -> bool:
        (run, findings, view), search = context, self.search
        if self.stage == "descend":
            return self._follow_descent(context, evaluated)
        if isinstance(search, Finish):
            return self._follow_finish(context, search, evaluated, tag)
        if search is not None:
            self._follow_scan(context, search, evaluated)
        elif self.stage == "hop" and self.best is not None:
            self.start_from(context, hop_start(run.rng, evaluated, self.best))
        else:
            findings.surveyed += len(evaluated)
            known = view.enter(findings.minima.found)
            self.start_from(context, most_isolated(view.box, evaluated, known))
        return False

    def _advance(self, context: Context) -> None:
        """Go on from `best`, to the first stage that has something to offer."""
        (run, findings, view), best = context, self.best
        spread, self.search = self.unfinished, None
        if best is None or not best.scores[0] < _USABLE:
            self.stage = "done"
        elif findings.may_scan and (self.urgent or findings.minima.is_best(run, best)):
            self.stage, self.search = "scan", Scan.begin(run.rng, best)
            findings.may_scan = False
        elif spread is not None and findings.parts.cma and self._leads(context, best):
            self.stage, self.unfinished = "finish", None
            self.search = Finish.begin(run, view.box, best, spread, findings.new_model(run))
        elif (self.misses or 0) < findings.hop_patience(run, self.number, self.unused is not None):
            self.stage, self.misses = "hop", self.misses or 0
            self.urgent &= bool(run.box.integer.any())  # there the hops complete the descent
        else:
            self.stage = "done"
            if self.exact and self.misses and run.box.integer.any():
                findings.minima.add(run, view.leave(best), self.number)

    def _follow_descent(self, context: Context, evaluated: Population) -> bool:
        rival = context.run.best if self.best is None else self.best
        end = self.follow(context, evaluated, float(rival.values[0]))
        if end is None:
            self._straighten(context)
        else:
            self._take(context, end)
        return end is not None

    def _take(self, context: Context, end: End) -> None:
        (run, findings, view), best, descent = context, self.best, self.descent
        gained = best is None or bool(end.point.scores[0] < best.scores[0])
        same = best is not None and findings.minima.ties(run, end.point.values[0], best.values[0])
        news = gained and not same
        self.best = end.point if gained else best
        self.exact = end.exact if news else self.exact or (end.exact and bool(same))
        if self.misses is not None:
            findings.hops[news] += 1
            self.misses = 0 if news else self.misses + 1
        if news and descent is not None:
            unused, stuck = descent.unused(run, view.box), descent.done and not end.exact
            self.unused = unused if unused.any() else None
            self.unfinished = descent.spread(run, view.box) if stuck else None
        self._advance(context)

    def _straighten(self, context: Context) -> None:
        """Try a long valley in the other coordinates, each time for longer.

        Logarithms make it straight if it trades one factor for another, and bend it if terms.
        """
        (run, findings, before), descent = context, self.descent
        patience = (25 + 5 * run.box.dimension) * _TURN_FACTOR**self.turns
        if descent is None or descent.trail.steps < patience or not scale_columns(run.box):
            return
        self.logged, self.turns = () if self.logged else scale_columns(run.box), self.turns + 1
        context = self.context(run, findings)
        self.best = None if self.best is None else context.view.enter(before.leave(self.best))
        self.start_from(context, context.view.enter(before.leave(descent.best)))

    def _follow_scan(self, context: Context, scan: Scan, evaluated: Population) -> None:
        run, findings, view = context
        scan.update(run, view.box, evaluated)
        if scan.found is not None:
            self.search, findings.may_scan = None, findings.parts.descent
            if not findings.parts.descent:
                findings.news.append(view.leave(scan.found))
            self.start_from(context, scan.found)
        elif scan.done:
            if scan.cleared and findings.minima.at(run, view.leave(scan.base)):
                findings.minima.add(run, view.leave(scan.base), SCAN)
            self._advance(context)

    def _follow_finish(
        self, context: Context, finish: Finish, evaluated: Population, tag: int | None
    ) -> bool:
        run, findings, view = context
        ended_generation = finish.update(run, view.box, evaluated, tag)
        self.best = finish.best
        if finish.verdict == Stop.CONVERGED.name:
            findings.minima.add(run, view.leave(finish.best), self.number)
        if finish.verdict is not None:
            self._advance(context)
        return ended_generation

    def _leads(self, context: Context, best: Population) -> bool:
        """Tell whether this is news, and the best point but for errors and for its own probes."""
        run, minima = context.run, context.findings.minima
        lag, fall = best.values[0] - run.best.values[0], minima.level - best.values[0]
        close = lag <= max(_LEADING * fall, 8 * minima.roughness) or minima.is_best(run, best)
        return bool(close) and not minima.at(run, context.view.leave(best))

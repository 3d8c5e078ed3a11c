"""An attempt by descents.

restart -> descend -> scan -> descend ...
              |-----> finish
              '-----> hop -> descend ...
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, Stop, stored
from skde.engine.stopping import Monitor
from skde.numerics import Mask
from skde.strategies.auto._findings import SCAN, Findings
from skde.strategies.auto._logarithms import scale_columns
from skde.strategies.auto.searches._cma import CMA
from skde.strategies.auto.searches._scan import Scan
from skde.strategies.auto.searches._starts import fresh_points, hop_points, hop_start, most_isolated

from ._attempt import Attempt
from ._evolving import PRECISION, patience

HOPN, FSZ, ST = 3, 1.5, 25


@stored
@dataclass(eq=False, kw_only=True)
class LocalAttempt(Attempt):
    """Descends from a promising point, then tries to better that minimum from nearby.

    Attributes
    ----------
    best : Population or None
        Where its best descent ended.
    misses : int
        The hops since then.
    """

    scan: Scan | None = None
    finisher: CMA | None = None
    monitor: Monitor = field(default_factory=Monitor)
    unused: Mask = field(default_factory=lambda: np.zeros(1, bool))
    misses: int = 0
    scale_free: bool = False
    hopped: bool = False

    def start_from(self, run: Run, box: Box, findings: Findings, point: Population) -> None:
        if not self.descend(run, box, findings, point):
            self._after_descent(run, box, findings, point, True)

    def propose(self, run: Run, box: Box, findings: Findings) -> Batch:
        match self.stage, self.descent, self.scan, self.finisher, self.best:
            case "descend", descent, *_ if descent:
                return descent.propose(run, box)
            case "scan", _, scan, *_ if scan:
                return scan.propose(run, box)
            case "finish", *_, finisher, _ if finisher:
                batch = finisher.propose(run, box)
                return batch
            case "hop", *_, best if best is not None:
                view = self.view(run)
                points = hop_points(run.rng, run.box, view.leave(best), self.unused, HOPN * box.dimension)
                return Batch(view.enter(Population.unevaluated(points)).points)
        points = fresh_points(run.rng, run.box, findings.sample_size(run), self.scale_free)
        return Batch(self.view(run).enter(Population.unevaluated(points)).points)

    def update(
        self, run: Run, box: Box, findings: Findings, evaluated: Population, tag: int
    ) -> bool:
        if self.stage == "descend":
            rival = run.best if self.best is None else self.best
            end = self.follow(run, box, findings, evaluated, float(rival.values[0]))
            if end is not None:
                self._after_descent(run, box, findings, *end)
            else:
                self._straighten(run, findings)
            return end is not None
        if self.stage == "finish":
            return self._follow_finisher(run, box, findings, evaluated, tag)
        if self.stage == "scan":
            self._follow_scan(run, box, findings, evaluated)
        elif self.stage == "hop":
            assert self.best is not None
            self.hopped = True
            self.start_from(run, box, findings, hop_start(run.rng, evaluated, self.best))
        else:
            findings.surveyed += len(evaluated)
            known = self.view(run).enter(findings.minima.found)
            self.start_from(run, box, findings, most_isolated(box, evaluated, known))
        return False

    def _straighten(self, run: Run, findings: Findings) -> None:
        """A long valley mostly trades one factor for another, which logarithms make straight."""
        descent, before = self.descent, self.view(run)
        if descent is None or self.logged or len(descent.trail) != ST + 5 * run.box.dimension:
            return
        self.logged = scale_columns(run.box)
        if self.logged:
            view = self.view(run)
            self.best = None if self.best is None else view.enter(before.leave(self.best))
            self.descend(run, view.box, findings, view.enter(before.leave(descent.best)))

    def _after_descent(
        self, run: Run, box: Box, findings: Findings, end: Population, exact: bool
    ) -> None:
        best = self.best
        gained = best is None or end.scores[0] < best.scores[0]
        news = gained and not (best and findings.minima.ties(run, end.values[0], best.values[0]))
        if gained:
            self.best = end
        if news and self.descent is not None:
            self.unused = self.descent.unused(run, box)
        if self.hopped:
            findings.hops[bool(news)] += 1
        self.misses, self.hopped = 0 if news else self.misses + 1, False
        usable = end.scores[0] < complex(0, math.inf)
        if usable and findings.may_scan and (self.urgent or findings.minima.is_best(run, end)):
            findings.may_scan, self.stage, self.scan = False, "scan", Scan.begin(run.rng, end)
            self.unfinished = not exact
        else:
            self.unfinished = not exact and bool(news)
            self._finish_or_hop(run, box, findings)

    unfinished: bool = False

    def _follow_scan(self, run: Run, box: Box, findings: Findings, evaluated: Population) -> None:
        scan = self.scan
        assert scan is not None
        scan.update(run, box, evaluated)
        if not scan.done:
            return
        self.scan = None
        if scan.found is not None:
            findings.may_scan = findings.parts.descent
            if not findings.may_scan:
                findings.news.append(self.view(run).leave(scan.found))
            self.start_from(run, box, findings, scan.found)
            return
        if scan.cleared and findings.minima.at(run, base := self.view(run).leave(scan.base)):
            findings.minima.add(run, base, SCAN)
        self._finish_or_hop(run, box, findings)

    def _finish_or_hop(self, run: Run, box: Box, findings: Findings) -> None:
        """Only a population can finish what a descent left at a kink or in roughness."""
        best, descent = self.best, self.descent
        assert best is not None
        usable = best.scores[0] < complex(0, math.inf)
        leads = usable and descent is not None and descent.done and self._leads(run, findings, best)
        if self.unfinished and leads and descent and findings.parts.cma and FIN:
            size = round(FSZ * (4 + 3 * math.log(box.dimension)))
            self.finisher = CMA.around(box, best, descent.spread(run, box), size)
            self.finisher.model = findings.new_model(run) if FM else None
            self.stage, self.monitor = "finish", Monitor(level=run.monitor.level)
        elif usable and self.misses < self._hop_patience(run, findings):
            self.stage, self.urgent = "hop", False
        else:
            self.stage = "done"
        self.unfinished = False

    def _hop_patience(self, run: Run, findings: Findings) -> float:
        if self.unused.any() and findings.parts.restarts and not findings.parts.gathers:
            return UP_
        finders = findings.minima.best_finders(run)[0]
        return 0 if self.number in finders and len(finders) > 1 else findings.hop_patience(run)

    def _leads(self, run: Run, findings: Findings, best: Population) -> bool:
        """One of a descent's own probes may be a little lower than its end."""
        lag, fall = best.values[0] - run.best.values[0], findings.minima.level - best.values[0]
        near = findings.minima.at(run, self.view(run).leave(best))
        return (
            bool(
                lag <= max(1e-6 * fall, 8 * findings.minima.roughness)
                or findings.minima.is_best(run, best)
            )
            and not near
        )

    def _follow_finisher(
        self, run: Run, box: Box, findings: Findings, evaluated: Population, tag: int
    ) -> bool:
        finisher = self.finisher
        assert finisher is not None and self.best is not None
        if evaluated.scores.min() < self.best.scores[0]:
            self.best = evaluated[evaluated.best_row()]
        if not finisher.update(run, box, evaluated, bool(tag)):
            return False
        verdict = self.monitor.judge(finisher.members, box, PRECISION, patience(box), run.roughness)
        if verdict is not None:
            if verdict is Stop.CONVERGED:
                findings.minima.add(run, self.view(run).leave(self.best), self.number)
            self.finisher = None
            self._finish_or_hop(run, box, findings)
        return True


HI, FIN, FM, UP_, CHG = 0, 1, 1, 4, 1e-3

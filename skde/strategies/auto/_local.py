"""Descents from fresh samples and from around the best point: multistart and basin hopping."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.numerics import Floats
from skde.numerics.local._descent import Descent
from skde.strategies._descent import BoxDescent
from skde.strategies._scales import scales

from ._attempt import Attempt, Parts
from ._cma import CMAAttempt
from ._evidence import DESCENT_HIT, USABLE, Evidence
from ._scan import MOST_SCANNED, Scan
from ._tune import T

_NEAR, _NEARLY_DOWN = 0.03, 1e-4  # to a known minimum: in scales, and of the descent's decrease
_HOPELESS = T("hopeless", 0.01)  # the gain of the latest steps, as a share of the lag behind the best point


@stored
@dataclass(eq=False, kw_only=True)
class DescentAttempt(Attempt):
    """Evaluates some `candidates`, and descends from the best of them."""

    candidates: Floats | None = None
    start: Population | None = None
    hits: int = 0
    descends: bool = True
    noisy: bool = True
    earlier: Descent | None = None
    descent: BoxDescent | None = None
    bar: complex | None = None
    unlike: complex | None = None
    exact: bool = False
    urgent: bool = False

    def begin(self, run: Run, start: Population) -> DescentAttempt:
        self.candidates = None
        if self.descends and (self.bar is None or start.scores[0] <= self.bar):
            self.descent = BoxDescent.begin(run, start, self.noisy, self.earlier)
        self.done = self.descent is None
        return self

    def propose(self, run: Run) -> Batch:
        if self.descent is None:
            return Batch(self.candidates, phase="restart", probe=self.descends and not run.terms.residuals and not run.box.integer.any())
        batch = self.descent.propose(run)
        batch.phase = "descend"
        return batch

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        if self.descent is None:
            same = evaluated.scores == self.unlike
            evaluated = (evaluated if same.all() else evaluated[~same]).join(self.start)
            self.begin(run, evaluated[evaluated.best_row()])
            return False
        state, steps = self.descent.state, self.descent.state.steps
        self.descent.update(run, evaluated)
        if state.steps == 0:
            evidence.effective |= ~self.descent.ineffective(run) & ~run.box.integer
        if self.descent.best.violations[0] > 0:
            self.done = state.done
        elif state.done or state.steps > steps:
            self._review(run, evidence, self.descent)
        return False

    def _review(self, run: Run, evidence: Evidence, descent: BoxDescent) -> None:
        """End at a minimum, close to a known one, or when the best point is out of reach."""
        state, value, known = descent.state, descent.state.values[-1], evidence.minima
        lags = value - known.values
        down = (lags >= 0) & (lags <= _NEARLY_DOWN * state.decrease)
        rows = [row for row in evidence.near(run, descent.best, _NEAR) if down[row]] if down.any() else []
        lag = value - run.best.values[0]
        patience = 3 if evidence.misses + len(known) > T("many", 4) else (T('fp', 5) if run.terms.residuals else 3 * len(state.here.point) + 5)
        evidence.fruitless += (bool(rows) or state.done or state.gain(patience) < _HOPELESS * lag) / (T('fr', 5) + 2 * run.box.dimension)
        if rows:
            self.done = self.exact = True
            evidence.add(run, known[rows[0]], self.hits)
        elif state.done:
            self.done = True
            if lag < 8 * state.here.noise[0] or lag == 0:
                evidence.noise = float(state.here.noise[0])
            idle = descent.ineffective(run) & ~run.box.integer
            evidence.effective |= ~idle & ~run.box.integer
            equalled = (np.abs(lags) <= evidence.tolerance(run, value)).any()
            self.exact = state.exact or bool(equalled)
            if self.exact and not run.box.integer.any():
                evidence.add(run, descent.best, self.hits, idle)
        elif state.gain(patience) < _HOPELESS * lag:
            self.done = True
            evidence.misses += self.hits * (not descent.ineffective(run).any())


@stored
@dataclass(eq=False)
class LocalSearch:
    """Chooses the next local attempt."""

    parts: Parts
    first: Population | None
    started: int = 0
    turn: int = 0
    examined: complex = complex(np.inf, np.inf)
    follow_ups: list[str] = field(default_factory=list)
    may_scan: bool = True
    noisy: bool = True
    earlier: Descent | None = None
    spread: Floats | None = None

    def is_pending(self, attempts: list[Attempt]) -> bool:
        return bool(self.first is not None or self.follow_ups or any(isinstance(a, Scan) or getattr(a, "urgent", False) or (isinstance(a, CMAAttempt)) for a in attempts))

    def is_urgent(self, run: Run, evidence: Evidence, attempts: list[Attempt]) -> bool:
        if self.follow_ups:
            return True
        for attempt in attempts:
            if isinstance(attempt, Scan):
                return True
            if isinstance(attempt, DescentAttempt) and attempt.urgent:
                return attempt.descent is None or attempt.descent.state.agreement > T("agree", 0.5)
        return not run.terms.spend_budget and len(evidence.minima) == 1 and not evidence.misses

    def absorb(self, run: Run, evidence: Evidence, attempts: list[Attempt], foreign: Population) -> None:
        if foreign.scores.min() <= run.best.scores[0] and self._is_new(run, evidence) and self.parts.descent:
            self.follow_ups = ["descend"]
            attempts[:] = [a for a in attempts if a.out or getattr(a, "hits", 0) and run.terms.x0 is not None]

    def begin(self, run: Run, evidence: Evidence, attempts: list[Attempt]) -> Attempt | None:
        attempt = self._next(run, evidence)
        if attempt is not None and attempt.done:
            self.examined = complex(run.best.scores[0])
            return None
        return attempt

    def _next(self, run: Run, evidence: Evidence) -> Attempt | None:
        first, self.first, parts = self.first, None, self.parts
        if first is not None and not parts.descent:
            first, self.follow_ups = None, ["scan"]
        if first is not None:
            attempt = self._descent(evidence, hits=DESCENT_HIT, urgent=True)
            if run.terms.x0 is not None and not run.generation:
                return attempt.begin(run, first[0])
            if scales(run).wide.any():
                attempt.start, attempt.candidates = run.best, self._sample(run, evidence)
                return attempt
            if T("centre", 1):
                attempt.start, attempt.candidates = run.best, first.points[first.order()[: len(first) // 2]].mean(axis=0, keepdims=True)
                return attempt
            return attempt.begin(run, run.best)
        while self.follow_ups:
            if attempt := self._follow_up(run, evidence, self.follow_ups.pop(0)):
                return attempt
        if not parts.restarts or not (parts.descent or run.box.integer.any()):
            return None
        self.turn += 1
        if self.turn % 2 == 0 and parts.descent and self._is_new(run, evidence) and T("polishrec", 1):
            return self._descent(evidence).begin(run, run.best)
        if self.turn % 2 and parts.descent and not run.box.integer.any():
            return self._descent(evidence, hits=DESCENT_HIT, candidates=self._sample(run, evidence))
        return self._descent(evidence, hits=T("hophit", 0.5) * run.terms.residuals, candidates=self._hops(run, evidence), unlike=complex(run.best.scores[0]))

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        """Plan what to try around a new best point."""
        if not isinstance(attempt, DescentAttempt) or attempt.descent is None:
            if self._is_new(run, evidence):
                self.follow_ups = ["descend"] if self.parts.descent else ["scan"]
                if not self.parts.descent:
                    self.examined = complex(run.best.scores[0])
            if isinstance(attempt, Scan):
                self.may_scan = attempt.gained
            return
        state, best = attempt.descent.state, attempt.descent.best
        self.noisy = state.here.is_noisy
        lag = best.values[0] - run.best.values[0]
        close = lag <= max(1e-6 * state.decrease, 8 * state.here.noise[0])
        if (close or not evidence.beats(run, complex(run.best.scores[0]), complex(best.scores[0]))) and self._is_new(run, evidence):
            self.examined = complex(run.best.scores[0])
            self.follow_ups = ["flip", "scan"] + ["finish"] * (not attempt.exact)
            self.earlier = state if attempt.exact else None

    def _is_new(self, run: Run, evidence: Evidence) -> bool:
        return evidence.beats(run, complex(run.best.scores[0]), self.examined)

    def _follow_up(self, run: Run, evidence: Evidence, name: str) -> Attempt | None:
        box, best = run.box, run.best
        if name == "descend":
            return self._descent(evidence, urgent=True).begin(run, best)
        if not best.scores[0] < USABLE:
            return None
        if name == "flip":
            point = best.points[0]
            other = np.where(point == box.lower, box.upper, box.lower)
            ends = ((point == box.lower) | (point == box.upper)) & ~box.unbounded.any(axis=0)
            if not ends.any():
                return None
            flips = np.where(np.arange(box.dimension) == np.flatnonzero(ends)[:, None], other, point)
            bar = best.scores[0] + 1j * evidence.tolerance(run, float(best.values[0]))
            return self._descent(evidence, candidates=flips, bar=complex(bar), urgent=True)
        if name == "scan":
            if self.parts.scan and self.may_scan and not run.terms.residuals and run.limits is None and 1 < box.dimension <= MOST_SCANNED:
                return Scan.begin(run, best)
            return None
        return CMAAttempt.around(run, self.parts, best) if self.parts.cma and T("finish", 1) else None

    def _descent(self, evidence: Evidence, **settings: object) -> DescentAttempt:
        earlier = self.earlier if len(evidence.minima) == 1 else None
        return DescentAttempt(descends=self.parts.descent, noisy=self.noisy, earlier=earlier, **settings)

    def _sample(self, run: Run, evidence: Evidence) -> Floats:
        around = None
        if scales(run).wide.any() and len(evidence.minima) and run.rng.random() < T("pnear", 0.6):
            around = np.where(evidence.minima.outputs["idle"][0], 0.0, evidence.minima.points[0])
        return scales(run).sample(run.rng, min(max(10, T("ss", 3) * run.box.dimension), 100), around)

    def _hops(self, run: Run, evidence: Evidence) -> Floats:
        """Return copies of the best point, in which the same few variables are drawn anew."""
        size, rng = run.box.dimension, run.rng
        count = max(1, int((size / 2 + 1) ** rng.random() + rng.random()))
        drawn = (np.arange(size) - rng.integers(size)) % size < count
        if len(evidence.minima) and (idle := (evidence.minima.outputs["idle"][0] > 0)).any() and rng.random() < T("pidle", .7):
            drawn = idle | (drawn & (rng.random() < 0.5))
            count = size
        points = np.where(drawn, self._sample(run, evidence), run.best.points)
        return points[: T("hopn", 2) * count]

"""Descents from fresh samples and from around the best point: multistart and basin hopping.

The first descent starts from ``x0``, or else from the best of the first points. Later ones take
turns: one starts afresh, and the next *hops*, which means that it keeps part of the best point and
draws the rest anew (compare the basin hopping of Wales and Doye, 1997). A new best minimum gets
three follow-ups: a scan if the variables act independently, far moves of one variable at a time,
and a small CMA-ES if the descent was stuck.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.engine._population import USABLE, WORST
from skde.numerics import Floats, Mask
from skde.numerics.local._descent import Descent
from skde.numerics.local._quasi_newton import QuasiNewton
from skde.strategies._descent import BoxDescent
from skde.strategies._scales import scales

from ._cma import CMAAttempt
from ._population import PopulationAttempt
from ._scan import MOST_SCANNED, Scan
from ._search import Attempt, Searcher, mean_of_best, sample_size
from ._verdict import FINE, ROUGH, Evidence

_NEAR = 0.03  # a descent may join a known minimum this close, in units of each variable's scale
_NEARLY_DOWN = 1e-4  # and this little above it, as a share of the descent's total decrease
_HOPELESS = 0.01  # give up if the latest steps gain less than this share of the gap to the best
# The steps over which that is judged. BFGS may need several for each variable to learn a valley,
# but that is not worth it among many minima.
_STEPS, _STEPS_PER_VARIABLE, _STEPS_AMONG_MANY, _MANY_MINIMA = 5, 3, 3, 4
_LAST_STEP = 1e4  # in tolerances: the most that the step before a precise enough point may gain
# A descent has ended at the best point if it is within this share of its decrease, or within so
# many standard deviations of its noise.
_AT_THE_BEST, _DEVIATIONS = 1e-6, 8

_LIKE_THE_BEST = 0.6  # the chance that a start has about the magnitudes of the best minimum
_INTEGER_HOP, _IDLE_HOP = 0.5, 0.7  # the chances that a hop moves an integer, or the idle variables
_MOVES_PER_VARIABLE, _MOST_MOVES = 5, 200
_ITERATIONS_IF_ALONE = 8  # in very few variables, lines through the best point cover much more
_WIDE_SHARE = 0.25  # of a wide batch; the rest serves the populations better
_PRIOR, _PRIOR_UNDER_CONSTRAINTS = 0.4, 2.5
_HALF_LIFE = 15  # of those weights, in attempts without a gain


@stored
@dataclass(eq=False, kw_only=True)
class DescentAttempt(Attempt):
    """Evaluates some `candidates`, and descends from the best of them or from `start`."""

    candidates: Floats | None = None
    start: Population | None = None
    worst_start: complex | None = None  # it descends only from a score that is no worse
    unchanged: complex | None = None  # a candidate with this score is passed over
    descends: bool = True
    skips_repair: bool = False  # the candidates are evaluated as they are
    urgent: bool = False  # see `Searcher.is_urgent`
    noisy: bool = True  # this and `earlier` are for `Descent.begin`
    earlier: Descent | None = None
    descent: BoxDescent | None = None
    sloped: bool | None = None  # the first probes of the descent differed from its start
    exact: bool = False  # it has ended at a true minimum

    def begin(self, run: Run, start: Population) -> DescentAttempt:
        self.candidates = None
        if self.descends and (self.worst_start is None or start.scores[0] <= self.worst_start):
            self.descent = BoxDescent.begin(run, start, self.noisy, self.earlier)
        self.done = self.descent is None
        return self

    def propose(self, run: Run) -> Batch:
        if self.descent is not None:
            return self.descent.propose(run)
        assert self.candidates is not None
        return Batch(self.candidates, phase="restart", probe=self.skips_repair)

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        if self.descent is None:
            same = evaluated.scores == self.unchanged
            starts = (evaluated if same.all() else evaluated[~same]).join(self.start)
            self.begin(run, starts[starts.best_row()])
        else:
            self._step(run, evidence, self.descent, evaluated)
        if self.done and self.origin == "hop" and not self.gained:
            moved = self.descent is not None and self.descent.state.steps and self.sloped
            if not (moved and self.exact):  # it may only have changed what does not matter
                self.reached = WORST
        return False

    def _step(
        self, run: Run, evidence: Evidence, descent: BoxDescent, evaluated: Population
    ) -> None:
        state, steps = descent.state, descent.state.steps
        if self.sloped is None:
            self.sloped = bool((evaluated.scores != descent.best.scores).any())
        descent.update(run, evaluated)
        if state.done or not state.steps:
            evidence.effective |= ~descent.ineffective(run) & ~run.box.integer
        if descent.best.violations[0] > 0:
            self.done = state.done
            return
        if self._is_precise_enough(run, evidence, state):
            state.done = state.exact = True
        if state.done or state.steps > steps:
            self._review(run, evidence, descent)
        if self.done and self.origin != "best":
            smooth = state.exact or (self.sloped and state.trusts_model and not state.done)
            evidence.note_landscape(bool(smooth), not (smooth or self.sloped))

    def _is_precise_enough(self, run: Run, evidence: Evidence, state: Descent) -> bool:
        """Tell whether BFGS has converged but for digits that nobody has asked for."""
        method, value = state.method, state.values[-1]
        begun = isinstance(method, QuasiNewton) and state.stage is None and not method.tried
        if state.done or not begun or state.here.is_noisy or not state.trusts_model:
            return False
        leads = value <= run.best.values[0] + evidence.tolerance(run, value)
        if leads and run.terms.polish and not run.terms.tolerances:
            return False
        assert isinstance(method, QuasiNewton)
        tolerance = evidence.tolerance(run, value, FINE)
        predicted = -float(method.direction @ state.here.slopes[:, 0]) / 2
        return predicted < tolerance and state.gain(1) < _LAST_STEP * tolerance

    def _review(self, run: Run, evidence: Evidence, descent: BoxDescent) -> None:
        """End at a minimum, close to a known one, or when the best point is out of reach."""
        state, value = descent.state, descent.state.values[-1]
        lags, lag = value - evidence.minima.values, value - run.best.values[0]
        down = (lags >= 0) & (lags <= _NEARLY_DOWN * state.decrease)
        rows = evidence.near(run, descent.best, _NEAR) if down.any() else ()
        steps = _STEPS + _STEPS_PER_VARIABLE * len(state.here.point) * (not run.terms.residuals)
        steps = _STEPS_AMONG_MANY if evidence.abandoned + len(lags) > _MANY_MINIMA else steps
        if known := [row for row in rows if down[row]]:
            self.done = self.exact = True
            self.reached = complex(evidence.minima.scores[known[0]])
        elif state.done:
            self.done = True
            # What looks like noise to a descent that is stuck may be steps or small minima.
            if lag <= _DEVIATIONS * state.here.noise[0] and (state.exact or run.terms.residuals):
                evidence.noise = float(state.here.noise[0])
            as_known = np.abs(lags) <= evidence.tolerance(run, value, FINE)
            self.exact = state.exact or bool(as_known.any())
            if self.exact and not run.box.integer.any():
                idle, singular = descent.ineffective(run), descent.is_singular(run)
                evidence.note_minimum(run, descent.best, idle, singular)
            elif self.exact:  # it is none in the integers, but it shows that there are others
                evidence.abandoned += lag > evidence.tolerance(run, value, ROUGH)
        elif state.gain(steps) < _HOPELESS * lag:
            self.done = True
            if state.trusts_model and not descent.ineffective(run).any():
                evidence.abandoned += self.is_independent


@stored
@dataclass(eq=False)
class LocalSearch(Searcher):
    """Chooses the next local attempt."""

    turn: int = 0
    handed: Population | None = None  # the end of a population, from which to descend next
    examined: complex = WORST  # the last best score that was given `follow_ups`
    follow_ups: list[str] = field(default_factory=list)
    tied: Mask | bool = False  # the variables that an equality keeps from moving alone there
    may_scan: bool = True  # no scan has been in vain yet
    noisy: bool = True  # whether the last descent found noise
    earlier: Descent | None = None  # a descent whose Hessian gives the next a warm start

    def begin(self, run: Run, evidence: Evidence) -> Attempt | None:
        attempt = self._next(run, evidence)
        if attempt is not None and attempt.done:  # no descent can start from the best point
            self.examined = complex(run.best.scores[0])
            return None
        return attempt

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        """Plan what to try around a new best point."""
        best = complex(run.best.scores[0])
        if isinstance(attempt, Scan):
            self.may_scan = attempt.joined
        if isinstance(attempt, PopulationAttempt) and attempt.unfinished and self.switches.descent:
            elsewhere = evidence.beats(run, best, attempt.reached, ROUGH)
            self.handed = attempt.best if elsewhere and evidence.smooth > evidence.flat else None
        if not isinstance(attempt, DescentAttempt) or attempt.descent is None:
            if self._is_new(run, evidence) and self.switches.descent:
                self.follow_ups = ["descend"]
            elif self._is_new(run, evidence):
                self.examined, self.follow_ups = best, ["scan"]
            return
        state, end = attempt.descent.state, complex(attempt.descent.best.scores[0])
        self.noisy = state.here.is_noisy
        close = end.imag - best.imag <= max(
            _AT_THE_BEST * state.decrease, _DEVIATIONS * state.here.noise[0]
        )
        if (close or not evidence.beats(run, best, end, FINE)) and self._is_new(run, evidence):
            self.examined, self.tied = best, attempt.descent.tied(run)
            self.follow_ups = ["scan", "move"] + ["finish"] * (not attempt.exact)
            self.earlier = state if attempt.exact else None
        elif attempt.number == 1:  # scan early, even if another search holds the best point
            self.follow_ups.append("scan")

    def absorb(self, run: Run, evidence: Evidence, foreign: Population) -> None:
        leads = foreign.scores.min() <= run.best.scores[0] and self._is_new(run, evidence)
        if leads and self.switches.descent:
            self.follow_ups = ["descend"]
            # The descent from x0 always runs to its end.
            if run.terms.x0 is None or self.started > 1:
                self.attempts = [attempt for attempt in self.attempts if attempt.out]

    def close(self, run: Run, evidence: Evidence) -> None:
        """See that the best point gets a descent before the budget ends."""
        if not any(attempt.reached == run.best.scores[0] for attempt in self.attempts):
            self.absorb(run, evidence, run.best)

    def prior(self, run: Run, evidence: Evidence) -> float:
        """It suits smooth landscapes and constraints, but less so as descents fail to gain."""
        weight = _PRIOR * evidence.smooth
        if run.limits is not None:  # unlike a population's, its points need no repair
            weight = _PRIOR_UNDER_CONSTRAINTS * (1 + (run.limits.calls - 1) * evidence.smooth)
        if any(isinstance(attempt, CMAAttempt) for attempt in self.attempts):
            return max(weight, _PRIOR)  # the verdict waits for it
        return self.switches.descent * weight / (1 + evidence.attempts_since_record / _HALF_LIFE)

    def is_urgent(self, run: Run, evidence: Evidence) -> bool:
        if self.follow_ups or any(isinstance(attempt, Scan) for attempt in self.attempts):
            return True
        for attempt in self.attempts:
            if isinstance(attempt, DescentAttempt) and attempt.urgent:
                return attempt.descent is None or attempt.descent.state.trusts_model
        # With only one smooth minimum in sight, descents confirm it for the fewest points.
        confirms = self.switches.descent and not (run.terms.spend_budget or run.box.integer.any())
        return (
            confirms and bool(len(evidence.minima)) and evidence.is_unimodal and evidence.is_smooth
        )

    def is_pending(self) -> bool:
        routine = all(isinstance(a, DescentAttempt) and not a.urgent for a in self.attempts)
        return self.first is not None or bool(self.follow_ups) or not routine

    def _next(self, run: Run, evidence: Evidence) -> Attempt | None:
        first, self.first, switches = self.first, None, self.switches
        if first is not None and switches.descent:
            return self._first_descent(run, evidence, first)
        if first is not None:
            self.follow_ups = ["scan"]
        while self.follow_ups:
            if attempt := self._follow_up(run, evidence, self.follow_ups.pop(0)):
                return attempt
        if self.handed is not None:
            start, self.handed = self.handed, None
            attempt = self._descent(evidence, origin="population", urgent=True).begin(run, start)
            if not attempt.done:
                return attempt
        descends = switches.descent or run.box.integer.any()
        return self._restart(run, evidence) if switches.restarts and descends else None

    def _restart(self, run: Run, evidence: Evidence) -> Attempt | None:
        switches = self.switches
        slots_taken = len(self.attempts) * (run.box.dimension + 4)
        if slots_taken >= _WIDE_SHARE * run.width and not switches.favours_descents(run):
            return None
        self.turn += 1
        if self.turn % 2 == 0 and switches.descent and self._is_new(run, evidence):
            return self._descent(evidence).begin(run, run.best)
        if self.turn % 2 and switches.descent and not run.box.integer.any():
            return self._descent(evidence, origin="fresh", candidates=self._sample(run, evidence))
        hops, best = self._hops(run, evidence), complex(run.best.scores[0])
        return self._descent(evidence, origin="hop", candidates=hops, unchanged=best)

    def _first_descent(self, run: Run, evidence: Evidence, first: Population) -> Attempt:
        attempt, x0 = self._descent(evidence, origin="fresh", urgent=True), run.terms.x0
        if x0 is not None and not run.generation:
            return attempt.begin(run, first[0])
        attempt.start = run.best
        if scales(run).wide.any():
            attempt.candidates = self._sample(run, evidence)
        else:
            attempt.candidates = run.box.clip(mean_of_best(first, len(first) // 2)[None])
        return attempt

    def _follow_up(self, run: Run, evidence: Evidence, name: str) -> Attempt | None:
        box, best, switches = run.box, run.best, self.switches
        if name == "descend":
            return self._descent(evidence, urgent=True).begin(run, best)
        if not best.scores[0] < USABLE:
            return None
        if name == "finish":
            return CMAAttempt.around(run, switches, best) if switches.cma else None
        if name == "scan":
            plain = run.limits is None and not run.terms.residuals
            scans = switches.scan and self.may_scan and plain and 1 < box.dimension <= MOST_SCANNED
            return Scan.begin(run, best) if scans else None
        if not len(moves := self._single_moves(run)):
            return None
        worst = complex(0, best.values[0] + evidence.tolerance(run, float(best.values[0]), FINE))
        same = complex(best.scores[0])
        return self._descent(
            evidence, candidates=moves, worst_start=worst, unchanged=same, urgent=True
        )

    def _single_moves(self, run: Run) -> Floats:
        """Return copies of the best point, in each of which one variable lies far away."""
        box, point = run.box, run.best.points[0]
        # A variable on a bound may be a phase, whose minimum lies just inside the other end.
        ends = ((point == box.lower) | (point == box.upper)) & ~box.unbounded.any(axis=0)
        columns, values = np.flatnonzero(ends), np.where(point == box.lower, box.upper, box.lower)
        values = values[columns]
        if self.switches.scan and not run.terms.residuals:
            alone = _ITERATIONS_IF_ALONE * run.terms.iteration_points
            count = max(_MOVES_PER_VARIABLE, min(alone // box.dimension**3, _MOST_MOVES))
            drawn = scales(run).sample(run.rng, count)
            columns = np.append(columns, np.indices(drawn.shape)[1])
            values = np.append(values, drawn)
        moved = np.arange(box.dimension) == columns[:_MOST_MOVES, None]
        allowed = ~(moved & self.tied).any(axis=1)
        return np.where(moved, values[:_MOST_MOVES, None], point)[allowed]

    def _is_new(self, run: Run, evidence: Evidence) -> bool:
        return evidence.beats(run, complex(run.best.scores[0]), self.examined, FINE)

    def _descent(self, evidence: Evidence, **settings: Any) -> DescentAttempt:
        attempt = DescentAttempt(
            descends=self.switches.descent, skips_repair=self.switches.skips_repair, **settings
        )
        attempt.noisy = self.noisy
        attempt.earlier = self.earlier if len(evidence.minima) == 1 else None
        return attempt

    def _sample(self, run: Run, evidence: Evidence) -> Floats:
        """Return a sample of random size, since the best of a large one tends to one basin."""
        around, rng = None, run.rng
        if scales(run).wide.any() and len(evidence.minima) and rng.random() < _LIKE_THE_BEST:
            around = np.where(evidence.idle[0], 0.0, evidence.minima.points[0])
        most = sample_size(run.box.dimension)
        count = round(most ** min(1, 2 * rng.random())) if self.turn else most
        return scales(run).sample(rng, count, around)

    def _hops(self, run: Run, evidence: Evidence) -> Floats:
        """Return copies of the best point, in which the same few variables are drawn anew."""
        box, size, rng = run.box, run.box.dimension, run.rng
        if self.switches.descent and box.integer.any() and rng.random() < _INTEGER_HOP:
            # The next integer is often worse until the continuous variables have followed it.
            chances = rng.random(size) + ~box.integer
            moved = chances <= max(chances.min(), 1 / box.integer.sum())
            steps = moved * rng.choice([-1, 1], size) * box.width / box.levels
            return box.clip(run.best.points + steps)
        count = max(1, int((size / 2 + 1) ** rng.random() + rng.random()))
        drawn = (np.arange(size) - rng.integers(size)) % size < count
        if evidence.idle[:1].any() and rng.random() < _IDLE_HOP:  # only those lead off the plateau
            drawn, count = evidence.idle[0] | (drawn & (rng.random() < 0.5)), size
        # Under constraints the best of several is the most feasible, and that leads straight back.
        count = 2 * count if run.limits is None else 1
        return np.where(drawn, self._sample(run, evidence)[:count], run.best.points)

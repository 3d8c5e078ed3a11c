"""Runs of CMA-ES that look for the best basin, and then one that refines it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from skde.engine import Batch, Population, Run, Stop, Strategy
from skde.engine.space import sample
from skde.engine.stopping import Precision

from ._track import Track

_PRECISION = Precision(1e-12, 1e-6)
_FIRST_SPREAD = 0.25  # of the box
_EXPLORING = 0.5  # of a budget
_TRACKS_WITHOUT_BUDGET = 2
_MOST_SIZE = 1000
GENS, GROW, LAST, GI = 30, 1.0, 25, 1


@dataclass(frozen=True, kw_only=True)
class NoisySearch(Strategy):
    """Its memory holds the `track` under way, those that have `ended`, and whether it `refines`."""

    restarts: bool = True

    min_size: ClassVar[int] = 4
    memory_version: ClassVar[int] = 101  # never one of `Auto`'s, whose place it takes
    counts_points: ClassVar[bool] = True
    concurrent: ClassVar[bool] = True

    def settle(self, run: Run, evaluated: Population) -> None:
        memory, run.population = run.memory, evaluated
        run.monitor.observe(evaluated)
        memory.ended, memory.refines, memory.verdict, memory.number = [], False, None, 0
        leaders = evaluated.join(run.best)
        centre = leaders.points[leaders.order()[: max(2, len(evaluated) // 4)]].mean(axis=0)
        given = run.terms.x0 is not None and (run.best.points[0] == run.terms.x0).all()
        centre = run.best.points[0] if given else centre
        memory.track = Track.around(run.box, centre, _FIRST_SPREAD, _first_size(run))

    def propose(self, run: Run) -> Batch:
        batch: Batch = run.memory.track.propose(run)
        batch.tag = run.memory.number, batch.tag
        return batch

    def select(self, run: Run, trials: Population) -> bool:
        memory, (number, repeats) = run.memory, run.batch.tag
        track: Track = memory.track
        if number != memory.number or not track.update(run, trials, repeats):
            return True
        run.population = track.members
        converged = run.monitor.has_converged(track.members, run.box, _PRECISION)
        estimates = Population.join(
            track.estimate(run.box), *(t.estimate(run.box) for t in memory.ended)
        )
        run.minima = estimates if memory.refines else estimates[estimates.order()]
        late = run.npoints > _EXPLORING * run.terms.maxfev
        if (
            converged
            or track.has_settled(run.box)
            or (
                late
                and memory.ended
                and not memory.refines
                and run.npoints > 0.7 * run.terms.maxfev
            )
        ):
            self._end_track(run, converged)
        return False

    def absorb(self, run: Run, foreign: Population) -> None:
        run.memory.track.arrived.append(foreign[foreign.order()[: run.memory.track.size // 4]])

    def verdict(self, run: Run) -> Stop | None:
        verdict = run.memory.verdict
        return None if verdict is None or run.terms.spend_budget else Stop[verdict]

    def is_close_enough(self, run: Run) -> bool:
        return False

    def _end_track(self, run: Run, converged: bool) -> None:
        memory, terms, track = run.memory, run.terms, run.memory.track
        left = terms.maxfev - run.npoints
        if memory.refines:
            if track.size >= 4 * _first_size(run) or converged:
                memory.verdict = (Stop.CONVERGED if converged else Stop.STAGNATED).name
            if terms.maxfev == math.inf and track.noisy_for % (6 + run.box.dimension) == 0:
                track.size = min(2 * track.size, _MOST_SIZE)
            return
        tracks = [*memory.ended, track]
        memory.number += 1
        if terms.maxfev < math.inf:
            goes_on = left - track.spent > (1 - _EXPLORING - 0.2) * terms.maxfev or converged
        else:
            goes_on = len(tracks) < _TRACKS_WITHOUT_BUDGET
        if goes_on and self.restarts:
            memory.ended = sorted(tracks, key=lambda t: t.estimate(run.box).values[0])[:4]
            centre = sample(run.rng, run.box, 3).mean(axis=0)
            memory.track = Track.around(run.box, centre, _FIRST_SPREAD, round(GROW * track.size))
            return
        order = Population.join(*(each.estimate(run.box) for each in tracks)).order()
        memory.track, *memory.ended = (tracks[row] for row in order)
        memory.refines, best = True, memory.track
        if left < math.inf:
            best.size = max(best.size, min(int(left / LAST), _MOST_SIZE))


def _first_size(run: Run) -> int:
    """Return as many members as leave a budget enough generations for one run to converge."""
    dimension, maxfev = run.box.dimension, run.terms.maxfev
    least = 4 + 3 * math.log(dimension)
    wanted = 3 * least if maxfev == math.inf else maxfev / (GENS * (dimension + GI))
    return round(max(least, min(wanted, 10 * least), run.width - 2))

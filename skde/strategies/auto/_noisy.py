"""Runs of CMA-ES that look for the best basin, and then one that refines it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from skde.engine import Batch, Population, Run, Stop, Strategy
from skde.engine.space import sample
from skde.engine.stopping import Precision

from ._track import Track, patience

_PRECISION = Precision(1e-12, 1e-6)
_FIRST_SPREAD = 0.25  # of the box
_EXPLORING = 0.7  # of a budget; the rest refines
_TRACKS_WITHOUT_BUDGET, _MOST_KEPT = 2, 4
_GENERATIONS, _REFINING_GENERATIONS = 30, 25  # the first for each variable
_MOST_SIZE = 1000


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
        estimates = _estimates(run, [track, *memory.ended])
        run.minima = estimates if memory.refines else estimates[estimates.order()]
        converged = run.monitor.has_converged(track.members, run.box, _PRECISION)
        over = converged or track.has_settled(run.box)
        if memory.refines and over:
            _refine_further(run, converged)
        elif not memory.refines and (over or (memory.ended and _is_late(run, 0))):
            self._begin_next(run, converged)
        return False

    def absorb(self, run: Run, foreign: Population) -> None:
        run.memory.track.arrived.append(foreign[foreign.order()[: run.memory.track.size // 4]])

    def verdict(self, run: Run) -> Stop | None:
        verdict = run.memory.verdict
        return None if verdict is None or run.terms.spend_budget else Stop[verdict]

    def is_close_enough(self, run: Run) -> bool:
        return False

    def _begin_next(self, run: Run, converged: bool) -> None:
        """Explore with another track if one is affordable, or else refine the best."""
        memory, maxfev, last = run.memory, run.terms.maxfev, run.memory.track
        tracks = [*memory.ended, last]
        tracks = [tracks[row] for row in _estimates(run, tracks).order()[:_MOST_KEPT]]
        memory.number += 1
        if maxfev < math.inf:
            explores = converged or not _is_late(run, last.spent)
        else:
            explores = memory.number < _TRACKS_WITHOUT_BUDGET
        if explores and self.restarts:
            centre = sample(run.rng, run.box, 3).mean(axis=0)
            memory.track = Track.around(run.box, centre, _FIRST_SPREAD, last.size)
            memory.ended = tracks
            return
        (memory.track, *memory.ended), memory.refines = tracks, True
        if maxfev < math.inf:
            size = min(int((maxfev - run.npoints) / _REFINING_GENERATIONS), _MOST_SIZE)
            memory.track.size = max(memory.track.size, size)


def _refine_further(run: Run, converged: bool) -> None:
    """Without a budget the members double, which averages more noise out, and twice is enough."""
    track: Track = run.memory.track
    if converged or track.size >= min(4 * _first_size(run), _MOST_SIZE):
        run.memory.verdict = (Stop.CONVERGED if converged else Stop.STAGNATED).name
    if run.terms.maxfev == math.inf and track.noisy_for % patience(run.box) == 0:
        track.size = min(2 * track.size, _MOST_SIZE)


def _estimates(run: Run, tracks: list[Track]) -> Population:
    return Population.join(*(track.estimate(run.box) for track in tracks))


def _is_late(run: Run, further: int) -> bool:
    return run.npoints + further > _EXPLORING * run.terms.maxfev


def _first_size(run: Run) -> int:
    """Return as many members as leave a budget enough generations for one track to converge."""
    dimension, maxfev = run.box.dimension, run.terms.maxfev
    least = 4 + 3 * math.log(dimension)
    wanted = 3 * least if maxfev == math.inf else maxfev / (_GENERATIONS * (dimension + 1))
    return round(max(least, min(wanted, 10 * least), run.width - 2))

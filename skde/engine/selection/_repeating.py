"""The selection for one value that may be noisy. It finds that out by repeating a point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skde.engine._batch import Batch
from skde.engine._population import Population
from skde.engine._stop import Stop
from skde.engine.persistence._plain import stored

from ._race import Race
from ._scalar import Selection

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from skde.engine import Run

# A repeat that differs by no more than either share only jitters in its last digits.
_JITTER_OF_VALUE, _JITTER_OF_FALL = 1e-6, 1e-11
_RACE_SHARE, _SHORTEST_RACE, _LONGEST_RACE = 0.02, 24, 400
_USUAL_RACE = 200  # points, without a budget
_REFRESHED = 0.1  # of the members, in each generation


@stored
@dataclass(eq=False)
class Repeating(Selection):
    """Repeats the best point once early, and once more before a success.

    If the value changes, the search ends with a `Race`. Until then the leading members are
    evaluated again in each generation, so that no lucky draw holds its place, unless the strategy
    averages by itself and recommends points in ``run.minima``.

    Attributes
    ----------
    declared : bool or None
        The caller's ``noisy``.
    refreshes : bool
        The strategy does nothing about noise by itself.
    checked : Population or None
        The point that was last repeated, with its earlier result.
    jitter : float
        How far its value moved then.
    """

    declared: bool | None = False
    refreshes: bool = True
    found: bool = False
    checks: int = 0
    checked: Population | None = None
    jitter: float = 0.0
    refreshed_at: int = 0
    race: Race | None = None
    purpose: str = "check"

    @property
    def noisy(self) -> bool:
        return self.found or bool(self.declared)

    def note(self, run: Run, evaluated: Population) -> bool:
        improved = super().note(run, evaluated)
        if self.noisy:
            self.race = None if self.race and self.race.error is not None else self.race
            if len(run.minima):
                run.best = run.minima[0]
        return improved

    def reserve(self, run: Run) -> int:
        maxfev = run.terms.maxfev
        if maxfev == math.inf or not self.noisy:
            return 0
        return int(min(maxfev / 5, max(_SHORTEST_RACE, _RACE_SHARE * maxfev), _LONGEST_RACE))

    def propose(self, run: Run, reason: Stop | None) -> Batch | None:
        purpose = self._due(run, reason)
        if purpose is None or (reason is not None and run.tickets.out):
            return None
        self.purpose, room = purpose, run.terms.maxfev - run.npoints
        if purpose == "check":
            self.checked = run.best.copy()
            return Batch(run.best.points.copy(), probe=True)
        if purpose == "refresh":
            self.refreshed_at, members = run.generation, run.population
            count = min(1 + _REFRESHED * len(members), room - self.reserve(run) - run.tickets.out)
            return Batch(members.points[members.order()[: int(count)]])
        if self.race is None:
            length = (
                room
                if reason is Stop.MAXFEV
                else min(room, self.reserve(run) or _USUAL_RACE, run.spare)
            )
            self.race = Race.among(run, _candidates(run), int(length))
        return Batch(self.race.next_points())

    def update(self, run: Run, evaluated: Population) -> None:
        if self.purpose == "check":
            self._compare(run, evaluated)
        elif self.purpose == "refresh":
            members = run.population
            for row, point in enumerate(evaluated.points):
                members[(members.points == point).all(axis=1)] = evaluated[row]
            run.best = members[members.best_row()]
        elif self.race is not None:
            self.race.update(run, evaluated)

    def conclude(self, run: Run, reason: Stop) -> Stop | None:
        return reason if self._due(run, reason) is None else None

    def describe(self, run: Run, result: OptimizeResult) -> None:
        error = None if self.race is None else self.race.error
        result.fun_se = np.float64(0.0 if not self.noisy else math.nan if error is None else error)
        if not self.noisy:
            return
        result.minima.x, result.minima.fun = result.minima.x[:1], result.minima.fun[:1]
        result.success &= error is not None
        if result.message.endswith((".", "early")):
            how = "only a guess" if error is None else "an average of fresh evaluations"
            cause = "Noise was found" if self.found else "The objective is noisy"
            result.message = f"{result.message.rstrip('.')}. {cause}, and fun is {how}."

    def _due(self, run: Run, reason: Stop | None) -> str | None:
        """Return what to repeat points for now, if anything."""
        if self.declared is False or not len(run.best.scores) or reason is Stop.UNBOUNDED:
            return None
        if not self.noisy:
            due = self._needs_check(run, reason) and run.best.scores[0] < complex(0, math.inf)
            return "check" if due and run.npoints + run.tickets.out < run.terms.maxfev else None
        room = run.terms.maxfev - run.npoints
        if reason is not None:
            over = self.race is not None and self.race.error is not None
            return "race" if not over and room >= 1 else None
        lags = run.generation > self.refreshed_at and not len(run.minima) and self.refreshes
        return "refresh" if lags and room - run.tickets.out > self.reserve(run) else None

    def _needs_check(self, run: Run, reason: Stop | None) -> bool:
        if not self.checks:
            started = len(run.population.scores) > 0
            return started and (reason is None or reason.successful)
        if self.jitter and self.checked is not None:  # it may come to matter as the value falls
            value, before = abs(float(run.best.values[0])), abs(float(self.checked.values[0]))
            if self.jitter > _JITTER_OF_VALUE * value and value < before / 100:
                return True
        # One repeat may agree by chance, as counts do.
        return self.checks == 1 and reason in (Stop.CONVERGED, Stop.EXHAUSTED)

    def _compare(self, run: Run, again: Population) -> None:
        """A repeat that fails says nothing of noise."""
        assert self.checked is not None
        self.checks += 1
        value = float(self.checked.values[0])
        if again.scores[0] < complex(0, math.inf):
            self.jitter = run.roughness = abs(float(again.values[0]) - value)
            fall = np.nan_to_num(run.monitor.level - value)
            hidden = min(_JITTER_OF_VALUE * abs(value), 1e-3 * fall or math.inf)
            self.found = self.jitter > max(hidden, _JITTER_OF_FALL * fall)
        if self.found:
            run.minima = run.minima[:0]


def _candidates(run: Run) -> np.ndarray:
    """Return the points worth a race. The centre of the better members averages their luck out."""
    members = run.population if len(run.population) else run.best
    leaders = members.points[members.order()[: max(1, len(members) // 2)]]
    centre = run.box.clip(leaders.mean(axis=0, keepdims=True))
    return np.vstack([run.minima.points if len(run.minima) else centre, leaders])

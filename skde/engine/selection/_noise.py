"""Noise: finding out whether results are noisy, and then guarding against lucky draws.

`NoiseCheck` evaluates the best point again to see whether it gives the same result. If it does not,
`Repeating` evaluates the leading members again as the search goes on, and ends it with a `Race`:
successive halving among a few points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.optimize import OptimizeResult

from skde.engine._batch import Batch
from skde.engine._plain import stored
from skde.engine._population import USABLE, Population
from skde.engine._run import Run, Selection
from skde.engine._stage import Stage
from skde.engine.stopping import Stop
from skde.numerics import Floats
from skde.numerics.averages import robust_mean

from ._fit import Covariance

# A repeat that differs by no more than these shares only jitters in its last digits.
_JITTER_OF_VALUE = 1e-6
_JITTER_OF_DECREASE = 1e-11  # of the objective's total decrease since the start
_JITTER_OF_SIZE = 1e-9  # of another output's typical size at the start
# Points that share a round value are repeated together: at most so many, and at most this share
# of the run so far, or that share at its end.
_MOST_TIES, _TIES_SHARE, _LAST_TIES_SHARE = 20, 0.05, 0.25

_MOST_CANDIDATES = 8
_LEAST_DRAWS = 3  # of a candidate in a round
_ESTIMATE_SHARE, _LEAST_FOR_ESTIMATE = 0.3, 12
_CONVINCING = 2.0  # standard errors by which another point must beat the favourite
_RACE_SHARE, _SHORTEST_RACE, _LONGEST_RACE = 0.02, 24, 400
_USUAL_RACE = 200  # points, without a budget
_REFRESHED = 0.1  # of the members, in each generation


@dataclass(eq=False, kw_only=True)
class NoiseCheck(Selection):
    """Repeats the best point once early and once more before a success, and compares all outputs.

    Counts, clipped values and the outcomes of a game may agree by chance. So where the best value
    is a round number, the members that share it are repeated too, and further checks come once
    the run can afford them, each time that it has doubled in length.
    """

    declared: bool | None = False  # the caller's ``noisy``; only None asks for repeats
    found: bool = False  # two of the search's own results for one point have differed
    checks: int = 0
    checked: Population | None = None  # the points last repeated, with their earlier results
    confirming: bool = False  # they differed from results that may be foreign, so are due again
    inconclusive: bool = False  # the latest check met a round number
    checked_at: int = 0
    jitter: float = 0.0  # how far their values moved
    # Each output's typical size at the start.
    sizes: dict[str, Floats] = field(default_factory=dict)

    def propose(self, run: Run, reason: Stop | None, room: float) -> Batch:
        if self.checked is None or not self.confirming:
            is_round = self._has_round_number(run.best)
            share = _TIES_SHARE if reason is None else _LAST_TIES_SHARE
            most = 1 + share * run.npoints if is_round and not self.several else 1
            self.checked = _best_and_ties(run, int(min(most, _MOST_TIES)))
            self.inconclusive, self.checked_at = is_round, run.npoints
            self.checks += not self.checks or reason is not None
        self.checked = self.checked[: int(min(room, len(self.checked)))]
        return Batch(self.checked.points.copy(), probe=True)

    def update(self, run: Run, evaluated: Population) -> None:
        assert self.checked is not None
        differs = self._outputs_differ(run, self.checked, evaluated)
        value, changes = float(self.checked.values[0]), evaluated.values - self.checked.values
        jitter = (
            0.0 if self.several else float(np.abs(changes[np.isfinite(changes)]).max(initial=0))
        )
        self.confirming = self.has_foreign and not self.confirming and bool(differs or jitter)
        if self.confirming:
            self.checked = evaluated.copy()
            return
        self.jitter = run.roughness = jitter
        decrease = np.nan_to_num(run.monitor.level - value)
        hidden = min(_JITTER_OF_VALUE * abs(value), 1e-3 * decrease or math.inf)
        self.found = differs or bool(jitter > max(hidden, _JITTER_OF_DECREASE * decrease, 0))
        if self.found:
            run.minima = run.minima[:0]

    def is_due(self, run: Run, reason: Stop | None, room: float) -> bool:
        if self.declared is not None or self.found or reason is Stop.UNBOUNDED:
            return False
        if not run.best.scores[0] < USABLE:
            return False
        if self.confirming:
            return True
        if not self.checks or self.checked is None:
            return len(run.population.scores) > 0 and (reason is None or reason.successful)
        if self.jitter:  # it may come to matter as the value falls
            value, before = abs(float(run.best.values[0])), abs(float(self.checked.values[0]))
            if self.jitter > _JITTER_OF_VALUE * value and value < before / 100:
                return True
        if self.checks > 1:
            return False
        if reason is None:
            affordable = min(room, _MOST_TIES / _TIES_SHARE)
            return self.inconclusive and run.npoints >= max(affordable, 2 * self.checked_at)
        if self.inconclusive:
            return reason is not Stop.PATIENCE
        return reason in (Stop.CONVERGED, Stop.EXHAUSTED)

    @np.errstate(all="ignore")
    def _outputs_differ(self, run: Run, first: Population, again: Population) -> bool:
        """Compare the constraints and objectives. One that failed says nothing of noise."""
        differs = False
        for name in {"constraints", "objectives"} & first.outputs.keys() & again.outputs.keys():
            before, after = first.outputs[name], again.outputs[name]
            if name not in self.sizes:
                seen = np.abs(first.join(run.population).outputs[name])
                self.sizes[name] = np.median(np.where(seen < np.inf, seen, 0.0), axis=0)
            allowed = np.fmax(_JITTER_OF_VALUE * np.abs(before), _JITTER_OF_SIZE * self.sizes[name])
            change = np.abs(after - before)
            differs |= bool(((change > allowed) & (change < np.inf)).any())
        return differs

    def _has_round_number(self, point: Population) -> bool:
        numbers = point.outputs["objectives"][0] if self.several else point.values
        numbers = np.append(numbers, point.outputs.get("constraints", []))
        return any(map(_is_round, numbers))


def _is_round(number: float) -> bool:
    return bool(float(f"{number:.6g}") == number)


def _best_and_ties(run: Run, most: int) -> Population:
    """Return the best point, and the other members that have its score."""
    members, best = run.population, run.best
    elsewhere = (run.box.snap(members.points) != run.box.snap(best.points)).any(axis=1)
    # A constraint that is clipped at 0 shows its noise only now and then.
    again = [] if _is_round(best.values[0]) else [best] * (most // 4)
    return best.join(members[(members.scores == best.scores[0]) & elsewhere], *again)[:most]


@stored
@dataclass(eq=False)
class Race(Stage):
    """Successive halving, in which the first candidate is the favourite and stays to the last.

    The draws that chose the winner are biased in its favour, so its estimate has draws of its own.
    """

    name: ClassVar[str] = "race"
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))  # the candidates that are left
    draws: list[Population] = field(default_factory=list)  # the results so far of each
    left: int = 0  # the points still to spend
    for_estimate: int = 0  # of those, the points kept for the winner
    error: float | None = None  # the standard error of the estimate, once the race is over
    pinned: bool = False  # `points` are where repair has put them, and must not be moved again

    def reserve(self, run: Run, budget: float) -> int:
        if not run.selection.noisy:
            return 0
        return int(min(budget / 5, max(_SHORTEST_RACE, _RACE_SHARE * budget), _LONGEST_RACE))

    def is_due(self, run: Run, reason: Stop, room: float) -> bool:
        return run.selection.noisy and self.error is None and reason is not Stop.UNBOUNDED

    def propose(self, run: Run, room: float) -> Batch:
        if not len(self.points):
            length = _USUAL_RACE if room == math.inf else self.reserve(run, run.npoints + room)
            self._begin(run, int(max(1, min(room, length, run.spare))))
        if self._needs_pins(run):
            return Batch(self.points.copy())
        count = self._draws_each() if len(self.points) > 1 else self.left
        return Batch(self.points.repeat(count, axis=0), probe=self.pinned)

    def _begin(self, run: Run, length: int) -> None:
        candidates = _candidates(run)
        _, first = np.unique(run.box.snap(candidates), axis=0, return_index=True)
        self.points, self.left = candidates[np.sort(first)[:_MOST_CANDIDATES]], length
        self.for_estimate = min(length, max(_LEAST_FOR_ESTIMATE, round(_ESTIMATE_SHARE * length)))
        while len(self.points) > 1 and self._draws_each() < _LEAST_DRAWS:
            self.points = self.points[:-1]

    def _needs_pins(self, run: Run) -> bool:
        """Repair might move each draw elsewhere, so one draw of each candidate comes first."""
        return run.limits is not None and not self.draws and self.left > len(self.points)

    def update(self, run: Run, evaluated: Population) -> None:
        """The last results set ``run.best``."""
        if self._needs_pins(run):
            self.points, self.pinned = evaluated.points.copy(), True
            self.draws = [evaluated[row] for row in range(len(evaluated))]
            self.left -= len(evaluated)
            return
        self.left -= len(evaluated)
        count = len(self.points)
        if count == 1:
            run.best, self.error = _averaged(run, evaluated)
            return
        news = [evaluated[rows] for rows in np.split(np.arange(len(evaluated)), count)]
        self.draws = [old.join(new) for old, new in zip(self.draws, news)] or news
        means, errors = zip(*(_averaged(run, draws) for draws in self.draws))
        order = Population.join(*means).order()
        kept = [0, *order[order != 0][: (count + 1) // 2 - (count > 2)]]
        if count == 2:
            margin = _CONVINCING * np.nan_to_num(math.hypot(*errors))
            kept = [int(means[1].scores[0] + complex(0, margin) < means[0].scores[0])]
        self.points, self.draws = self.points[kept], [self.draws[row] for row in kept]

    def _draws_each(self) -> int:
        count = len(self.points)
        return (self.left - self.for_estimate) // (count * math.ceil(math.log2(count)))


def _averaged(run: Run, draws: Population) -> tuple[Population, float]:
    """Return a point with the averages of its draws, and the standard error of its value."""
    value, error = robust_mean(draws.values)
    violation, outputs = float(np.median(draws.violations)), {}
    if run.limits is not None and "constraints" in draws.outputs:
        table = draws.outputs["constraints"]
        steady = (table == table[0]).all(axis=0)  # a mean might round to just beyond a limit
        means = np.where(steady, table[0], [robust_mean(column)[0] for column in table.T])
        violation, outputs = float(run.limits.excess(means).sum()), {"constraints": means[None]}
    return Population(draws.points[:1], np.array([complex(violation, value)]), outputs), error


@stored
@dataclass(eq=False)
class Repeating(NoiseCheck):
    """Once noise is known, evaluates points again, so that no lucky draw decides the result.

    The search then ends with a `Race`. Until then the leading members are evaluated again in each
    generation, unless the strategy averages by itself and recommends points in ``run.minima``.
    """

    refreshes: bool = True  # the strategy does nothing about noise by itself
    refreshed_at: int = 0
    race: Race = field(default_factory=Race)
    fit: Covariance | None = None

    @property
    def noisy(self) -> bool:
        return self.found or bool(self.declared)

    @property
    def stages(self) -> list[Stage]:
        return [self.race] if self.fit is None else [self.race, self.fit]

    def resumed(self, stored: Selection) -> Selection:
        """A run may be resumed as another kind of fit. Only the covariance is measured anew."""
        assert isinstance(stored, Repeating)
        same = self.fit and stored.fit and self.fit.kind == stored.fit.kind
        return stored if same else replace(stored, fit=self.fit)

    def note(self, run: Run, evaluated: Population) -> bool:
        improved = super().note(run, evaluated)
        if self.noisy:
            if self.race.error is not None:  # the search has gone on
                self.race = Race()
            if len(run.minima):
                run.best = run.minima[0]
        return improved

    def is_due(self, run: Run, reason: Stop | None, room: float) -> bool:
        if not self.noisy:
            return super().is_due(run, reason, room)
        lags = self.refreshes and run.generation > self.refreshed_at
        return lags and reason is None and not len(run.minima)

    def propose(self, run: Run, reason: Stop | None, room: float) -> Batch:
        if not self.noisy:
            return super().propose(run, reason, room)
        self.refreshed_at, members = run.generation, run.population
        count = int(min(1 + _REFRESHED * len(members), room))
        return Batch(members.points[members.order()[:count]])

    def update(self, run: Run, evaluated: Population) -> None:
        if not self.noisy:
            super().update(run, evaluated)
            return
        members = run.population
        for row, point in enumerate(evaluated.points):
            members[(members.points == point).all(axis=1)] = evaluated[row]
        run.best = members[members.best_row()]

    def describe(self, run: Run, result: OptimizeResult) -> None:
        error = self.race.error
        result.fun_se = np.float64(0.0 if not self.noisy else math.nan if error is None else error)
        if self.noisy:
            self._describe_noise(result, error)
        if self.fit is not None:
            self.fit.describe(run, result)

    def _describe_noise(self, result: OptimizeResult, error: float | None) -> None:
        result.minima.x, result.minima.fun = result.minima.x[:1], result.minima.fun[:1]
        result.success &= error is not None
        if result.message.endswith((".", "early")):
            how = "only a guess" if error is None else "an average of fresh evaluations"
            cause = "Noise was found" if self.found else "The objective is noisy"
            result.message = f"{result.message.rstrip('.')}. {cause}, and fun is {how}."


def _candidates(run: Run) -> np.ndarray:
    """Return the points worth a race. The mean of the better members averages out noise."""
    members = run.population if len(run.population) else run.best
    leaders = members.points[members.order()[: max(1, len(members) // 2)]]
    centre = run.box.clip(leaders.mean(axis=0, keepdims=True))
    if run.limits is not None or not run.box.euclidean:  # a mean may be infeasible, or meaningless
        centre = leaders[:1]
    favourites = run.minima.points if len(run.minima) else centre
    guess = favourites[:0] if run.terms.x0 is None else run.terms.x0
    return np.vstack([favourites[:1], guess, favourites[1:], leaders])

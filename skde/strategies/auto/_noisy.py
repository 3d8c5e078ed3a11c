"""The search under noise: runs of CMA-ES that look for the best basin, and one that refines it.

CMA-ES learns only from ranks, so outliers do no harm. Each generation also evaluates the mean
twice, which measures the noise. Where the members differ by no more than that, they are spread
further. From then on the mean wanders about the minimum, and the average of the means estimates it
(Polyak and Juditsky, 1992). The engine then races the estimates against each other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Population, Run, Stop, stored
from skde.engine._population import USABLE
from skde.engine.space import sample
from skde.numerics import Floats
from skde.numerics.averages import robust_deviation, robust_mean

from ._cma import Distribution, hansens_size
from ._population import PRECISION, region, restart_centre
from ._search import Attempt, Searcher, mean_of_best
from ._verdict import Evidence

_FIRST_SPREAD, _SPREAD_AT_X0 = 0.25, 0.02  # of the region
_EXPLORING = 0.7  # of a budget; the rest refines
_MOST_SIZE, _MOST_REMEMBERED = 1000, 400  # members, and generations
# Ratios of the values' spread to the noise: the noise dominates below the first, until the second.
_HIDDEN, _CLEAR = 1.5, 3.75
_WIDENING = 1.16  # of the step size, in a generation whose spread is hidden
_CLEAREST, _MOST_HIDDEN = 2.0, 0.1  # limits on the log of that ratio, and on the ratio
_SIGNAL_RATE = 0.3  # of its running mean
_NOISE_WINDOW, _LEAST_WINDOW, _SPAN = 12, 3, 6  # generations: for the noise, a level, and a stall
_MEDIAN_GAP = 0.95  # between two draws, in standard deviations
_MOST_GROWTH = 4  # more members average more noise out, and so many times as many are enough
_LAST_GENERATIONS = 25  # into which the last run divides what is left of a budget
_GENERATIONS_PER_VARIABLE = 30  # that a run needs to converge
_USUAL_SIZE, _LARGEST_SIZE = 3, 10  # of the first run, as multiples of Hansen's default
_MOST_RIVALS = 4


@stored
@dataclass(eq=False, kw_only=True)
class NoisyAttempt(Attempt):
    """One run of CMA-ES under noise."""

    distribution: Distribution
    centre: Floats | None
    size: int
    rivals: Population  # the estimates of the other runs
    refines: bool = False  # it is the last run, which refines the best estimate
    converged: bool = False
    arrived: list[Population] = field(default_factory=list)
    asked: int = 0  # the points of this generation that have been proposed
    spent: int = 0
    means: list[Floats] = field(default_factory=list)  # the distribution's recent means
    repeats: list[Floats] = field(default_factory=list)  # the two values at each of those
    noisy_for: int = 0  # generations since the noise first hid the differences between points
    signal: float = _CLEAREST  # a running mean of log(the values' spread / the noise)

    @property
    def ready(self) -> bool:
        return True

    def propose(self, run: Run) -> Batch:
        """The first two points of a generation repeat the mean."""
        box, distribution = region(run, self.centre), self.distribution
        count = self.size + 2 if run.width == 1 else min(run.room, self.size + 2)
        points = distribution.sample(run, box, count, mirror=False)
        mean = distribution.points(box, distribution.gaussian.mean[None])
        points[: max(2 - self.asked, 0)] = mean
        self.asked += count
        return Batch(points)

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        self.spent += len(evaluated)
        self.arrived.append(evaluated)
        if sum(map(len, self.arrived)) < self.size + 2:
            return False
        box, gaussian = region(run, self.centre), self.distribution.gaussian
        arrived = Population.join(*self.arrived)
        mean = self.distribution.points(box, gaussian.mean[None])
        at_mean = np.argsort(np.abs(arrived.points - mean).sum(axis=1), kind="stable")[:2]
        run.population = members = arrived[np.delete(np.arange(len(arrived)), at_mean)]
        self.repeats.append(np.where(arrived.violations == 0, arrived.values, np.inf)[at_mean])
        self.arrived, self.asked = [], 0
        self.distribution.update(box, members.points[members.order()])
        self.means.append(gaussian.mean)
        del self.means[:-_MOST_REMEMBERED], self.repeats[:-_MOST_REMEMBERED]
        self._keep_signal(members)
        estimates = self.estimate(run).join(self.rivals)
        run.minima = estimates if self.refines else estimates[estimates.order()]
        self._review(run, members)
        return True

    def estimate(self, run: Run) -> Population:
        """Return the best guess at the minimum, with the level of the values there."""
        window = min(max(1, round(self.noisy_for / 2)), len(self.means))
        mean = np.mean(self.means[-window:], axis=0, keepdims=True)
        level = self._level(max(window, _LEAST_WINDOW))[0]
        violation = 0.0 if level < math.inf else float(run.population.violations.min())
        point = self.distribution.points(region(run, self.centre), mean)
        return Population(point, np.array([complex(violation, level)]))

    def _review(self, run: Run, members: Population) -> None:
        """End when the value has stopped falling, as far as the noise lets that show."""
        span, maxfev = _SPAN + run.box.dimension, run.terms.maxfev
        self.converged = run.monitor.has_converged(members, region(run, self.centre), PRECISION)
        over = self.converged
        if self.noisy_for >= span and len(self.repeats) >= 2 * span:
            (now, error), (before, earlier_error) = self._level(span), self._level(span, span)
            over |= not before - now > math.hypot(error, earlier_error)
        if not self.refines:
            self.done = over or bool(len(self.rivals) and run.npoints > _EXPLORING * maxfev)
        elif over:
            most = min(_MOST_GROWTH * _first_size(run), _MOST_SIZE)
            self.done = self.converged or self.size >= most
            if maxfev == math.inf and self.noisy_for % span == 0:
                self.size = min(2 * self.size, _MOST_SIZE)

    def _level(self, generations: int, skipped: int = 0) -> tuple[float, float]:
        """Return the average value at the mean over some generations, and its standard error."""
        end = len(self.repeats) - skipped
        return robust_mean(np.concatenate(self.repeats[max(end - generations, 0) : end]))

    def _keep_signal(self, members: Population) -> None:
        gaps = np.abs(np.diff(self.repeats[-_NOISE_WINDOW:]))
        gaps, values = gaps[np.isfinite(gaps)], members.values[members.scores < USABLE]
        if len(gaps) > 2 and len(values) > 2 and (noise := np.median(gaps) / _MEDIAN_GAP) > 0:
            signal = math.log(max(robust_deviation(values) / noise, _MOST_HIDDEN))
            self.signal += _SIGNAL_RATE * (min(signal, _CLEAREST) - self.signal)
        hidden = self.signal < math.log(_HIDDEN)
        self.noisy_for += hidden or self.noisy_for > 0
        if self.signal > math.log(_CLEAR):
            self.noisy_for = 0
        if hidden:
            self.distribution.gaussian.sigma *= _WIDENING


@stored
@dataclass(eq=False)
class NoisySearch(Searcher):
    """Explores while another run is affordable, and then refines the best of those that `ended`."""

    ended: list[NoisyAttempt] = field(default_factory=list)
    explores: bool = True

    def begin(self, run: Run, evidence: Evidence) -> Attempt:
        left = run.terms.maxfev - run.npoints
        if not self.explores:
            attempt = self.ended.pop(0)
            if left < math.inf and not attempt.refines:
                attempt.size = max(attempt.size, min(int(left / _LAST_GENERATIONS), _MOST_SIZE))
            attempt.refines, attempt.done, attempt.rivals = True, False, self._estimates(run)
            return attempt
        first, self.first, centre = self.first, None, restart_centre(run, 2 * self.started)
        box, spread = region(run, centre), _FIRST_SPREAD
        if first is None:
            mean = sample(run.rng, box, 3).mean(axis=0)
        elif run.terms.x0 is not None and (run.best.points[0] == run.terms.x0).all():
            mean, spread = run.terms.x0, _SPREAD_AT_X0
        else:
            mean = mean_of_best(first.join(run.best), max(2, len(first) // 4))
        distribution = Distribution.around(box, mean, spread)
        size, rivals = _first_size(run), self._estimates(run)
        return NoisyAttempt(distribution=distribution, centre=centre, size=size, rivals=rivals)

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        assert isinstance(attempt, NoisyAttempt)
        self.ended.insert(0, attempt)
        if attempt.refines:
            self.ending = (Stop.CONVERGED if attempt.converged else Stop.STAGNATED).name
            return
        self.ended = [self.ended[row] for row in self._estimates(run).order()[:_MOST_RIVALS]]
        maxfev = run.terms.maxfev
        affordable = attempt.converged or run.npoints + attempt.spent <= _EXPLORING * maxfev
        enough = maxfev == math.inf and self.started > 1
        self.explores = self.switches.restarts and affordable and not enough

    def absorb(self, run: Run, evidence: Evidence, foreign: Population) -> None:
        for attempt in self.attempts:
            assert isinstance(attempt, NoisyAttempt)
            attempt.arrived.append(foreign[foreign.order()[: attempt.size // 4]])

    def _estimates(self, run: Run) -> Population:
        return run.minima[:0].join(*(attempt.estimate(run) for attempt in self.ended))


def _first_size(run: Run) -> int:
    """Return as many members as leave a budget enough generations for one run to converge."""
    dimension, maxfev = run.box.dimension, run.terms.maxfev
    least, generations = hansens_size(dimension), _GENERATIONS_PER_VARIABLE * (dimension + 1)
    wanted = _USUAL_SIZE * least if maxfev == math.inf else maxfev / generations
    return round(max(least, min(wanted, _LARGEST_SIZE * least), run.width - 2))

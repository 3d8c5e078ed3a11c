"""CMA-ES in a box, with restarts of growing size (IPOP-CMA-ES; Auger and Hansen, 2005).

The mathematics is in `skde.numerics.gaussian`. This adds the kinds of variables: integers keep a
least spread, periodic ones wrap round, and unordered options have a categorical distribution.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.engine.space import sample
from skde.numerics import Floats, Indices
from skde.numerics.gaussian import Gaussian, fold, unfold

from ._population import PopulationAttempt, region, restart_centre
from ._search import Attempt, Searcher, Switches, mean_of_best
from ._verdict import Evidence

stored(Gaussian)

_FIRST_SPREAD, _FINISHING_SPREAD = 0.2, 0.01  # standard deviations, as shares of the region
_INTEGER_SPREAD = 0.2  # the least, in steps, so that the neighbours are still tried
_OPTION_RATE, _LEAST_CHANCE = 0.1, 0.05
_GROWTH, _MOST_COORDINATES = 3, 200_000  # of a population
_PLATEAU_WIDENING = 1.3  # of the step size, to look beyond equal values
_MOST_BUDGET = 0.6  # the share of what is left that a restart may plan for
_WIDE_SHARE = 0.6  # of a wide batch; the descents get the rest
_WARM_UP = 200  # points for each variable, before CMA-ES can be judged by its gains
_MOST_WARM_UP = 0.5  # of a budget
_PRIOR, _PRIOR_WITHOUT_SLOPES = 0.3, 1.0


@stored
@dataclass(eq=False)
class Distribution:
    """A Gaussian for the ordered coordinates, and the `chances` of each option for the others."""

    gaussian: Gaussian
    columns: Indices
    chances: list[Floats]

    @classmethod
    def around(cls, box: Box, centre: Floats, spread: float, rotation: bool = True) -> Distribution:
        """`spread` is the standard deviation, as a share of the box."""
        columns = np.flatnonzero(box.ordered | ~box.ordered.any())  # a Gaussian needs some
        unit = ((centre - box.lower) / box.width).clip(0, 1)
        mean = np.where(box.periodic, unit, unfold(unit))[columns]
        if rotation:
            gaussian = Gaussian.around(mean, spread)
        else:
            gaussian = Gaussian(mean, spread, np.ones(len(mean)), 0 * mean, 0 * mean)
        even, chances = min(1.0, spread / _FIRST_SPREAD), []
        for levels, position in zip(box.levels[~box.ordered], unit[~box.ordered]):
            own = np.arange(levels) == min(int(position * levels), levels - 1)
            chances.append(even / levels + (1 - even) * own)
        return cls(gaussian, columns, chances)

    def sample(self, run: Run, box: Box, count: int, mirror: bool = True) -> Floats:
        """Return points in mirrored pairs (Brockhoff and others, 2010)."""
        half = self.gaussian.sample(run.rng, (count + 1) // 2 if mirror else count)
        points = self.points(box, np.concatenate([half, 2 * self.gaussian.mean - half])[:count])
        for column, chances in zip(np.flatnonzero(~box.ordered), self.chances):
            least = _LEAST_CHANCE / len(self.chances)
            chances = (1 - least) * chances + least / len(chances)
            options = run.rng.choice(len(chances), count, p=chances)
            points[:, column] = box.lower[column] + 0.5 + options
        return points

    def points(self, box: Box, samples: Floats) -> Floats:
        """Return the points for rows of the Gaussian's coordinates, with the likeliest options."""
        unit = fold(samples)
        if not box.euclidean:
            whole = np.empty((len(samples), box.dimension))
            whole[:, self.columns] = np.where(box.periodic[self.columns], samples % 1, unit)
            whole[:, ~box.ordered] = [(each.argmax() + 0.5) / len(each) for each in self.chances]
            unit = whole
        return np.minimum(box.lower + unit * box.width, box.upper)

    def update(self, box: Box, ranked: Floats) -> None:
        """Learn from points, given from best to worst."""
        gaussian, unit = self.gaussian, (ranked - box.lower) / box.width
        if box.euclidean:
            gaussian.update(unfold(unit))
        else:
            own = unit[:, self.columns]
            nearest = own - np.rint(own - gaussian.mean)
            gaussian.update(np.where(box.periodic[self.columns], nearest, unfold(own)))
            weights = np.log((len(unit) + 1) / 2 / np.arange(1, len(unit) // 2 + 1))
            for positions, chances in zip(unit[: len(weights), ~box.ordered].T, self.chances):
                options = (positions * len(chances)).astype(int).clip(max=len(chances) - 1)
                shares = np.bincount(options, weights / weights.sum(), len(chances))
                chances += _OPTION_RATE * (shares - chances)
        if box.integer.any():
            gaussian.widen((_INTEGER_SPREAD / box.levels)[self.columns])


@stored
@dataclass(eq=False, kw_only=True)
class CMAAttempt(PopulationAttempt):
    """A generation is whatever has come back, once that is at least `size` points."""

    distribution: Distribution
    arrived: list[Population] = field(default_factory=list)

    @classmethod
    def around(cls, run: Run, switches: Switches, start: Population) -> CMAAttempt:
        """Return a small search that finishes what a descent could not."""
        centre, point = restart_centre(run, 0), start.points[0]
        spread = Distribution.around(
            region(run, centre), point, _FINISHING_SPREAD, switches.rotation
        )
        size = _usual_size(run)
        return cls(centre=centre, size=size, distribution=spread, best=start, origin="best")

    @property
    def ready(self) -> bool:
        return not self.out or self.origin == "population"

    def propose(self, run: Run) -> Batch:
        count = self.size if run.width == 1 else min(run.room, self.size)
        return Batch(self.distribution.sample(run, self.region(run), count))

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        self.arrived.append(evaluated)
        if sum(map(len, self.arrived)) < self.size:
            return False
        members = evaluated if len(self.arrived) == 1 else Population.join(*self.arrived)
        self.spent, self.arrived = self.spent + len(members), []
        order, gaussian = members.order(), self.distribution.gaussian
        self.distribution.update(self.region(run), members.points.take(order, axis=0))
        if members.scores[order[0]] == members.scores[order[len(order) // 2]]:
            gaussian.sigma *= _PLATEAU_WIDENING
        self.review(run, evidence, members)
        return True


@stored
@dataclass(eq=False)
class CMASearch(Searcher):
    """Chooses the next run, given the `size` and the `generations` of the latest."""

    size: int = 0
    generations: float = 1.0

    def begin(self, run: Run, evidence: Evidence) -> Attempt | None:
        if not self.switches.cma or (self.started and not self.switches.restarts):
            return None
        affordable = _MOST_BUDGET * (run.terms.maxfev - run.npoints) / self.generations
        # To confirm the only minimum takes no more members, but a lattice has false ones.
        growth = 1 if evidence.is_unimodal and not run.box.integer.any() else _GROWTH
        grown = min(growth * self.size, affordable, _MOST_COORDINATES / run.box.dimension)
        wide = run.terms.iteration_points if run.terms.wide else _WIDE_SHARE * run.width
        self.size = 2 * round(max(_usual_size(run), grown, wide) / 2)
        centre, first, self.first = restart_centre(run, self.started), self.first, None
        box = region(run, centre)
        if first is None or centre is not None:
            mean = sample(run.rng, box, 2).mean(axis=0)
        else:
            mean = mean_of_best(first, len(first) // 4)
        distribution = Distribution.around(box, mean, _FIRST_SPREAD, self.switches.rotation)
        return CMAAttempt(centre=centre, size=self.size, distribution=distribution)

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        if isinstance(attempt, CMAAttempt) and attempt.origin == "population":
            self.generations = max(attempt.spent / attempt.size, 1.0)

    def prior(self, run: Run, evidence: Evidence) -> float:
        """It suits kinks, at which descents get stuck, and integers, which they cannot move."""
        if self.switches.favours_descents(run):
            return 0.0
        if not self.switches.descent or (run.box.integer & run.box.ordered).any():
            return _PRIOR_WITHOUT_SLOPES
        return _PRIOR * max(1 - evidence.smooth - evidence.flat, 0.0)

    def is_urgent(self, run: Run, evidence: Evidence) -> bool:
        """Its first run is urgent while it warms up, on a budget or if descents get stuck."""
        spent = sum(each.spent for each in self.attempts if isinstance(each, CMAAttempt))
        warm_up = min(_WARM_UP * run.box.dimension, _MOST_WARM_UP * run.terms.maxfev)
        young = self.started == len(self.attempts) and spent < warm_up
        suited = self.switches.cma and not self.switches.favours_descents(run)
        stuck = not (len(evidence.minima) or evidence.flat)
        return young and suited and (run.terms.spend_budget or stuck)


def hansens_size(dimension: int) -> float:
    """Return the default number of members in Hansen's tutorial."""
    return 4 + 3 * math.log(dimension)


def _usual_size(run: Run) -> int:
    """Return half as many members again as Hansen's default, for whole mirrored pairs."""
    return 2 * round(0.75 * hansens_size(run.box.dimension))

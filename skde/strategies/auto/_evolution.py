"""Differential evolution, whose population shrinks linearly over a planned number of points.

Most runs are *short*: DE/pbest/1/bin, which mixes the parts of many good points quickly. Such a run
ends at its horizon and leaves the last digits to the local search, and the next is twice as long.
A long budget has long runs of L-SHADE instead (Tanabe and Fukunaga, 2014), which is
current-to-pbest/1/bin with an archive, and F and CR from a history of successes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.engine.operators import (
    DonorArchive,
    binomial,
    cauchy_factors,
    current_to_pbest,
    differential,
    draw_below,
    draw_donors,
    lehmer_mean,
    midpoint,
    normal_rates,
    redraw,
)
from skde.engine.space import sample
from skde.numerics import Floats

from ._population import PopulationAttempt, restart_centre
from ._search import Attempt, Searcher
from ._verdict import ROUGH, Evidence

_SLOTS, _LEADERS, _FEWEST = 5, 0.2, 8  # of the history; p; and the members in the end
_USUAL_CENTRE = 0.5  # of F and of CR
_SHORTEST, _LONGEST = 150, 4000  # the horizon, in points for each variable
_POINTS_PER_MEMBER, _POINTS_PER_MEMBER_IF_LONG = 30, 280  # of the horizon
_MOST_PER_VARIABLE = 20  # members
_LEAST_GENERATIONS = 25  # for a population whose size the caller has set
_SHARE = 0.7  # of the remaining points, that DE may expect to get
_LATER_SHARE = 0.35  # and once its first long run has ended
_PRIOR = 1.2  # on a landscape that is flat in steps
_LONG_BUDGETS, _PRIOR_IF_LONG = (15_000, 55_000), 2.0  # over these budgets, it grows to that


@stored
@dataclass(eq=False, kw_only=True)
class DEAttempt(PopulationAttempt):
    """One population, with its history of successful F and CR."""

    members: Population
    archive: DonorArchive
    horizon: float  # the points over which it shrinks
    first_size: int
    last_size: int
    short: bool
    centres: Floats  # of F and of CR, in two rows
    slot: int = 0
    F: Floats = field(default_factory=lambda: np.empty(0))
    CR: Floats = field(default_factory=lambda: np.empty(0))

    def propose(self, run: Run) -> Batch:
        rng, box, members = run.rng, self.region(run), self.members
        if missing := self.size - len(members):
            return Batch(sample(rng, box, missing, "latinhypercube"), phase="restart")
        slots = draw_below(rng, _SLOTS, len(members))
        self.F = cauchy_factors(rng, self.centres[0].take(slots))
        self.CR = normal_rates(rng, self.centres[1].take(slots))
        points, size = members.points, len(members)
        if self.short:
            pbest = members.order().take(draw_below(rng, max(2, round(_LEADERS * size)), size))
            a, b = draw_donors(rng, size, 2)
            mutants = differential(points[pbest], self.F, points, (a, b), box=box, rng=rng)
        else:
            mutants = current_to_pbest(rng, members, self.F, _LEADERS, self.archive, box=box)
        trials = binomial(rng, points, mutants, self.CR)
        inside = redraw(rng, box, trials) if self.short else midpoint(box, trials, points)
        return Batch(inside, self.F, self.CR)

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        members = self.members
        self.spent += len(evaluated)
        if len(members) < self.size:
            self.members = members.join(evaluated)
            return False
        gains = members.gains(evaluated)
        if gains.any() and not self.short:
            self.archive.add(run.rng, members.points[gains > 0], len(members))
            self.centres[:, self.slot] = lehmer_mean(self.F, gains), lehmer_mean(self.CR, gains)
            self.slot = (self.slot + 1) % _SLOTS
        members.replace(evaluated)
        left = min(_SHARE * (run.terms.maxfev - run.npoints), self.horizon - self.spent)
        wanted = round(np.interp(left, (0, self.horizon), (self.last_size, self.first_size)))
        if wanted < self.size:
            self.size, self.members = wanted, members[members.order()[:wanted]]
        self.review(run, evidence, self.members)
        if self.short and left <= 0 and not self.done:
            self.done = self.unfinished = True
            stepped = run.box.integer.any() or evidence.flat > evidence.smooth
            if stepped and evidence.beats(run, complex(run.best.scores[0]), self.reached, ROUGH):
                evidence.abandoned += 1  # no descent would take it much further
        return True


@stored
@dataclass(eq=False)
class DESearch(Searcher):
    """Chooses the size of the next population, given the points that the latest `spent`."""

    spent: int = 0

    def begin(self, run: Run, evidence: Evidence) -> Attempt | None:
        switches, terms = self.switches, run.terms
        if self.attempts or (self.started and not switches.restarts):
            return None
        left, is_long = terms.maxfev - run.npoints, _LONG_BUDGETS[0] < terms.maxfev < math.inf
        if is_long and self.started and _LATER_SHARE * left < self.spent:
            return None  # it would be cut off before it gains
        centre, dimension = restart_centre(run, self.started), run.box.dimension
        members, self.first = self.first, None
        if members is None or centre is not None:
            members = run.best[:0]
        horizon = max(min(_SHARE * left, _LONGEST * dimension), 1)
        short = switches.restarts and (switches.descent or switches.cma) and not is_long
        if short:
            horizon = min(horizon, _SHORTEST * dimension * 2**self.started)
        per_member = _POINTS_PER_MEMBER if short else _POINTS_PER_MEMBER_IF_LONG
        size = int(_FEWEST + horizon / per_member)
        given = [[switches.mutation], [switches.recombination]]
        size = run.size if terms.sized else min(size, _MOST_PER_VARIABLE * dimension)
        size = max(size, len(members), terms.iteration_points * terms.wide)
        return DEAttempt(
            centre=centre,
            size=size,
            first_size=size,
            last_size=size if terms.wide else _FEWEST,
            members=members.copy(),
            archive=DonorArchive.empty(dimension),
            horizon=max(horizon, _LEAST_GENERATIONS * size),
            short=short,
            centres=np.full((2, _SLOTS), _USUAL_CENTRE if self.started else given),
        )

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        if isinstance(attempt, DEAttempt):
            self.spent = attempt.spent

    def absorb(self, run: Run, evidence: Evidence, foreign: Population) -> None:
        for attempt in self.attempts:
            assert isinstance(attempt, DEAttempt)
            attempt.members.admit(foreign)

    def prior(self, run: Run, evidence: Evidence) -> float:
        """It suits staircases. On a long budget, its first run gains late and passes the rest."""
        weight, later = _PRIOR * evidence.flat, self.started > len(self.attempts)
        if later or self.switches.favours_descents(run) or run.terms.maxfev == math.inf:
            return weight
        # A run that needs only part of the budget has time, and should not delay the others.
        need = min(_LONGEST * run.box.dimension / (_SHARE * run.terms.maxfev), 1) ** 2
        most = need * _PRIOR_IF_LONG
        return weight + float(np.interp(run.terms.maxfev, _LONG_BUDGETS, (0, most)))

"""Success-history DE."""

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
    draw_below,
    lehmer_mean,
    midpoint,
    normal_rates,
)
from skde.engine.space import sample
from skde.numerics import Floats

from ._attempt import Attempt, Parts
from ._evidence import Evidence
from ._population import PopulationAttempt, zoom
from ._tune import T

_SLOTS = 5
_LEADERS = T("pbest", 0.2)
_FEWEST = T("fewest", 8)


@stored
@dataclass(eq=False, kw_only=True)
class DEAttempt(PopulationAttempt):
    members: Population
    archive: DonorArchive
    shrinkage: float = 0.0
    persists: bool = False
    centres: Floats = field(default_factory=lambda: np.array([[T("F0", 0.5)] * _SLOTS, [T("CR0", 0.5)] * _SLOTS]))
    slot: int = 0
    F: Floats = field(default_factory=lambda: np.empty(0))
    CR: Floats = field(default_factory=lambda: np.empty(0))

    def propose(self, run: Run) -> Batch:
        rng, box, members = run.rng, self.region(run), self.members
        if len(members) < self.size:
            return Batch(sample(rng, box, self.size - len(members), "latinhypercube"), phase="restart")
        slots = draw_below(rng, _SLOTS, len(members))
        self.F = cauchy_factors(rng, self.centres[0].take(slots))
        self.CR = normal_rates(rng, self.centres[1].take(slots))
        mutants = current_to_pbest(rng, members, self.F, _LEADERS, self.archive, box=box)
        trials = binomial(rng, members.points, mutants, self.CR)
        return Batch(midpoint(box, trials, members.points), self.F, self.CR)

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        members = self.members
        self.spent += len(evaluated)
        if len(members) < self.size:
            self.members = members.join(evaluated)
            return False
        if T("inject", 2) < run.progress and run.terms.spend_budget and run.best.scores[0] < min(members.scores.min(), evaluated.scores.min()):
            evaluated[int(members.scores.argmin() if T("injbest", 1) else members.scores.argmax())] = run.best
        gains = members.gains(evaluated)
        self.archive.add(run.rng, members.points[gains > 0], len(members))
        if gains.any():
            self.centres[:, self.slot] = lehmer_mean(self.F, gains), lehmer_mean(self.CR, gains)
            self.slot = (self.slot + 1) % _SLOTS
        members.replace(evaluated)
        if self.shrinkage:
            self.size = min(self.size, _FEWEST + round(self.shrinkage * (run.terms.maxfev - run.npoints)))
            self.members = members[members.order()[: self.size]] if self.size < len(members) else members
        self.review(run, evidence, self.members)
        if self.done and self.persists and self.monitor.spread < math.inf and evidence.ending == "UNCONFIRMED":
            self.done = False
            self.members.admit(run.best)
        return True


@stored
@dataclass(eq=False)
class DESearch:
    parts: Parts
    first: Population | None
    started: int = 0

    def is_pending(self, attempts: list[Attempt]) -> bool:
        return False

    def is_urgent(self, run: Run, evidence: Evidence, attempts: list[Attempt]) -> bool:
        return self.parts.persists or not self.parts.usual_size

    def absorb(self, run: Run, evidence: Evidence, attempts: list[Attempt], foreign: Population) -> None:
        for attempt in attempts:
            attempt.members.admit(foreign)

    def begin(self, run: Run, evidence: Evidence, attempts: list[Attempt]) -> Attempt | None:
        if attempts or (self.started and not self.parts.restarts):
            return None
        centre, left = zoom(run, self.started), run.terms.maxfev - run.npoints
        members, self.first = self.first, None
        if members is None or centre is not None:
            members = run.best[:0]
        size, shrinkage = run.size * 2**min(self.started, 4), 0.0
        if left < math.inf and self.parts.usual_size and not self.parts.persists:
            size = int(min(_FEWEST + left / T("degen", 400), 20 * run.box.dimension))
            shrinkage = max(size - _FEWEST, 0) / left
        size = max(size, len(members), run.terms.iteration_points * run.terms.wide)
        self.started += 1
        archive = DonorArchive.empty(run.box.dimension)
        return DEAttempt(centre=centre, size=size, members=members.copy(), archive=archive, shrinkage=shrinkage, persists=self.parts.persists)

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        pass

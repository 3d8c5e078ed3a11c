"""Restarts beside the main search, in case its front is a local one or lacks a part.

While the main front's hypervolume has stalled, half of the points go to a search from a fresh
sample, which breeds from its own members alone. When that stalls too, another takes its place.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from skde.engine import Batch, Population, Run, stored
from skde.numerics import Floats
from skde.numerics.fronts import volume_gain

from ._breeder import Breeder, batch_size, fittest
from ._screening import NormalizedFront

_STALLED = 0.01  # a gain in hypervolume, while the points tried grow by `_GROWTH`
_GROWTH = 1.4
_SHARE = 0.5  # of the points, while the main search is stalled
_SMALLEST_BATCH = 130  # larger than the main search's first batches, and so less greedy


@stored
@dataclass(eq=False)
class StallTest:
    """Watches a front for the time when it has `stalled`."""

    earlier: Floats | None = None
    seen_at: int = 0
    stalled: bool = False

    def review(self, front: Population, tried: int) -> None:
        wait = max(200, 30 * front.points.shape[1], (_GROWTH - 1) * self.seen_at)
        if tried >= self.seen_at + wait:
            values = front.outputs["objectives"]
            self.stalled = self.earlier is not None and volume_gain(self.earlier, values) < _STALLED
            self.earlier, self.seen_at = values, tried


@stored
@dataclass(eq=False)
class FrontRestart:
    """A search from a fresh sample that breeds from its own members alone."""

    breeder: Breeder
    members: Population
    tried: int
    pace: StallTest = field(default_factory=StallTest)

    @property
    def front(self) -> Population:
        return self.members[self.members.scores <= 1j]


@stored
@dataclass(eq=False)
class FrontRestarts:
    """Runs one restart, the `scout`, at a time. The main front takes in what it finds."""

    main: StallTest = field(default_factory=StallTest)  # watches the main search
    scout: FrontRestart | None = None
    credit: float = 0.0  # the points that are due to the restarts, as of `counted_at`
    counted_at: int = 0
    waiting: bool = False

    def propose(self, run: Run, front: Population, screen: bool) -> Batch | None:
        self.main.review(front, run.npoints)
        self.credit += _SHARE * (run.npoints - self.counted_at) * self.main.stalled
        self.counted_at, scout = run.npoints, self.scout
        if self.waiting or self.credit <= 0:
            return None
        count = batch_size(run, scout.tried if scout else 0, _SMALLEST_BATCH)
        self.credit, self.waiting = self.credit - count, True
        if scout is None:
            return Batch(run.sample(count))
        normalized = NormalizedFront.of(scout.front, scout.members)
        return scout.breeder.propose(run, normalized, scout.members, count, screen)

    def update(self, run: Run, evaluated: Population) -> None:
        scout, self.waiting = self.scout, False
        if scout is None:
            scout = FrontRestart(Breeder.begin(run.box, evaluated), evaluated[:0], 0)
        else:
            scout.breeder.learn(run, evaluated)
            scout.breeder.remember(evaluated)
        joined = evaluated.join(scout.members)
        joined.scores = run.selection.score(run, joined)
        scout.members, scout.tried = fittest(run, joined), scout.tried + len(evaluated)
        if len(scout.front):
            scout.pace.review(scout.front, scout.tried)
        self.scout = scout if len(scout.front) and not scout.pace.stalled else None

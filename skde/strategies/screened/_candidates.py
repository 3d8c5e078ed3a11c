"""The points that may be evaluated next, in order of preference."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Run
from skde.numerics import Floats

from ._branches import Branch, choose_branch
from ._pool import Pool, to_points, to_positions
from ._surface import surface_minimum
from ._surrogate import Surrogate
from ._trials import LEADERS, completed, revisits, stratified, trial_vectors

FEWEST_MODELLED = 3  # results
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 30
_DRAWS_PER_POINT = 50  # with this many, an unseen point is most unlikely to be missed
_DRAWS_AT_ONCE = 192
_SURFACE_EVERY = 2  # trials
_REVISIT_EVERY, _REVISIT_AFTER = 6, 50  # trials


@dataclass(frozen=True)
class Candidates:
    """Yields sets of points, each the best first, and each for when all before it have been seen.

    `out` holds the positions under evaluation.
    """

    run: Run
    pool: Pool
    out: Floats
    members: int | None
    count: int

    def __iter__(self) -> Iterator[Floats]:
        run, pool = self.run, self.pool
        if pool.count < run.size:
            earlier = np.concatenate([pool.results.points, self.out])
            yield self._points(stratified(run.rng, earlier, run.size))
        else:
            branch = choose_branch(run, pool, self.out)
            yield from self._in(branch)
            if branch.required.any() or not branch.allowed.all():
                yield from self._in(Branch.whole(run.box, pool))
        known = pool.count + run.tickets.out + run.size
        draws = _DRAWS_PER_POINT * min(known, math.prod(run.box.levels.tolist()))
        for _ in range(1 + int(draws) // _DRAWS_AT_ONCE):
            yield self._random()

    def _in(self, branch: Branch) -> Iterator[Floats]:
        box, rng, pool = self.run.box, self.run.rng, self.pool
        if len(branch.own) < FEWEST_MODELLED:
            yield branch.within(box, self._first_tries())
            return
        surrogate = Surrogate(self.run, pool, branch.related)
        if len(self.out):
            surrogate.expect(self.out)
        ranked = surrogate.ranked()
        members = ranked[(~np.isnan(ranked) >= branch.required).all(axis=1)]
        if len(members) < FEWEST_MODELLED:  # the model's window has little of the branch
            members = pool.window(self.run, branch.own).points
        single = len(surrogate.processes) == 1
        turn = len(self.out) + (
            pool.count if len(branch.own) == len(pool.results) else len(branch.own)
        )
        if single and turn % _SURFACE_EVERY:
            position = surface_minimum(box, surrogate, members[0])
            if position is not None:
                yield branch.within(box, self._points(completed(rng, position, ranked)))
        elif (
            turn >= _REVISIT_AFTER and single and not surrogate.noisy and not turn % _REVISIT_EVERY
        ):
            yield branch.within(
                box, self._points(completed(rng, revisits(rng, box, members), ranked))
            )
        size = self.members or min(_FEWEST_MEMBERS + len(branch.own) // 10, _MOST_MEMBERS)
        leaders = LEADERS if single else size
        free = np.count_nonzero(~np.isnan(members[0]) & (box.levels > 1))
        if branch.required.any():  # what it shares with the best point may be tuned already
            members = np.insert(members, 1, _lend(box, ranked[0], members[0]), axis=0)
        parents = completed(rng, members[:size], ranked)
        trials = trial_vectors(rng, box, parents, leaders, self.count, int(free))
        points = branch.within(box, self._points(trials))
        yield points[surrogate.order(rng, to_positions(box, points))]

    def _first_tries(self) -> Floats:
        """Draw at random, at first with the numbers that the best point has."""
        box, pool = self.run.box, self.pool
        best = pool.window(self.run, np.arange(len(pool.results))).points[0]
        drawn = self.run.rng.random((_DRAWS_AT_ONCE, box.dimension))
        return self._points(np.concatenate([_lend(box, best, drawn), drawn]))

    def _random(self) -> Floats:
        return self._points(self.run.rng.random((_DRAWS_AT_ONCE, self.run.box.dimension)))

    def _points(self, positions: Floats) -> Floats:
        return self.run.box.snap(to_points(self.run.box, positions))


def _lend(box: Box, best: Floats, positions: Floats) -> Floats:
    return np.where(box.ordered & ~np.isnan(best), best, positions)

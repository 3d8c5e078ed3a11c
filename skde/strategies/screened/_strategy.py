"""Make many trial vectors, and evaluate only the one that a model finds most promising."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Phase, Population, Run, Stop, Strategy
from skde.engine.settings import optional, read_settings, whole
from skde.numerics import Floats, one_thread

from ._branches import Branch, choose_branch
from ._pool import Pool, to_points, to_positions
from ._surface import surface_minimum
from ._surrogate import Surrogate
from ._trials import LEADERS, MUTATION, RECOMBINATION, completed, stratified, trial_vectors

_START_SIZE = 8
_FEWEST_MODELLED = 3  # results
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 30
_MOST_EXPECTED = 64  # the newest points under evaluation, which the models steer clear of
_DRAWS_PER_POINT = 50  # with this many, an unseen point is most unlikely to be missed
_DRAWS_AT_ONCE = 192


@dataclass(frozen=True, kw_only=True)
class Screened(Strategy):
    """Differential evolution that screens its trial vectors with a Gaussian process.

    It is for budgets of up to a few hundred costly evaluations, and takes a few milliseconds for
    each. It is what "auto" means in the tuning faces. ``population_size`` in
    `differential_evolution` and `Optimizer` is its number of starting points, by default 8.

    Parameters
    ----------
    members : int, optional
        How many of the best points are parents. By default it grows from 10 to 30.
    trial_vectors : int, default 192
        How many are screened for each evaluation.
    """

    members: int | None = None
    trial_vectors: int = 192

    min_size: ClassVar[int] = _FEWEST_MODELLED
    counts_points: ClassVar[bool] = True
    concurrent: ClassVar[bool] = True
    remembers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_settings(self, members=optional(whole(self.min_size)), trial_vectors=whole(1))

    def default_size(self, dimension: int) -> int:
        return _START_SIZE

    def settle(self, run: Run, evaluated: Population) -> None:
        if not hasattr(run.memory, "pool"):  # a start that shows only one value is repeated
            run.memory.pool, run.memory.fits = Pool.empty(run.box.dimension), {}
        self.absorb(run, evaluated)

    def phases(self) -> Sequence[Phase]:
        return (Phase("screen", self.propose, self.absorb),)

    def propose(self, run: Run) -> Batch | None:
        """Propose one point that is neither evaluated nor out, if there is any."""
        out = run.out
        with one_thread, np.errstate(all="ignore"):
            for points in self._candidates(run, to_positions(run.box, out[-_MOST_EXPECTED:])):
                if run.archive is not None and not run.selection.noisy:
                    points = points[run.archive.new_rows(points, out)]
                if len(points):
                    return Batch(points[:1], sum(MUTATION) / 2, sum(RECOMBINATION) / 2)
        return None

    def absorb(self, run: Run, foreign: Population) -> None:
        """Learn from any results, and keep the best as the population."""
        if len(foreign):
            run.memory.pool.add(run, foreign)
            rivals = foreign.join(run.population)
            order = run.selection.score(run, rivals).argsort(kind="stable")
            run.population = rivals[order[: run.size]]

    def verdict(self, run: Run) -> Stop | None:
        return None if run.terms.spend_budget else super().verdict(run)

    def _candidates(self, run: Run, out: Floats) -> Iterator[Floats]:
        """Yield sets of points, the best first, each for when all before it have been seen."""
        box, pool = run.box, run.memory.pool
        if pool.count < run.size:
            earlier = np.concatenate([pool.results.points, out])
            yield box.snap(to_points(box, stratified(run.rng, earlier, run.size)))
        else:
            branch = choose_branch(run, pool, out)
            yield from self._screen(run, pool, branch, out)
            if branch.active is not None:
                yield from self._screen(run, pool, Branch(None, np.arange(len(pool.results))), out)
        known = pool.count + run.tickets.out + run.size
        draws = _DRAWS_PER_POINT * min(known, math.prod(box.levels.tolist()))
        for _ in range(1 + int(draws) // _DRAWS_AT_ONCE):
            yield box.snap(to_points(box, run.rng.random((_DRAWS_AT_ONCE, box.dimension))))

    def _screen(self, run: Run, pool: Pool, branch: Branch, out: Floats) -> Iterator[Floats]:
        box, rng = run.box, run.rng
        own = branch.related
        if branch.active is not None:
            own = own[(np.isnan(pool.results.points[own]) != branch.active).all(axis=1)]
        if len(own) < _FEWEST_MODELLED:
            yield _first_tries(run, pool, branch, self.trial_vectors)
            return
        surrogate = Surrogate(run, pool, branch.related)
        ranked = members = surrogate.window.points
        single = len(surrogate.processes) == 1
        if single:
            # The best result may be luck, or else the one sign of a narrow well.
            denoised = surrogate.processes[0].denoised()[0]
            denoised[0] = min(denoised[0], np.partition(denoised, 1)[1])
            members = ranked[denoised.argsort(kind="stable")]
        if branch.active is not None:
            members = members[(np.isnan(members) != branch.active).all(axis=1)]
        if len(out):
            surrogate.expect(out)
        if single and (len(own) + len(out)) % 2:
            position = surface_minimum(box, surrogate)
            if position is not None:
                yield box.snap(to_points(box, completed(rng, position, ranked)))
        size = self.members or min(_FEWEST_MEMBERS + len(own) // 10, _MOST_MEMBERS)
        leaders = LEADERS if single else size
        members = completed(rng, members[:size], ranked)
        trials = trial_vectors(rng, box, members, leaders, self.trial_vectors)
        points = _within(run, branch, box.snap(to_points(box, trials)))
        yield points[surrogate.order(rng, to_positions(box, points))]


def _within(run: Run, branch: Branch, points: Floats) -> Floats:
    return (
        points
        if branch.active is None
        else points[(run.box.active(points) == branch.active).all(axis=1)]
    )


def _first_tries(run: Run, pool: Pool, branch: Branch, count: int) -> Floats:
    """Draw the branch's own variables at random, and keep what the best point shares with it."""
    box = run.box
    best = pool.window(run, np.arange(len(pool.results))).points[:1]
    drawn = box.snap(to_points(box, run.rng.random((count, box.dimension))))
    drawn = _within(run, branch, drawn)
    shared = box.snap(np.where(np.isnan(best), drawn, to_points(box, best)))
    lent = box.ordered & ~np.isnan(best)
    shared = np.where(lent, shared, drawn)
    return np.concatenate([_within(run, branch, shared), drawn])

"""Make many trial vectors, and choose those that a model finds most promising.

Differential evolution breeds trial vectors from the best results, and the surrogate ranks them
together with the neighbours of the best result. The leading candidate is then polished: by a
descent on the surrogate's merit in its ordered variables, and by a look at its own neighbours.
`_surrogate` has the models and their references, and `_pool` the results that they learn from.

A model of a rugged function misleads in two ways, and a share of the trials guards against each.
It sends trials to far corners, so some stay in a trust region around the best point. And it writes
off values that it has seen only in poor company, so some probe one such value from the best point.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from skde.engine import Run
from skde.engine.operators import between, binomial, differential, draw_below
from skde.numerics import Floats, Mask

from ._axes import MANY_LEVELS
from ._branches import Branch, choose_branch
from ._pool import Cube, Pool
from ._surrogate import Surrogate

FEWEST_MODELLED = 3  # results
MUTATION = RECOMBINATION = (0.3, 1.0)
_MOST_EXPECTED = 64  # the newest points under evaluation, which the models steer clear of
_SHORTLIST = 48  # candidates from which the further points of a batch are chosen
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 30
_LEADERS = 3
_LOCAL_SHARE = 0.4  # of trial vectors are short steps from a leader
_SHORTEST_STEP = 0.1  # as a share of the usual
_JITTER = 0.5  # in steps of a grid, so that a converged population still reaches its neighbours
_REDRAWS = 1.5  # variables drawn afresh in the average trial vector
_NEIGHBOURS = 64
_POLISH_EVALUATIONS, _MOST_POLISHED = 12, 32  # of the merit's gradient; variables
_POLISH_STEP = 1e-4  # of a central difference, as a share of the population's spread
_DRAWS_PER_POINT = 50  # with this many, an unseen point is most unlikely to be missed
_DRAWS_AT_ONCE = 192

# Lengths are shares of a variable's range.
_TRUSTED_SHARE, _PROBE_SHARE = 0.4, 0.2  # of the trials
_TRUSTED_MEMBERS = 5  # the trust region reaches as far as these best ones lie apart
_TRUSTED_RADIUS = (0.02, 0.2)
_FULL_STALL, _MOST_STALLS = 8, 2  # each so many trials without a gain may shrink it tenfold
_PROBE_STEP = 0.2  # the least, from the values that the members have
_TO_THE_BOUND = 0.75  # of the way is as far as a step goes, since many models break down there
_AT_THE_BOUND = 0.01  # from so near, it may go all the way
_NEAR = 0.01  # a point so near a known one is a repeat, unless it may be better
_CROWD = 4  # until so many lie that near, shorter steps are allowed: it may be a narrow well
_SURENESS = (0.3, -2)  # by how many standard deviations, from no distance to that one


class Screening:
    """Chooses points that are neither evaluated nor under evaluation."""

    def __init__(self, run: Run, members: int | None, count: int) -> None:
        self._run, self._box, self._rng = run, run.box, run.rng
        self._cube, self._members, self._count = Cube(run.box), members, count
        self._pool: Pool = run.memory.pool
        self._busy = run.out
        self._out = self._cube.positions(self._busy[-_MOST_EXPECTED:])

    def choose(self, most: int) -> Floats:
        """Return from one to `most` points, or none if the space is used up."""
        run, pool = self._run, self._pool
        if pool.count >= run.size:
            branch = choose_branch(run, pool, self._out)
            points = self._screened(branch, most)
            if not len(points) and (branch.required.any() or not branch.allowed.all()):
                points = self._screened(Branch.whole(run.box, pool), most)
            if len(points):
                return points
        found = (self._new(self._cube.points(positions)) for positions in self._draws())
        return next((points[:1] for points in found if len(points)), self._busy[:0])

    def _draws(self) -> Iterator[Floats]:
        run, pool = self._run, self._pool
        if pool.count < run.size:
            yield self._stratified()
        known = max(pool.count, run.npoints) + run.tickets.out + run.size
        draws = _DRAWS_PER_POINT * min(known, math.prod(run.box.levels.tolist()))
        for _ in range(1 + int(draws) // _DRAWS_AT_ONCE):
            yield self._random(_DRAWS_AT_ONCE)

    def _new(self, points: Floats) -> Floats:
        run = self._run
        if not len(points) or run.archive is None or run.selection.noisy:
            return points
        return points[run.archive.new_rows(points, self._busy)]

    def _screened(self, branch: Branch, most: int) -> Floats:
        run, pool, cube = self._run, self._pool, self._cube
        if len(branch.own) < FEWEST_MODELLED:
            best, drawn = pool.window(run, pool.rows).points[0], self._random(_DRAWS_AT_ONCE)
            drawn = np.r_[self._with_numbers_of(best, drawn), drawn]
            return self._new(branch.within(run.box, cube.points(drawn)))[:1]

        surrogate = Surrogate(run, pool, branch.related, self._out, run.rng)
        for points, merits in self._candidates(surrogate, branch):
            points = points[np.argsort(-merits, kind="stable")]
            points = points[~self._repeats(surrogate, points)]
            shortlist = self._new(points[:_SHORTLIST])
            if len(shortlist := shortlist if len(shortlist) else self._new(points)[:_SHORTLIST]):
                break
        positions = cube.active_positions(shortlist)
        chosen = [0] if len(shortlist) else []
        while len(chosen) < min(most, len(shortlist)):
            surrogate.expect(positions[chosen[-1:]])
            ranking = np.argsort(-surrogate.merit(positions), kind="stable")
            chosen.append(next(row for row in ranking if row not in chosen))
        return shortlist[chosen]

    def _candidates(self, surrogate: Surrogate, branch: Branch) -> Iterator[tuple[Floats, Floats]]:
        """Yield points of the branch with their merits: a second set if the first had none new."""
        lot = self._rng.random()
        trusted = lot > 1 - _TRUSTED_SHARE and not surrogate.several
        # The trust region guards against the model, so the model has no say in where it lies.
        ranked = surrogate.observed if trusted else surrogate.ranked
        parents, active, size = self._parents(ranked, branch)
        judged = functools.partial(self._judged, surrogate, branch)
        if surrogate.several:
            trials = self._trial_vectors(parents, size, active, self._reach(parents[0]))
            yield judged(np.concatenate([trials, self._neighbours(parents[0])]))
            return
        if lot < _PROBE_SHARE and len(ranked) > 2 * size:
            yield judged(self._probes(parents, active))
        elif trusted:
            yield self._bred(surrogate, branch, parents, active, trusted=True)
        yield self._bred(surrogate, branch, parents, active, trusted=False)

    def _parents(self, ranked: Floats, branch: Branch) -> tuple[Floats, Mask, int]:
        """Return a branch's members, the first one's active variables, and their usual number."""
        members = ranked[(~np.isnan(ranked) >= branch.required).all(axis=1)]
        if len(members) < FEWEST_MODELLED:  # the model's window has little of the branch
            members = self._pool.window(self._run, branch.own).points
        if branch.required.any():  # what it shares with the best point may be tuned already
            members = np.insert(members, 1, self._with_numbers_of(ranked[0], members[0]), axis=0)
        size = self._members or min(_FEWEST_MEMBERS + len(branch.own) // 10, _MOST_MEMBERS)
        return self._completed(members[:size], ranked), ~np.isnan(members[0]), size

    def _judged(
        self, surrogate: Surrogate, branch: Branch, positions: Floats
    ) -> tuple[Floats, Floats]:
        points = branch.within(self._box, self._cube.points(positions))
        return points, surrogate.merit(self._cube.active_positions(points))

    def _bred(
        self, surrogate: Surrogate, branch: Branch, parents: Floats, active: Mask, trusted: bool
    ) -> tuple[Floats, Floats]:
        """Return trial vectors, neighbours and the polished best of those, with their merits."""
        box, best = self._box, parents[0]
        ends = self._trust_region(parents) if trusted else self._reach(best)
        # A variable without effect is drawn afresh. That tests it, and keeps it from looking tuned.
        inert = surrogate.inert(np.where(active, best, np.nan))
        # If none has an effect, the model has taken the best result for noise, perhaps wrongly.
        inert &= not inert[active].all()
        inert &= active & box.ordered & ~box.unbounded.any(axis=0)
        ends = np.where(inert, self._random(1), ends)

        def judged(*sets: Floats) -> tuple[Floats, Floats]:
            positions = np.vstack(sets)
            confined = np.where(inert | trusted, np.clip(positions, *ends), positions)
            return self._judged(surrogate, branch, confined)

        trials = self._trial_vectors(parents, _LEADERS, active, ends)
        points, merits = judged(trials, self._neighbours(best))
        if not len(points):
            return points, merits
        leader = self._polished(surrogate, points[merits.argmax()][None], ends)
        more_points, more_merits = judged(leader, self._neighbours(leader))
        return np.concatenate([points, more_points]), np.concatenate([merits, more_merits])

    def _repeats(self, surrogate: Surrogate, points: Floats) -> Mask:
        """Say which points all but repeat a known one, for no gain.

        A run without a budget needs such points, since it ends when its members agree.
        """
        run, known = self._run, self._pool.results
        if not run.terms.spend_budget or run.selection.noisy:
            return np.zeros(len(points), bool)
        positions = self._cube.active_positions(points)
        if surrogate.fails_at_random:  # a point that failed deserves another try
            known = known[np.isfinite(known.scores)]
        # Unequal values of a discrete variable, or an inactive one, lie far apart.
        scale = np.where(np.isinf(self._box.levels), 1, self._box.levels)
        new, old = positions * scale, np.concatenate([known.points, self._out]) * scale
        gaps = cdist(np.nan_to_num(new, nan=-1), np.nan_to_num(old, nan=-1), "chebyshev")
        crowded = np.count_nonzero(gaps < _NEAR, axis=1) >= _CROWD
        gaps = gaps.min(axis=1, initial=np.inf)
        repeats = crowded | (gaps < _NEAR * _SHORTEST_STEP)
        sureness = np.interp(gaps[repeats], (0, _NEAR), _SURENESS)
        gains = surrogate.improves(positions[repeats], sureness)
        repeats[repeats] = (gaps[repeats] <= self._box.resolution) | ~gains
        return repeats

    def _reach(self, best: Floats) -> Floats:
        """Return the lower and upper ends of the steps from the best position."""
        box, ends = self._box, np.array([self._cube.low, self._cube.high])
        short = box.ordered & (box.levels > MANY_LEVELS) & (np.abs(ends - best) > _AT_THE_BOUND)
        ends = np.where(short, best + _TO_THE_BOUND * (ends - best), ends)
        return np.where(box.periodic, [[-1], [2]], ends)

    def _trust_region(self, members: Floats) -> Floats:
        """Return the ends of a box around the first member. It holds the next values of a grid.

        The longer the search has been without a gain, the more the box may shrink.
        """
        best, reach = members[0], self._reach(members[0])
        radius = np.clip(np.abs(members[:_TRUSTED_MEMBERS] - best).max(axis=0), *_TRUSTED_RADIUS)
        stall = self._pool.count - 1 - self._pool.serials[self._pool.results.scores.argmin()]
        radius *= _SHORTEST_STEP ** (self._rng.random() * min(stall / _FULL_STALL, _MOST_STALLS))
        radius = np.maximum(radius, 1 / self._box.levels)
        return np.where(self._box.ordered, np.clip([best - radius, best + radius], *reach), reach)

    def _probes(self, members: Floats, active: Mask) -> Floats:
        """Return the best member's neighbours whose new value is far from those of all members."""
        neighbours = self._neighbours(members[0])
        step = np.where(self._box.ordered, _PROBE_STEP, 0.5 / self._box.levels)
        far = np.abs(neighbours[:, None] - members).min(axis=1) >= step
        return neighbours[(far & active).any(axis=1)]

    def _trial_vectors(self, members: Floats, leaders: int, active: Mask, ends: Floats) -> Floats:
        """Cross current-to-pbest/1 mutants with their leaders.

        `members` are ranked, the best first, and `active` are the first one's variables.
        Only those that are drawn afresh go beyond the `ends`.
        """
        rng, box, count = self._rng, self._box, self._count
        size, shape = len(members), (count, box.dimension)
        members = members - box.periodic * np.rint(members - members[0])  # the short way round
        leader = draw_below(rng, min(leaders, size), count)
        current, first = draw_below(rng, size, count), draw_below(rng, size, count)
        second = (first + 1 + draw_below(rng, size - 1, count)) % size
        factor = between(MUTATION, rng.random(count))
        current = np.where(rng.random(count) < _LOCAL_SHARE, leader, current)
        factor = np.where(current == leader, factor * _SHORTEST_STEP ** rng.random(count), factor)
        pairs = (leader, current), (first, second)
        mutants = differential(members[current], factor, members, *pairs)
        mutants += _JITTER * box.width / box.span / box.levels * rng.standard_normal(shape)
        # Options have no differences, so each is inherited from one of the donors.
        if not box.ordered.all():
            donors = np.stack([leader, leader, leader, current, first], axis=1)
            donor = np.take_along_axis(donors, rng.integers(donors.shape[1], size=shape), axis=1)
            mutants = np.where(box.ordered, mutants, np.take_along_axis(members, donor, axis=0))
        trials = binomial(rng, members[leader], mutants, between(RECOMBINATION, rng.random(count)))
        free = int(np.count_nonzero(active & (box.levels > 1)))
        redrawn = rng.random(shape) < _REDRAWS / max(free, 2)
        return np.where(redrawn, self._random(count), np.clip(trials, *ends))

    def _neighbours(self, position: Floats) -> Floats:
        """Return copies with one variable drawn afresh, which try every option at that point."""
        free = np.flatnonzero(self._box.levels > 1)
        if not len(free):
            return position[None]
        columns = np.resize(self._rng.permutation(free), _NEIGHBOURS)
        rounds = np.arange(_NEIGHBOURS) // len(free)
        spread = (rounds + self._rng.random(len(position))[columns]) / (rounds[-1] + 1)
        return np.where(columns[:, None] == np.arange(len(position)), spread[:, None], position)

    def _polished(self, surrogate: Surrogate, point: Floats, ends: Floats) -> Floats:
        """Return the position of a nearby maximum of the merit, with grids taken as continuous."""
        box, cube = self._box, self._cube
        start, active = cube.positions(point)[0], box.active(point)[0]
        columns = np.flatnonzero(active & box.ordered & (box.levels > 2))
        columns = self._rng.permutation(columns)[:_MOST_POLISHED]
        if not len(columns):
            return start
        axes = np.zeros((len(columns), len(start)))
        axes[np.arange(len(columns)), columns] = scale = 0.1 / surrogate.zoom[columns]
        stencil = (
            np.where(active, start, np.nan) + 10 * _POLISH_STEP * np.r_[0 * axes[:1], axes, -axes]
        )

        @functools.lru_cache(maxsize=1)
        def measured(step: tuple[float, ...]) -> tuple[Floats, Floats]:
            table = surrogate.merit_and_slacks(stencil + np.array(step) @ axes)
            ahead, behind = np.split(table[1:], 2)
            return table[0], (ahead - behind).T / (20 * _POLISH_STEP)

        def objective(step: Floats) -> tuple[float, Floats]:
            values, slopes = measured(tuple(step))
            return -values[0], -slopes[0]

        ends = np.array([np.minimum(ends[0] - start, 0), np.maximum(ends[1] - start, 0)])
        limits = np.clip(ends[:, columns] / scale, -10, 10)
        settings: dict[str, Any] = {
            "method": "L-BFGS-B",
            "options": {"maxfun": _POLISH_EVALUATIONS, "ftol": 1e-4, "maxls": 8},
        }
        # Along a well-known constraint the merit is a ridge too narrow to follow without it.
        if len(measured(tuple(0 * scale))[0]) > 1:
            slacks = {
                "type": "ineq",
                "fun": lambda step: measured(tuple(step))[0][1:],
                "jac": lambda step: measured(tuple(step))[1][1:].copy(),
            }
            options = {"maxiter": _POLISH_EVALUATIONS // 3, "ftol": 1e-4}
            settings = {"method": "SLSQP", "constraints": slacks, "options": options}
        found = minimize(objective, 0 * scale, jac=True, bounds=limits.T, **settings)
        return start + np.nan_to_num(found.x) @ axes

    def _stratified(self) -> Floats:
        """Return the next row of a Latin hypercube, whatever the earlier ones are."""
        earlier, size = np.concatenate([self._pool.results.points, self._out]), self._run.size
        rows, columns = np.nonzero((earlier >= 0) & (earlier < 1))
        counts = np.zeros((earlier.shape[1], size))
        np.add.at(counts, (columns, (earlier[rows, columns] * size).astype(int)), 1)
        emptiest = np.argmin(counts + self._rng.random(counts.shape), axis=1)
        return (emptiest + self._random(1)) / size

    def _completed(self, members: Floats, ranked: Floats) -> Floats:
        """Return members whose inactive variables come from the best points that have them."""
        rng, members = self._rng, members.copy()
        for column in np.flatnonzero(np.isnan(members).any(axis=0)):
            known = ranked[~np.isnan(ranked[:, column]), column][:_LEADERS]
            missing = np.isnan(members[:, column])
            count = missing.sum()
            members[missing, column] = rng.choice(known, count) if len(known) else rng.random(count)
        return np.clip(members, self._cube.low, self._cube.high)

    def _with_numbers_of(self, best: Floats, positions: Floats) -> Floats:
        """Return positions with the numbers, but not the options, that the best point has."""
        return np.where(self._box.ordered & ~np.isnan(best), best, positions)

    def _random(self, count: int) -> Floats:
        return self._rng.random((count, self._box.dimension))

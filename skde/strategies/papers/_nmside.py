"""NMSIDE: Shen, Zou and Zhang, "An Improved Differential Evolution Algorithm with Novel Mutation
Strategy"."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Phase, Population, Run, Strategy
from skde.engine.operators import between, binomial, differential, draw_below, mutate, redraw
from skde.engine.settings import (
    FACTOR,
    FRACTION,
    choice,
    flag,
    interval,
    optional,
    read_settings,
    real,
    schedule,
)
from skde.numerics import Floats, Indices

from ._budget import Default, count, fitted

_FEWEST_PERIODS = 5  # of stagnation, that a budget has room for


@dataclass(frozen=True, kw_only=True)
class NMSIDE(Strategy):
    """Mutation toward the best of a random subset, with a rescue of stalled members.

    Parameters
    ----------
    subset : float, default 0.5
        q, the share of the members in the subset whose best member, prbest, leads the mutation.
    per_target : bool, default False
        Draw a subset for each target, not one for the whole generation.
    mutation : float or (float, float), default (0.2, 0.9)
        The range from which each trial's F is drawn.
    recombination : float or (float, float), default (0.3, 0.9)
        CR at the start and at the end of the budget.
    exponent : float, default 0.25
        CR follows this power of the share of the budget that is spent.
    stagnation : int or None, default 5
        ST. A member that loses this many times in a row moves halfway to the best one. None
        switches that off. Unless given, it is at most a fifth of the generations that ``maxfev``
        pays for.
    scheme : {"prbest", "rand1", "best1", "currenttorand1", "currenttobest1"}, default "prbest"
        The mutation. The last four are the paper's ablations.
    """

    subset: float = 0.5
    per_target: bool = False
    mutation: float | tuple[float, float] = (0.2, 0.9)
    recombination: float | tuple[float, float] = (0.3, 0.9)
    exponent: float = 0.25
    stagnation: int | None = Default(5)
    scheme: str = "prbest"

    min_size: ClassVar[int] = 4
    generations: ClassVar[int] = 1500

    def __post_init__(self) -> None:
        read_settings(
            self,
            subset=FRACTION,
            per_target=flag,
            mutation=interval(FACTOR),
            recombination=schedule(FRACTION),
            exponent=real(0),
            stagnation=optional(count(1)),
            scheme=choice("prbest", "rand1", "best1", "currenttorand1", "currenttobest1"),
        )

    def default_size(self, dimension: int) -> int:
        return 100

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.memory.losses = np.zeros(len(evaluated), np.intp)

    def phases(self) -> tuple[Phase, ...]:
        return (*super().phases(), Phase("rescue", self._propose_rescue, self._keep_rescued))

    def propose(self, run: Run) -> Batch:
        rng, population = run.rng, run.population
        rate = between(self.recombination, run.progress**self.exponent)  # eq. 10
        factors = between(self.mutation, rng.random(len(population)))  # eq. 9
        if self.scheme == "prbest":
            mutants = self._toward_prbest(run, factors)
        else:
            mutants = mutate(rng, self.scheme, population, factors, box=run.box)  # eqs. 1 to 4
        trials = binomial(rng, population.points, mutants, rate)  # eq. 5
        return Batch(redraw(rng, run.box, trials), factors, rate)

    def select(self, run: Run, trials: Population) -> None:
        run.memory.losses += 1
        run.memory.losses[run.population.replace(trials)] = 0  # eq. 6

    def absorb(self, run: Run, foreign: Population) -> None:
        before = run.population.points.copy()
        super().absorb(run, foreign)
        run.memory.losses[(run.population.points != before).any(axis=1)] = 0

    def _toward_prbest(self, run: Run, factors: Floats) -> Floats:
        """Eq. 7: x + F (prbest - x) + F (one of the better half - one of the worse half)."""
        rng, population = run.rng, run.population
        size, ranked, points = len(population), population.order(), population.points
        subset, half = max(1, round(self.subset * size)), size // 2
        ranks = _best_ranks(rng, size, subset, size if self.per_target else 1)
        prbest = ranked[ranks if self.per_target else ranks.repeat(size)]
        better = ranked[draw_below(rng, half, size)]
        worse = ranked[half + draw_below(rng, size - half, size)]
        pairs = (prbest, np.arange(size)), (better, worse)
        return differential(points, factors, points, *pairs, box=run.box, rng=rng)

    def _propose_rescue(self, run: Run) -> Batch | None:
        """Eq. 8: move the stalled members halfway to the best."""
        if self.stagnation is None:
            return None
        memory, points, best = run.memory, run.population.points, run.population.best_row()
        generations = run.terms.maxfev / len(points)
        stalled = memory.losses >= fitted(self.stagnation, generations / _FEWEST_PERIODS)
        memory.losses[stalled] = 0
        stalled[best] = False
        memory.rescued = rows = stalled.nonzero()[0]
        if run.box.euclidean:
            return Batch(0.5 * (points.take(rows, axis=0) + points[best]))
        moved = differential(points[rows], 0.5, points, (best, rows), box=run.box, rng=run.rng)
        return Batch(run.box.clip(moved))

    def _keep_rescued(self, run: Run, moved: Population) -> None:
        # An infeasible point may have no value either, but it has a violation to be ranked by.
        infeasible = (moved.violations > 0) & (moved.violations < np.inf)
        answered = infeasible | (moved.values < np.inf)
        run.population[run.memory.rescued[answered]] = moved[answered]


def _best_ranks(rng: Generator, size: int, subset: int, draws: int) -> Indices:
    """Draw the best rank in each of `draws` random subsets, without forming the subsets."""
    remaining = np.arange(size, subset, -1)
    # The chance that a subset holds none of the best 1, 2, ... members.
    misses = (1 - subset / remaining).cumprod()
    return (-misses).searchsorted(-rng.random(draws))

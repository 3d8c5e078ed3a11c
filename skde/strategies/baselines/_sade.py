"""SaDE: Qin, Huang and Suganthan, "Differential Evolution Algorithm with Strategy Adaptation for
Global Numerical Optimization", IEEE Transactions on Evolutionary Computation 13(2), 2009."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from skde.engine import Batch, Population, Run, Strategy
from skde.engine.operators import MUTATIONS, between, binomial_mask, mutate, redraw
from skde.engine.settings import FACTOR, FRACTION, choice, read_settings, real, several, whole
from skde.numerics import Floats, Indices

_RATE_SPREAD = 0.1


@dataclass(frozen=True, kw_only=True)
class SaDE(Strategy):
    """Four mutations, used in proportion to their recent success, each with a learned CR.

    Parameters
    ----------
    schemes : sequence of str, default ("rand1", "currenttobest2", "rand2", "currenttorand1")
        The pool of mutations. It may hold any of `skde.engine.operators.MUTATIONS`.
    learning_period : int, default 50
        LP, the number of generations that are remembered, and that pass before learning starts.
    floor : float, default 0.01
        epsilon, which is added to each success rate so that no mutation dies out.
    mutation_mean, mutation_spread : float, default 0.5 and 0.3
        The normal distribution of F.
    initial_recombination : float, default 0.5
        Each mutation's centre of CR at the start.
    """

    schemes: tuple[str, ...] = ("rand1", "currenttobest2", "rand2", "currenttorand1")
    learning_period: int = 50
    floor: float = 0.01
    mutation_mean: float = 0.5
    mutation_spread: float = 0.3
    initial_recombination: float = 0.5

    generations: ClassVar[int] = 6000

    def __post_init__(self) -> None:
        read_settings(
            self,
            schemes=several(choice(*MUTATIONS)),
            learning_period=whole(1),
            floor=real(1e-12, 1),
            mutation_mean=FACTOR,
            mutation_spread=FACTOR,
            initial_recombination=FRACTION,
        )

    def default_size(self, dimension: int) -> int:
        return 50

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population, memory = evaluated, run.memory
        memory.weights = np.ones(len(self.schemes))
        memory.centres = np.full(len(self.schemes), self.initial_recombination)
        # The scheme, the CR and the outcome of each trial, for each remembered generation.
        memory.record = np.empty((3, 0, len(evaluated)))

    def propose(self, run: Run) -> Batch:
        rng, memory, size = run.rng, run.memory, len(run.population)
        memory.chosen = _universal_sample(rng, memory.weights, size)
        memory.rates = _truncated_rates(rng, memory.centres[memory.chosen])
        factors = rng.normal(self.mutation_mean, self.mutation_spread, size)
        trials = trials_from_pool(run, self.schemes, memory.chosen, factors, memory.rates)
        return Batch(redraw(rng, run.box, trials), factors, memory.rates)

    def select(self, run: Run, trials: Population) -> None:
        memory = run.memory
        latest = np.array([memory.chosen, memory.rates, run.population.replace(trials)])
        record = np.concatenate([memory.record, latest[:, None]], axis=1)
        memory.record = record[:, -self.learning_period :]
        if record.shape[1] >= self.learning_period:
            self._learn(run)

    def _learn(self, run: Run) -> None:
        memory = run.memory
        chosen, rates, won = memory.record
        for number in range(len(self.schemes)):
            used = chosen == number
            winners = rates[used & (won > 0)]
            memory.weights[number] = len(winners) / (used.sum() or 1) + self.floor
            memory.centres[number] = np.median(winners) if len(winners) else run.rng.random()


def _universal_sample(rng: Generator, weights: Floats, count: int) -> Indices:
    """Deal out numbers in proportion to their weights, each within one of its exact share."""
    edges = weights.cumsum()
    pointers = (rng.random() + rng.permutation(count)) * (edges[-1] / count)
    return edges[:-1].searchsorted(pointers)


def _truncated_rates(rng: Generator, centres: Floats) -> Floats:
    """Draw CR from N(centre, 0.1), given that it lies in [0, 1]."""
    ends = ndtr(-centres / _RATE_SPREAD), ndtr((1 - centres) / _RATE_SPREAD)
    return np.clip(centres + _RATE_SPREAD * ndtri(between(ends, rng.random(len(centres)))), 0, 1)


def trials_from_pool(
    run: Run, pool: Sequence[str], chosen: Indices, factors: Floats, rates: Floats
) -> Floats:
    """Make each member's trial by the scheme of the pool that is chosen for it.

    current-to-rand/1 takes its rotation-invariant form: a random first factor and no crossover.
    """
    rng, population = run.rng, run.population
    trials = population.points.copy()
    crossed = binomial_mask(rng, trials.shape, rates)
    for number, scheme in enumerate(pool):
        invariant = scheme == "currenttorand1"
        mutants = mutate(rng, scheme, population, factors, random_first=invariant, box=run.box)
        np.copyto(trials, mutants, where=(chosen == number)[:, None] & (crossed | invariant))
    return trials

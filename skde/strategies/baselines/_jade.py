"""JADE: Zhang and Sanderson, "JADE: Adaptive Differential Evolution with Optional External
Archive", IEEE Transactions on Evolutionary Computation 13(5), 2009."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Population, Run, Strategy
from skde.engine.operators import (
    DonorArchive,
    between,
    binomial,
    cauchy_factors,
    current_to_pbest,
    lehmer_mean,
    midpoint,
    normal_rates,
)
from skde.engine.settings import FRACTION, read_settings, real


@dataclass(frozen=True, kw_only=True)
class TowardPbest(Strategy):
    """JADE's operator: current-to-pbest/1, whose last donor may be a parent that lost."""

    elite: float = 0.05
    archive: float = 1.0
    initial_mutation: float = 0.5
    initial_recombination: float = 0.5

    min_size: ClassVar[int] = 3

    def __post_init__(self) -> None:
        read_settings(
            self,
            elite=FRACTION,
            archive=real(0),
            initial_mutation=FRACTION,
            initial_recombination=FRACTION,
        )

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.memory.archive = DonorArchive.empty(run.box.dimension)

    def _trials(self, run: Run) -> Batch:
        """Propose trials with the `factors` and `rates` in memory."""
        rng, memory, points = run.rng, run.memory, run.population.points
        mutants = current_to_pbest(
            rng, run.population, memory.factors, self.elite, memory.archive, box=run.box
        )
        trials = binomial(rng, points, mutants, memory.rates)
        return Batch(midpoint(run.box, trials, points), memory.factors, memory.rates)


@dataclass(frozen=True, kw_only=True)
class JADE(TowardPbest):
    """current-to-pbest/1 with an archive, and centres of F and CR that follow the winners.

    Parameters
    ----------
    elite : float, default 0.05
        p. Each mutant is pulled toward one of this share of best members, and at least two.
    archive : float, default 1
        The capacity of the archive, as a multiple of the population size; 0 for none.
    initial_mutation, initial_recombination : float, default 0.5
        The centres of F and CR at the start.
    learning_rate : float, default 0.1
        c, the share of the way that the centres move toward the winners' means.
    """

    learning_rate: float = 0.1

    generations: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        super().__post_init__()
        read_settings(self, learning_rate=FRACTION)

    def default_size(self, dimension: int) -> int:
        return int(np.interp(dimension, (10, 30, 100), (30, 100, 400)))

    def settle(self, run: Run, evaluated: Population) -> None:
        super().settle(run, evaluated)
        run.memory.centres = np.array([self.initial_mutation, self.initial_recombination])

    def propose(self, run: Run) -> Batch:
        memory, size = run.memory, len(run.population)
        memory.factors = cauchy_factors(run.rng, np.full(size, memory.centres[0]))
        memory.rates = normal_rates(run.rng, np.full(size, memory.centres[1]))
        return self._trials(run)

    def select(self, run: Run, trials: Population) -> None:
        memory, population = run.memory, run.population
        won = trials.scores < population.scores
        if won.any():
            memory.archive.add(run.rng, population.points[won], round(self.archive * len(won)))
            means = np.array([lehmer_mean(memory.factors, 1.0 * won), memory.rates[won].mean()])
            memory.centres = between((memory.centres, means), self.learning_rate)
            population.replace(trials, ties=False)

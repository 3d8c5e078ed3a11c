"""L-SHADE: Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population
Size Reduction", IEEE Congress on Evolutionary Computation, 2014."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Population, Run
from skde.engine.operators import between, cauchy_factors, draw_below, lehmer_mean, normal_rates
from skde.engine.settings import read_settings, whole
from skde.numerics import Floats

from ._jade import TowardPbest

_MOST_MEMBERS = 1500  # by default, so that memory is linear in the dimension
_TERMINAL = -math.inf  # a centre of CR that gives 0 from then on


@dataclass(frozen=True, kw_only=True)
class LSHADE(TowardPbest):
    """JADE's operator with a history of successful F and CR, and a population that shrinks.

    Parameters
    ----------
    elite : float, default 0.11
        p, as in `JADE`.
    archive : float, default 2.6
        The capacity of the archive, as a multiple of the current population size.
    initial_mutation, initial_recombination : float, default 0.5
        Every centre of F and CR at the start.
    slots : int, default 6
        H, the number of pairs of centres in the history.
    final_size : int, default 4
        The number of members at the end of the budget.
    """

    elite: float = 0.11
    archive: float = 2.6
    slots: int = 6
    final_size: int = 4

    generations: ClassVar[int] = 2750

    def __post_init__(self) -> None:
        super().__post_init__()
        read_settings(self, slots=whole(1), final_size=whole(self.min_size))

    def default_size(self, dimension: int) -> int:
        return min(18 * dimension, _MOST_MEMBERS)

    def settle(self, run: Run, evaluated: Population) -> None:
        super().settle(run, evaluated)
        initial = [[self.initial_mutation], [self.initial_recombination]]
        run.memory.centres, run.memory.slot = np.tile(initial, self.slots), 0

    def propose(self, run: Run) -> Batch:
        rng, memory = run.rng, run.memory
        centres = memory.centres[:, draw_below(rng, self.slots, len(run.population))]
        memory.factors = cauchy_factors(rng, centres[0])
        memory.rates = normal_rates(rng, centres[1])
        return self._trials(run)

    def select(self, run: Run, trials: Population) -> None:
        population, size = run.population, self._next_size(run)
        gains = population.gains(trials)
        run.memory.archive.add(run.rng, population.points[gains > 0], round(self.archive * size))
        if gains.any():
            self._remember(run, gains)
        population.replace(trials)
        if size < len(population):
            run.population = population[population.order()[:size]]

    def _remember(self, run: Run, weights: Floats) -> None:
        memory = run.memory
        centres = memory.centres[:, memory.slot]
        centres[0] = lehmer_mean(memory.factors, weights)
        if centres[1] != _TERMINAL:
            centres[1] = lehmer_mean(memory.rates, weights) or _TERMINAL
        memory.slot = (memory.slot + 1) % self.slots

    def _next_size(self, run: Run) -> int:
        """The size falls linearly in evaluations, which is geometrically in generations."""
        first, last = run.size, min(self.final_size, run.size)
        by_points = between((first, last), run.npoints / run.terms.maxfev)
        share = (run.generation + 1) / (run.terms.horizon or math.inf)
        size = round(min(by_points, first * (last / first) ** share))
        return min(max(size, last), len(run.population))

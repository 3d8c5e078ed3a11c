"""jDE: Brest, Greiner, Boskovic, Mernik and Zumer, "Self-Adapting Control Parameters in
Differential Evolution", IEEE Transactions on Evolutionary Computation 10(6), 2006."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Population, Run, Strategy
from skde.engine.operators import between, binomial, mutate, redraw
from skde.engine.settings import FACTOR, FRACTION, interval, read_settings
from skde.numerics import Floats


@dataclass(frozen=True, kw_only=True)
class JDE(Strategy):
    """rand/1/bin in which each member carries its own F and CR.

    Parameters
    ----------
    mutation : float or (float, float), default (0.1, 1)
        The range from which a new F is drawn. A new CR is drawn from (0, 1).
    initial_mutation, initial_recombination : float, default 0.5 and 0.9
        Every member's F and CR at the start.
    mutation_renewal, recombination_renewal : float, default 0.1
        tau1 and tau2, the chances that a trial uses a new F and a new CR.
    """

    mutation: float | tuple[float, float] = (0.1, 1.0)
    initial_mutation: float = 0.5
    initial_recombination: float = 0.9
    mutation_renewal: float = 0.1
    recombination_renewal: float = 0.1

    min_size: ClassVar[int] = 4
    generations: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        read_settings(
            self,
            mutation=interval(FACTOR),
            initial_mutation=FACTOR,
            initial_recombination=FRACTION,
            mutation_renewal=FRACTION,
            recombination_renewal=FRACTION,
        )

    def default_size(self, dimension: int) -> int:
        return 100

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        initial = [[self.initial_mutation], [self.initial_recombination]]
        run.memory.owned = np.tile(initial, len(evaluated))  # a row of F and a row of CR

    def propose(self, run: Run) -> Batch:
        rng, memory = run.rng, run.memory
        chances, fresh = rng.random((2, *memory.owned.shape))
        fresh[0] = between(self.mutation, fresh[0])
        renewed = chances < [[self.mutation_renewal], [self.recombination_renewal]]
        factors, rates = memory.tried = np.where(renewed, fresh, memory.owned)
        trials = binomial(rng, run.population.points, self._mutants(run, factors), rates)
        return Batch(redraw(rng, run.box, trials), factors, rates)

    def select(self, run: Run, trials: Population) -> None:
        np.copyto(run.memory.owned, run.memory.tried, where=run.population.replace(trials))

    def _mutants(self, run: Run, factors: Floats) -> Floats:
        return mutate(run.rng, "rand1", run.population, factors, box=run.box)

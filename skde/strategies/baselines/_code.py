"""CoDE: Wang, Cai and Zhang, "Differential Evolution with Composite Trial Vector Generation
Strategies and Control Parameters", IEEE Transactions on Evolutionary Computation 15(1), 2011."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Box, Population, Run, Strategy
from skde.engine.operators import binomial, draw_below, mutate
from skde.engine.settings import FACTOR, FRACTION, read_settings, several
from skde.numerics import Floats


@dataclass(frozen=True, kw_only=True)
class CoDE(Strategy):
    """Three trials for each member, by three mutations, each with a random pair of F and CR.

    Parameters
    ----------
    mutations, recombinations : sequence of float, default (1, 1, 0.8) and (0.1, 0.9, 0.2)
        The pool of pairs: entries in the same position go together.
    """

    mutations: tuple[float, ...] = (1.0, 1.0, 0.8)
    recombinations: tuple[float, ...] = (0.1, 0.9, 0.2)

    generations: ClassVar[int] = 3333

    def __post_init__(self) -> None:
        read_settings(self, mutations=several(FACTOR), recombinations=several(FRACTION))
        if len(self.mutations) != len(self.recombinations):
            raise ValueError(
                "mutations and recombinations must be equally long, got "
                f"{len(self.mutations)} and {len(self.recombinations)} entries"
            )

    def default_size(self, dimension: int) -> int:
        return 30

    def propose(self, run: Run) -> Batch:
        rng, population, size = run.rng, run.population, len(run.population)
        pairs = draw_below(rng, len(self.mutations), 3 * size).reshape(3, size)
        factors, rates = np.take(self.mutations, pairs), np.take(self.recombinations, pairs)
        anyone = draw_below(rng, size, 3 * size).reshape(3, size)
        mutant = partial(mutate, rng, population=population, box=run.box)
        rand1 = mutant("rand1", factor=factors[0])
        rand2 = mutant("rand2", factor=factors[1], random_first=True)
        trials = (
            binomial(rng, population.points, rand1, rates[0]),
            binomial(rng, population.points, rand2, rates[1]),
            mutant("currenttorand1", factor=factors[2], random_first=True, donors=anyone),
        )
        return Batch(_reflect(run.box, np.concatenate(trials)), factors.ravel(), rates[:2].ravel())

    def select(self, run: Run, trials: Population) -> None:
        size = len(run.population)
        best = trials.scores.reshape(3, size).argmin(axis=0)
        run.population.replace(trials[best * size + np.arange(size)])


def _reflect(box: Box, points: Floats) -> Floats:
    """Mirror coordinates that left the box in the bound; clip those that then pass the other."""
    clipped = box.clip(points)
    return box.clip(clipped + (clipped - points))

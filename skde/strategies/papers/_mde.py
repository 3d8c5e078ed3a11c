"""MDE: Yu, Cai and Cao, "A novel mutation differential evolution for global optimization",
Journal of Intelligent & Fuzzy Systems."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Population, Run
from skde.engine.operators import differential, draw_donors
from skde.engine.settings import FRACTION, flag, read_settings, real
from skde.numerics import Floats
from skde.strategies.baselines._jde import JDE


@dataclass(frozen=True, kw_only=True)
class MDE(JDE):
    """best/2 with jDE's control, around a guide that is mutated when the population converges.

    The control is the paper's eqs. 7 and 8, the crossover eq. 6 and the selection eq. 9.

    Parameters
    ----------
    guide_chance : float, default 0.4
        k, the chance that the guide is mutated in a generation that counts as converged.
    threshold : float, default 2
        d_c. A generation counts as converged if its convergence degree is lower.
    guide_spread : float, default 0.5
        The mutation multiplies each coordinate of the guide by N(1, guide_spread).
    persistent : bool, default False
        Keep a mutated guide until there is a new best member, as the paper's pseudo-code does,
        and not for one generation. This pulls the search toward the origin, and fails on even a
        sphere whose minimum is elsewhere.
    mutation, initial_mutation, initial_recombination, mutation_renewal, recombination_renewal
        As in `JDE`.
    """

    guide_chance: float = 0.4
    threshold: float = 2.0
    guide_spread: float = 0.5
    persistent: bool = False

    min_size: ClassVar[int] = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        read_settings(
            self, guide_chance=FRACTION, threshold=real(0), guide_spread=real(0), persistent=flag
        )

    def settle(self, run: Run, evaluated: Population) -> None:
        super().settle(run, evaluated)
        _reset_guide(run)

    def select(self, run: Run, trials: Population) -> None:
        new_best = _has_new_best(run, trials)
        super().select(run, trials)
        if new_best or not self.persistent:
            _reset_guide(run)
        rng = run.rng
        if rng.random() < self.guide_chance and _degree(run.population) < self.threshold:  # eq. 12
            factors = rng.normal(1, self.guide_spread, run.box.dimension)  # eq. 13
            # An option or an angle has no size to scale.
            run.memory.guide.points *= np.where(run.box.ordered & ~run.box.periodic, factors, 1.0)

    def absorb(self, run: Run, foreign: Population) -> None:
        new_best = _has_new_best(run, foreign)
        super().absorb(run, foreign)
        if new_best:
            _reset_guide(run)

    def _mutants(self, run: Run, factors: Floats) -> Floats:
        """Eq. 4, with the guide for the best member."""
        a, b, c, d = draw_donors(run.rng, len(factors), 4)
        guide, points = run.memory.guide.points, run.population.points
        return differential(guide, factors, points, (a, b), (c, d), box=run.box, rng=run.rng)


def _has_new_best(run: Run, newcomers: Population) -> bool:
    return bool((newcomers.scores < run.population.scores[run.population.best_row()]).any())


def _reset_guide(run: Run) -> None:
    """Only the guide's point is used: scores of different updates need not be comparable."""
    run.memory.guide = run.population[run.population.best_row()]


def _degree(population: Population) -> float:
    """Eqs. 10 and 11: the convergence degree, as if all members were like the feasible ones."""
    values = population.values[(population.violations == 0) & np.isfinite(population.values)]
    if len(values) < 2:
        return math.inf
    gaps = values - values.min()  # so that equal values give exactly 0
    deviations = gaps - gaps.sum() / len(gaps)
    deviations /= deviations.max() or 1.0
    return math.sqrt(deviations @ deviations * (len(population) / len(values)))

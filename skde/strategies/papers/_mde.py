"""MDE: Yu, Cai and Cao, "A novel mutation differential evolution for global optimization",
Journal of Intelligent & Fuzzy Systems."""

import math
from dataclasses import dataclass

from skde.engine import Population, Run
from skde.engine.operators import differential, draw_donors
from skde.engine.settings import FRACTION, flag, read_settings, real
from skde.numerics import Floats
from skde.strategies.baselines._jde import SelfAdaptive


@dataclass(frozen=True, kw_only=True)
class MDE(SelfAdaptive):
    """best/2 with jDE's control, around a guide that is mutated when the population converges.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        read_settings(
            self, guide_chance=FRACTION, threshold=real(0), guide_spread=real(0), persistent=flag
        )

    def settle(self, run: Run, evaluated: Population) -> None:
        super().settle(run, evaluated)
        run.memory.guide = evaluated[evaluated.best_row()]

    def select(self, run: Run, trials: Population) -> None:
        super().select(run, trials)
        _follow_best(run, always=not self.persistent)
        rng = run.rng
        if rng.random() < self.guide_chance and _degree(run.population) < self.threshold:
            run.memory.guide.points *= rng.normal(1, self.guide_spread, run.box.dimension)

    def absorb(self, run: Run, foreign: Population) -> None:
        super().absorb(run, foreign)
        _follow_best(run, always=False)

    def _mutants(self, run: Run, factors: Floats) -> Floats:
        a, b, c, d = draw_donors(run.rng, len(factors), 4)
        return differential(run.memory.guide.points, factors, run.population.points, (a, b), (c, d))


def _follow_best(run: Run, *, always: bool) -> None:
    """Reset the guide. It is never evaluated: its score is that of the member it came from."""
    best = run.population.best_row()
    if always or run.population.scores[best] < run.memory.guide.scores[0]:
        run.memory.guide = run.population[best : best + 1].copy()


def _degree(population: Population) -> float:
    """Return the convergence degree; inf while any member has failed or is infeasible."""
    gaps = population.values - population.values.min()  # so that equal values give exactly 0
    total = gaps.sum()
    if not math.isfinite(total) or population.violations.any():
        return math.inf
    deviations = gaps - total / len(gaps)
    deviations /= deviations.max() or 1.0
    return math.sqrt(deviations @ deviations)

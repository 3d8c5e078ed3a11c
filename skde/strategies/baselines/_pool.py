"""Trials for strategies that choose among several mutations."""

from collections.abc import Sequence

import numpy as np

from skde.engine import Run
from skde.engine.operators import binomial_mask, mutate
from skde.numerics import Floats, Indices


def trials_from_pool(
    run: Run,
    pool: Sequence[str],
    chosen: Indices,
    factors: Floats,
    rates: Floats,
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

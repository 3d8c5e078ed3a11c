"""The textbook mutations, for strategies that borrow them or choose among them."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from skde.engine import Population, draw_donors
from skde.numerics import Floats, Indices

from ._operators import binomial_mask, differential

# The base, then the pairs whose differences are added. "i" is the target, "*" the best member,
# and a to e are donors.
_FORMULAS = {
    "rand1": "a bc",
    "rand2": "a bc de",
    "best1": "* ab",
    "best2": "* ab cd",
    "currenttorand1": "i ai bc",
    "currenttobest1": "i *i ab",
    "currenttobest2": "i *i ab cd",
}
_DONORS = "abcde"
SCHEMES = tuple(_FORMULAS)


def mutate(
    rng: Generator,
    scheme: str,
    population: Population,
    factor: float | Floats,
    *,
    random_first: bool = False,
    donors: Indices | None = None,
) -> Floats:
    """Return a mutant for every member.

    With `random_first`, the first difference has its own factor from U(0, 1). The donors are
    distinct random members, unless given.
    """
    formula, points, size = _FORMULAS[scheme], population.points, len(population)
    if donors is None:
        donors = distinct_donors(rng, size, sum(donor in formula for donor in _DONORS))
    rows = dict(zip(_DONORS, donors), i=np.arange(size))
    if "*" in formula:
        rows["*"] = np.full(size, population.best_row())
    first, *others = formula.split()
    base, pairs = points.take(rows[first], axis=0), [(rows[p[0]], rows[p[1]]) for p in others]
    if random_first:
        base = differential(base, rng.random(size), points, pairs.pop(0))
    return differential(base, factor, points, *pairs)


def trials_from_pool(
    rng: Generator,
    population: Population,
    pool: Sequence[str],
    chosen: Indices,
    factors: Floats,
    rates: Floats,
) -> Floats:
    """Make each member's trial by the scheme of the pool that is chosen for it.

    current-to-rand/1 takes its rotation-invariant form: a random first factor and no crossover.
    """
    trials = population.points.copy()
    crossed = binomial_mask(rng, trials.shape, rates)
    for number, scheme in enumerate(pool):
        invariant = scheme == "currenttorand1"
        mutants = mutate(rng, scheme, population, factors, random_first=invariant)
        np.copyto(trials, mutants, where=(chosen == number)[:, None] & (crossed | invariant))
    return trials


def distinct_donors(rng: Generator, size: int, count: int) -> Indices:
    """As `draw_donors`, but also for a population that has only `count` members."""
    if count < size:
        return draw_donors(rng, size, count)
    return rng.random((count, size)).argsort(axis=0)  # five of five: the target must be one

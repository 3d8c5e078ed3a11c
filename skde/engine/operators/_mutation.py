"""Mutation: a base point plus F times differences between members.

`mutate` has the textbook schemes (Storn and Price, Journal of Global Optimization 11, 1997), and
`current_to_pbest` has JADE's (Zhang and Sanderson, IEEE Trans. Evolutionary Computation 13, 2009).

Given the box, a difference respects the kind of each variable. In a periodic one it goes the short
way round. In an unordered choice, ``a - b`` is the move from the option of b to the option of a. It
is made with probability F, and not at all if the two agree. A base that holds another option than b
cannot make that move, and takes a random option instead, which also brings back options that the
population has lost. No step depends on the order of the options.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.random import Generator

from skde.engine._plain import stored
from skde.engine._population import Population
from skde.engine.space._box import Box
from skde.numerics import Floats, Indices

# The base, then the pairs whose differences are added. "i" is the target, "*" the best member,
# and a to e are donors.
_FORMULAS = {
    "rand1": "a bc",
    "rand2": "a bc de",
    "best1": "* ab",
    "best2": "* ab cd",
    "randtobest1": "a bc *a",
    "currenttorand1": "i ai bc",
    "currenttobest1": "i ab *i",
    "currenttobest2": "i ab *i cd",
}
_DONORS = "abcde"
#: The schemes that `mutate` knows, each with its number of donors.
MUTATIONS = MappingProxyType(
    {scheme: len(set(formula) & set(_DONORS)) for scheme, formula in _FORMULAS.items()}
)


def draw_below(rng: Generator, limit: int, count: int) -> Indices:
    """Draw `count` integers from 0 to ``limit - 1``, faster than ``rng.integers`` does for few."""
    return (rng.random(count) * limit).astype(np.intp)


def draw_donors(rng: Generator, size: int, count: int, extra: int = 0) -> Indices:
    """Draw donors for every member, distinct from each other and from that member.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    size : int
        The number of members. If it is only `count`, each member is one of its own donors.
    count : int
        The number of donors for each member.
    extra : int, default 0
        The last donor may also be one of this many further rows, such as an archive's.

    Returns
    -------
    ndarray of shape (count, size)
        Row numbers.
    """
    if size == count:
        return rng.random((count, size)).argsort(axis=0)
    choices = np.arange(size - 1.0, size - 1 - count, -1)
    choices[-1] += extra
    donors = (rng.random((count, size)) * choices[:, None]).astype(np.intp)
    # Each draw is a position among the rows not yet taken; step over those, latest first.
    for taken in range(count - 2, -1, -1):
        later = donors[taken + 1 :]
        later += later >= donors[taken]
    donors += donors >= np.arange(size)
    return donors


def mutate(
    rng: Generator,
    scheme: str,
    population: Population,
    factor: float | Floats,
    *,
    random_first: bool = False,
    donors: Indices | None = None,
    targets: Indices | slice = slice(None),
    box: Box | None = None,
) -> Floats:
    """Make mutants by a textbook scheme.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    scheme : str
        A key of `MUTATIONS`, such as "rand1" or "currenttobest1".
    population : Population
        The members.
    factor : float or ndarray of shape (count,)
        F.
    random_first : bool, default False
        Give the first difference of donors its own factor from U(0, 1).
    donors : ndarray of shape (MUTATIONS[scheme], size), optional
        The donors of every member. By default they come from `draw_donors`.
    targets : slice or ndarray of shape (count,), default all
        The rows of the members that get a mutant.
    box : Box, optional
        Pass it to have periodic and unordered variables treated as such.

    Returns
    -------
    ndarray of shape (count, dimension)
        The mutants.
    """
    formula, points = _FORMULAS[scheme], population.points
    if donors is None:
        donors = draw_donors(rng, len(points), MUTATIONS[scheme])
    rows: dict[str, Any] = {_DONORS[k]: donors[k, targets] for k in range(len(donors))}
    if "i" in formula:
        rows["i"] = np.arange(len(points))[targets]
    if "*" in formula:
        rows["*"] = population.best_row()
    first, *others = formula.split()
    pairs = [(rows[pair[0]], rows[pair[1]]) for pair in others]
    if random_first or not (box is None or box.euclidean):
        base = points.take(rows[first], axis=0)
        if random_first:
            own = rng.random(len(rows["a"]))
            base = differential(base, own, points, pairs.pop(0), box=box, rng=rng)
        return differential(base, factor, points, *pairs, box=box, rng=rng) if pairs else base
    mutants = _steps(factor, points, pairs)  # before the base: a third large array is slow
    mutants += points.take(rows[first], axis=0)
    return mutants


def differential(
    base: Floats,
    factor: float | Floats,
    points: Floats,
    *pairs: tuple[Indices | int, Indices],
    box: Box | None = None,
    rng: Generator | None = None,
) -> Floats:
    """Return ``base + factor * sum(points[a] - points[b])`` over pairs of rows (a, b).

    Parameters
    ----------
    base : ndarray
        One point, or one for each mutant.
    factor : float or ndarray of shape (count,)
        F.
    points : ndarray of shape (size, dimension)
        The points whose differences are taken.
    *pairs : (ndarray, ndarray)
        Rows of `points`, one for each mutant. After the first pair, one row may stand for all.
    box : Box, optional
        Pass it to have periodic and unordered variables treated as such.
    rng : numpy.random.Generator, optional
        The source of randomness, which a box with unordered variables needs.

    Returns
    -------
    ndarray of shape (count, dimension)
        The mutants.
    """
    if box is None or box.euclidean:
        mutants = _steps(factor, points, pairs)
        mutants += base
        return mutants
    if rng is None and not box.ordered.all():
        raise TypeError("differential needs rng for a box with unordered variables")
    factor = np.reshape(factor, (-1, 1))
    # A move from the base itself, as toward the best member, comes before the base has changed.
    for a, b in sorted(pairs, key=lambda pair: not np.array_equal(points[pair[1]], base)):
        moved = base + factor * box.difference(points[a], points[b])
        if rng is not None and not box.ordered.all():
            held, to, away = (_options(box, part) for part in (base, points[a], points[b]))
            chance, anywhere = rng.random((2, *moved.shape))
            option = np.where(held == away, points[a], box.from_unit(anywhere))
            option = np.where((to != away) & (chance < np.abs(factor)), option, base)
            moved = np.where(box.ordered, moved, option)
        base = moved
    return box.wrap(base)


def _options(box: Box, points: Floats) -> Floats:
    """Return the index that each unordered coordinate stands for."""
    levels = np.where(box.ordered, 1, box.levels)
    return np.minimum(np.floor((points - box.lower) / box.width * levels), levels - 1)


def _steps(
    factor: float | Floats, points: Floats, pairs: Sequence[tuple[Indices | int, Indices]]
) -> Floats:
    (a, b), *others = pairs
    step = points.take(a, axis=0)
    step -= points.take(b, axis=0)
    for a, b in others:
        step += points.take(a, axis=0) - points.take(b, axis=0)
    step *= factor[:, None] if isinstance(factor, np.ndarray) else factor
    return step


@stored
@dataclass(slots=True, eq=False)
class DonorArchive:
    """Parents that lost their place, kept as donors for `current_to_pbest`."""

    points: Floats

    @classmethod
    def empty(cls, dimension: int) -> DonorArchive:
        """Return an archive with no points."""
        return cls(np.empty((0, dimension)))

    def add(self, rng: Generator, points: Floats, capacity: int) -> None:
        """Take in `points`. Beyond `capacity`, they push out random ones."""
        if len(self.points) == capacity > 0:
            self.points[draw_below(rng, capacity, len(points))] = points
            return
        self.points = np.concatenate([self.points, points])
        if len(self.points) > capacity:
            self.points = self.points[rng.permutation(len(self.points))[:capacity]]


def current_to_pbest(
    rng: Generator,
    population: Population,
    factor: float | Floats,
    elite: float,
    archive: DonorArchive,
    *,
    box: Box | None = None,
) -> Floats:
    """Return ``x + F (pbest - x) + F (a - b)`` for every member x.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    population : Population
        The members; at least three.
    factor : float or ndarray of shape (size,)
        F.
    elite : float
        p. Each pbest is drawn from this share of best members, and from at least two.
    archive : DonorArchive
        Further points that b may be. Otherwise a and b are distinct members other than x.
    box : Box, optional
        Pass it to have periodic and unordered variables treated as such.

    Returns
    -------
    ndarray of shape (size, dimension)
        The mutants.
    """
    points, size = population.points, len(population)
    pbest = population.order().take(draw_below(rng, max(2, round(elite * size)), size))
    a, b = draw_donors(rng, size, 2, len(archive.points))
    pool = np.concatenate([points, archive.points])
    return differential(points, factor, pool, (pbest, np.arange(size)), (a, b), box=box, rng=rng)

"""SciPy's twelve strategies (Storn and Price, 1997), and strategies given as a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skde.engine import Batch, Population, Run, Strategy, redraw
from skde.engine._checks import float_array, one_of, real_number
from skde.engine.operators._operators import binomial_mask, exponential_mask
from skde.engine.operators._schemes import distinct_donors
from skde.numerics import Floats, Indices


class _Mutation(NamedTuple):
    """base + F * (pull toward the best, if any, plus the differences of donor pairs)."""

    base: str  # "best", "rand" or "current"
    pairs: int
    to_best: bool = False

    @property
    def donors(self) -> int:
        return 2 * self.pairs + (self.base == "rand")


_MUTATIONS = {
    "best1": _Mutation("best", 1),
    "best2": _Mutation("best", 2),
    "rand1": _Mutation("rand", 1),
    "rand2": _Mutation("rand", 2),
    "randtobest1": _Mutation("rand", 1, to_best=True),
    "currenttobest1": _Mutation("current", 1, to_best=True),
}
_CROSSOVERS = {"bin": binomial_mask, "exp": exponential_mask}
SCHEMES = tuple(mutation + crossover for mutation in _MUTATIONS for crossover in _CROSSOVERS)
UPDATING = ("immediate", "deferred")


@dataclass(frozen=True, kw_only=True)
class _Sweep(Strategy):
    """Visits the members in order, as many at a time as the updating allows."""

    updating: str = "deferred"

    def __post_init__(self) -> None:
        one_of("updating", self.updating, UPDATING)

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.memory.row = 0

    def select(self, run: Run, trials: Population) -> bool:
        memory = run.memory
        run.population.replace(trials, memory.row)
        memory.row = (memory.row + len(trials)) % len(run.population)
        return bool(memory.row)


@dataclass(frozen=True)
class Classic(_Sweep):
    """Classic differential evolution, as in SciPy.

    Parameters
    ----------
    scheme : str, default "best1bin"
        best1, best2, rand1, rand2, randtobest1 or currenttobest1, followed by bin or exp.
    mutation : float or (float, float), default (0.5, 1)
        F, in [0, 2). From a pair, one F is drawn for each generation.
    recombination : float, default 0.7
        CR, in [0, 1].
    updating : {"deferred", "immediate"}, default "deferred"
        Whether a winner acts only from the next generation, or at once.
    """

    scheme: str = "best1bin"
    mutation: float | tuple[float, float] = (0.5, 1.0)
    recombination: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("scheme", self.scheme, SCHEMES)
        object.__setattr__(self, "mutation", _read_mutation(self.mutation))
        rate = real_number("recombination", self.recombination, 0, 1)
        object.__setattr__(self, "recombination", rate)

    @property
    def name(self) -> str:
        return self.scheme

    def propose(self, run: Run) -> Batch:
        mutation, memory = _MUTATIONS[self.scheme[:-3]], run.memory
        population, first = run.population, memory.row
        if first == 0:
            self._draw_generation(run, mutation)
        rows = slice(first, memory.ends[first] if self.updating == "immediate" else None)
        mutants = _mutate(mutation, population, rows, memory.donors[:, rows], memory.factor)
        trials = np.where(memory.mask[rows], mutants, population.points[rows])
        follows_best = mutation.base == "best" or mutation.to_best
        return Batch(
            redraw(run.rng, run.box, trials),
            memory.factor,
            self.recombination,
            sequential=follows_best and self.updating == "immediate",
        )

    def _draw_generation(self, run: Run, mutation: _Mutation) -> None:
        memory, shape = run.memory, run.population.points.shape
        dithered = isinstance(self.mutation, tuple)
        memory.factor = run.rng.uniform(*np.ravel(self.mutation)) if dithered else self.mutation
        memory.donors = distinct_donors(run.rng, shape[0], mutation.donors)
        memory.mask = _CROSSOVERS[self.scheme[-3:]](run.rng, shape, self.recombination)
        if self.updating == "immediate":
            memory.ends = _independent_until(memory.donors)


@dataclass(frozen=True)
class Custom(_Sweep):
    """SciPy's callable strategy: ``function(index, population, rng=rng)`` returns one trial."""

    function: Callable[..., Any]
    legacy_rng: bool = False

    def propose(self, run: Run) -> Batch:
        population, box, first = run.population, run.box, run.memory.row
        best = population.best_row()
        if best:
            population[[0, best]] = population[[best, 0]]
        rows = box.decode(population.points)
        rng = np.random.RandomState(run.rng.bit_generator) if self.legacy_rng else run.rng
        end = first + 1 if self.updating == "immediate" else len(rows)
        trials = np.array([self._trial(index, rows, rng) for index in range(first, end)])
        points = box.encode(trials)
        outside = ~((box.bounds[:, 0] <= trials) & (trials <= box.bounds[:, 1]))
        points[outside[:, box.free]] = np.nan
        return Batch(redraw(run.rng, box, points))

    def _trial(self, index: int, rows: Floats, rng: Any) -> Floats:
        trial = np.array(self.function(index, rows, rng=rng), dtype=float)
        if trial.shape != rows.shape[1:]:
            raise RuntimeError(
                f"strategy must return an array of shape {rows.shape[1:]}, got {trial.shape}"
            )
        return trial


def _mutate(
    mutation: _Mutation, population: Population, rows: slice, donors: Indices, factor: float
) -> Floats:
    points = population.points
    step = points.take(donors[-1], axis=0)
    step -= points.take(donors[-2], axis=0)
    if mutation.pairs == 2:
        step += points.take(donors[-3], axis=0)
        step -= points.take(donors[-4], axis=0)
    if mutation.base == "best":
        base = points[population.best_row()]
    else:
        base = points.take(donors[0], axis=0) if mutation.base == "rand" else points[rows]
    if mutation.to_best:
        step += points[population.best_row()] - base
    step *= factor
    step += base
    return step


def _independent_until(donors: Indices) -> list[int]:
    """For each row, the end of the run from there in which no row draws on an earlier one.

    Such a run can be made at once, and still equals updating after every point.
    """
    size = donors.shape[1]
    rows = np.broadcast_to(np.arange(size), donors.shape)
    earlier = donors < rows
    first_use = np.full(size, size)
    np.minimum.at(first_use, donors[earlier], rows[earlier])
    return list(np.minimum.accumulate(first_use[::-1])[::-1].tolist())


def _read_mutation(mutation: Any) -> float | tuple[float, float]:
    factors = np.sort(float_array("mutation", mutation).ravel()).tolist()
    if len(factors) not in (1, 2) or not all(0 <= factor < 2 for factor in factors):
        raise ValueError(f"mutation must be a number in [0, 2) or a pair of them, got {mutation!r}")
    return factors[0] if len(factors) == 1 else (factors[0], factors[1])

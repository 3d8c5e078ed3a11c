"""SciPy's twelve strategies (Storn and Price, 1997), and strategies given as a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Population, Run, Strategy
from skde.engine.operators import MUTATIONS, binomial_mask, draw_below, draw_donors, mutate, redraw
from skde.engine.settings import FACTOR, FRACTION, choice, read_settings, several
from skde.numerics import Floats, Indices, Mask


def _exponential_mask(rng: Generator, shape: tuple[int, ...], rate: float) -> Mask:
    """Choose a circular run of coordinates, which goes on with probability `rate` each step."""
    rows, dimension = shape
    length = 1 + np.log1p(-rng.random(rows)) // np.minimum(np.log(rate), -1e-300)
    offset = (np.arange(dimension) - draw_below(rng, dimension, rows)[:, None]) % dimension
    return offset < length[:, None]


_MUTATIONS = ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
_CROSSOVERS = {"bin": binomial_mask, "exp": _exponential_mask}
SCHEMES = tuple(mutation + crossover for mutation in _MUTATIONS for crossover in _CROSSOVERS)
UPDATING = ("immediate", "deferred")


@dataclass(frozen=True, kw_only=True)
class _Sweep(Strategy):
    """Visits the members in order, as many at a time as the updating allows."""

    updating: str = "deferred"

    def __post_init__(self) -> None:
        read_settings(self, updating=choice(*UPDATING))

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
        read_settings(self, scheme=choice(*SCHEMES), mutation=_dither, recombination=FRACTION)

    @property
    def name(self) -> str:
        return self.scheme

    def propose(self, run: Run) -> Batch:
        mutation, memory = self.scheme[:-3], run.memory
        population, first = run.population, memory.row
        if first == 0:
            self._draw_generation(run, mutation)
        rows = slice(first, memory.ends[first] if self.updating == "immediate" else None)
        mutants = mutate(
            run.rng,
            mutation,
            population,
            memory.factor,
            donors=memory.donors,
            targets=rows,
            box=run.box,
        )
        trials = np.where(memory.mask[rows], mutants, population.points[rows])
        return Batch(
            redraw(run.rng, run.box, trials),
            memory.factor,
            self.recombination,
            sequential="best" in mutation and self.updating == "immediate",
        )

    def _draw_generation(self, run: Run, mutation: str) -> None:
        memory, shape = run.memory, run.population.points.shape
        dithered = isinstance(self.mutation, tuple)
        memory.factor = run.rng.uniform(*np.ravel(self.mutation)) if dithered else self.mutation
        memory.donors = draw_donors(run.rng, shape[0], MUTATIONS[mutation])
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
        points[outside[:, box.free] & ~box.periodic] = np.nan
        return Batch(redraw(run.rng, box, points))

    def _trial(self, index: int, rows: Floats, rng: Any) -> Floats:
        trial = np.array(self.function(index, rows, rng=rng), dtype=float)
        if trial.shape != rows.shape[1:]:
            raise RuntimeError(
                f"strategy must return an array of shape {rows.shape[1:]}, got {trial.shape}"
            )
        return trial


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


def _dither(name: str, value: Any) -> float | tuple[float, float]:
    """Check SciPy's ``mutation``: one F below 2, or a pair in either order and in any shape."""
    try:
        factors = sorted(sum(several(several(FACTOR))(name, value), ()))
    except (TypeError, ValueError):
        factors = []
    if len(factors) not in (1, 2) or factors[-1] == 2:
        raise ValueError(f"{name} must be a number in [0, 2) or a pair of them, got {value!r}")
    return factors[0] if len(factors) == 1 else (factors[0], factors[1])

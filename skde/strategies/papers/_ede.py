"""EDE: Xiang, Meng, An, Li and Gao, "An Enhanced Differential Evolution Algorithm Based on Multiple
Mutation Strategies", Computational Intelligence and Neuroscience, 2015, article 285730."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Box, Phase, Population, Run, Strategy
from skde.engine.operators import (
    between,
    binomial_mask,
    differential,
    draw_below,
    draw_donors,
    redraw,
)
from skde.engine.settings import FACTOR, FRACTION, choice, flag, read_settings, schedule, whole
from skde.numerics import Floats, Indices, Mask

from ._budget import local_allowance

_MOST_CANDIDATES = 128  # in one batch, so that memory is linear in the dimension


@dataclass(frozen=True, kw_only=True)
class EDE(Strategy):
    """An opposition start, two mutations, and a change to each coordinate of the best member.

    Parameters
    ----------
    mutation : float, default 0.5
        F.
    recombination : float, default 0.9
        CR.
    elite : int, default 4
        M. The base of pbest/1 is one of this many best members.
    current_chance : float or (float, float), default (1, 0.1)
        r, the chance of current/1 and not pbest/1, at the start and at the end of the budget.
    copy_chance : float or (float, float), default (0, 0.2)
        w, the chance that a coordinate of the best member is changed to near another of its
        coordinates and not near itself, at the start and at the end of the budget.
    opposition : bool, default True
        Whether to start from the better half of the first points and their opposites.
    perturbation : bool, default True
        Whether to try a change to each coordinate of the best member in each generation. If
        that would take more than a twentieth of ``maxfev``, the coordinates take turns.
    updating : {"deferred", "immediate"}, default "deferred"
        "immediate" is the paper's sequential form, in which every winner acts at once.
        "deferred" evaluates all trials together, then all changes, then the union of the changes
        that helped.
    """

    mutation: float = 0.5
    recombination: float = 0.9
    elite: int = 4
    current_chance: float | tuple[float, float] = (1.0, 0.1)
    copy_chance: float | tuple[float, float] = (0.0, 0.2)
    opposition: bool = True
    perturbation: bool = True
    updating: str = "deferred"

    min_size: ClassVar[int] = 3
    generations: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        read_settings(
            self,
            mutation=FACTOR,
            recombination=FRACTION,
            elite=whole(1),
            current_chance=schedule(FRACTION),
            copy_chance=schedule(FRACTION),
            opposition=flag,
            perturbation=flag,
            updating=choice("deferred", "immediate"),
        )

    def default_size(self, dimension: int) -> int:
        return 20

    def start(self, run: Run) -> Batch:
        """Propose the first members and their opposites: the paper's algorithm 1."""
        box, points = run.box, run.first_members()
        if not self.opposition:
            return Batch(points)
        opposites = box.clip(box.lower + box.upper - points)
        if not (interval := _is_interval(box)).all():
            opposites = np.where(interval, opposites, run.sample(len(points)))
        return Batch(np.concatenate([points, opposites]))

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated[evaluated.order()[: run.size]] if self.opposition else evaluated
        run.memory.row, run.memory.column, run.memory.union = 0, 0, None

    def phases(self) -> tuple[Phase, ...]:
        perturb = Phase("perturb", self._propose_changes, self._keep_best_change)
        return (*super().phases(), perturb) if self.perturbation else tuple(super().phases())

    def propose(self, run: Run) -> Batch:
        memory, points = run.memory, run.population.points
        if memory.row == 0:
            self._draw_generation(run)
        rows = slice(memory.row, memory.row + 1 if self.updating == "immediate" else None)
        pbest = points.take(run.population.order()[memory.ranks[rows]], axis=0)
        base = np.where(memory.current[rows], points[rows], pbest)  # eqs. 5 and 6
        donors = memory.donors[:, rows]
        mutants = differential(base, self.mutation, points, donors, box=run.box, rng=run.rng)
        trials = np.where(memory.mask[rows], mutants, points[rows])
        return Batch(redraw(run.rng, run.box, trials), self.mutation, self.recombination)

    def select(self, run: Run, trials: Population) -> bool:
        run.population.replace(trials, run.memory.row, ties=False)
        run.memory.row = (run.memory.row + len(trials)) % len(run.population)
        return run.memory.row > 0

    def _draw_generation(self, run: Run) -> None:
        rng, memory, size = run.rng, run.memory, len(run.population)
        memory.current = rng.random((size, 1)) < between(self.current_chance, run.progress)  # eq. 7
        memory.ranks = draw_below(rng, min(self.elite, size), size)
        memory.donors = draw_donors(rng, size, 2)
        memory.mask = binomial_mask(rng, run.population.points.shape, self.recombination)

    def _propose_changes(self, run: Run) -> Batch:
        """Propose copies of the best member, each changed in one of the next coordinates."""
        memory, best = run.memory, run.population.best_row()
        if memory.union is not None:
            return Batch(memory.union)
        turn = self._turn(run)
        end = min((memory.column // turn + 1) * turn, run.box.dimension)
        columns = np.arange(memory.column, min(memory.column + _MOST_CANDIDATES, end))
        points = run.population.points[best : best + 1].repeat(len(columns), axis=0)
        points[columns - memory.column, columns] = self._new_coordinates(run, best, columns)
        return Batch(redraw(run.rng, run.box, points), sequential=self.updating == "immediate")

    def _new_coordinates(self, run: Run, best: int, j: Indices) -> Floats:
        """x[n] (eq. 8) or x[j] (eq. 9), plus (2u - 1)(x[n] - other[n]), in the units of j."""
        rng, box, points = run.rng, run.box, run.population.points
        x, n = points[best], draw_below(rng, box.dimension, len(j))
        others = draw_below(rng, len(points) - 1, len(j))
        others += others >= best
        if box.euclidean and box.guess is None:
            gaps = x[n] - points[others, n]
        else:  # other kinds of variable have no common scale, so each is changed by itself
            interval = _is_interval(box)
            n = np.where(interval[j] & interval[n], n, j)
            gaps = box.difference(x, points[others])[np.arange(len(j)), n]
            gaps[~box.ordered[j]] = np.nan  # which `redraw` makes a random option
        ratio = box.width[j] / box.width[n]
        steps = rng.uniform(-1, 1, len(j)) * gaps * ratio
        # In this order the copy is exact where the ranges are equal.
        copies = x[n] * ratio + (box.lower[j] - box.lower[n] * ratio)
        copied = rng.random(len(j)) < between(self.copy_chance, run.progress)  # eq. 10
        return np.where(copied, copies, x[j]) + steps

    def _keep_best_change(self, run: Run, tried: Population) -> bool:
        memory, population = run.memory, run.population
        best, row = population.best_row(), tried.best_row()
        helped = (tried.scores < population.scores[best]).nonzero()[0]
        if len(helped):
            population[best : best + 1] = tried[row : row + 1]
        first = memory.column
        if memory.union is None:
            memory.column = (first + len(tried)) % run.box.dimension
        memory.union = None
        if len(helped) > 1:
            memory.union = tried.points[row : row + 1].copy()
            memory.union[0, first + helped] = tried.points[helped, first + helped]
        return memory.union is not None or memory.column % self._turn(run) > 0

    def _turn(self, run: Run) -> int:
        """Return how many coordinates to perturb in a generation: all, if the budget allows."""
        return math.ceil(min(run.box.dimension, local_allowance(run)))


def _is_interval(box: Box) -> Mask:
    """Tell which coordinates are what the paper assumes: numbers between two bounds."""
    return np.asarray(box.ordered & ~box.periodic & ~box.unbounded.any(axis=0))

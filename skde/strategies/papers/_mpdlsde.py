"""MPDLSDE: Jia, "Research on an Improved Differential Evolution Algorithm based on Three
Strategies for Solving Complex Function"."""

from dataclasses import dataclass
from itertools import cycle, pairwise
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Phase, Population, Run, Strategy
from skde.engine.operators import between, binomial, differential, draw_donors, redraw
from skde.engine.settings import (
    FACTOR,
    FRACTION,
    choice,
    flag,
    interval,
    read_settings,
    several,
    whole,
)
from skde.numerics import Indices

from ._budget import Default, count, fitted, local_allowance

_LOCAL_STEPS = Default(100)
_SMALLEST_GROUP = 4  # a target and three donors
_STEPS_AHEAD = 50  # drawn at once in the sequential form; a success discards the rest


@dataclass(frozen=True, kw_only=True)
class MPDLSDE(Strategy):
    """Random sub-populations, a local search from the best member, and its migration to each.

    Parameters
    ----------
    groups : int, default 3
        The number of sub-populations. Fewer are used if each would not have four members, or
        three if ``maxfev`` is below 4000.
    schemes : str or sequence of str, default "mixed"
        The mutation of each group in turn: "rand1", "best1", or "mixed", which picks one of the
        two for each trial.
    best_chance : float, default 0.5
        The chance that "mixed" picks the group's best member as the base.
    mutation : float or (float, float), default (0, 1)
        The range from which each trial's F is drawn.
    recombination : float, default 0.9
        CR.
    local_steps : int, default 100
        The random steps that the local search tries in each generation; 0 switches it off.
        Unless given, they take at most a twentieth of ``maxfev``.
    local_batch : int, default 10
        The steps tried at once, each in both directions. 1 is the sequential form, which tries
        the opposite direction only after a failure.
    radius : float, default 0.1
        alpha, the largest step at the start, as a share of each variable's range.
    shrink : float, default 0.5
        The radius is multiplied by this after a generation in which every step failed.
    migration : bool, default True
        Whether the best member replaces the worst of each group after each generation.
    """

    groups: int = 3
    schemes: str | tuple[str, ...] = ("mixed",)
    best_chance: float = 0.5
    mutation: float | tuple[float, float] = (0.0, 1.0)
    recombination: float = 0.9
    local_steps: int = _LOCAL_STEPS
    local_batch: int = 10
    radius: float = 0.1
    shrink: float = 0.5
    migration: bool = True

    min_size: ClassVar[int] = _SMALLEST_GROUP
    generations: ClassVar[int] = 500

    def __post_init__(self) -> None:
        read_settings(
            self,
            groups=whole(1),
            schemes=several(choice("mixed", "rand1", "best1")),
            best_chance=FRACTION,
            mutation=interval(FACTOR),
            recombination=FRACTION,
            local_steps=count(0),
            local_batch=whole(1),
            radius=FRACTION,
            shrink=FRACTION,
            migration=flag,
        )
        if len(self.schemes) > self.groups:
            raise ValueError(f"schemes has {len(self.schemes)} entries for {self.groups} groups")

    def default_size(self, dimension: int) -> int:
        return 66

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.memory.radius = self.radius * run.box.span

    def phases(self) -> tuple[Phase, ...]:
        return (*super().phases(), Phase("local", self._propose_steps, self._keep_best_step))

    def propose(self, run: Run) -> Batch:
        rng, size = run.rng, len(run.population)
        run.population = run.population[rng.permutation(size)]  # groups are runs of rows
        points = run.population.points
        groups = zip(self._groups(run), cycle(self.schemes))
        base, b, c = np.concatenate([self._draw_rows(run, *group) for group in groups], axis=1)
        factors = between(self.mutation, rng.random(size))
        bases = points.take(base, axis=0)
        mutants = differential(bases, factors, points, (b, c), box=run.box, rng=rng)  # eq. 9
        trials = binomial(rng, points, mutants, self.recombination)  # eq. 7
        return Batch(redraw(rng, run.box, trials), factors, self.recombination)

    def select(self, run: Run, trials: Population) -> None:
        memory = run.memory
        run.population.replace(trials, ties=False)  # eq. 8
        memory.best, memory.improved = run.population.best_row(), False
        centre = run.population.points[memory.best]
        steps = fitted(self.local_steps, local_allowance(run) / 2)
        # Once the radius is lost in rounding, every step would evaluate the centre again.
        memory.steps = steps if (centre + memory.radius != centre).any() else 0

    def _groups(self, run: Run) -> list[slice]:
        # The few members that a short budget allows are split even if targets must be donors too.
        short = local_allowance(run) < 2 * _LOCAL_STEPS
        size, smallest = len(run.population), _SMALLEST_GROUP - 1 if short else _SMALLEST_GROUP
        groups = min(self.groups, size // smallest)
        return [slice(*ends) for ends in pairwise(size * k // groups for k in range(groups + 1))]

    def _draw_rows(self, run: Run, group: slice, scheme: str) -> Indices:
        """Return the base and the two donors of each member of a group, for eq. 9."""
        scores = run.population.scores[group]
        chance = {"mixed": self.best_chance, "rand1": 0.0, "best1": 1.0}[scheme]
        rows = draw_donors(run.rng, len(scores), 3)
        rows[0, run.rng.random(len(scores)) < chance] = scores.argmin()
        return rows + group.start

    def _propose_steps(self, run: Run) -> Batch | None:
        """The dynamic local search of section 3.3, for which the paper has no equation."""
        memory, sequential = run.memory, self.local_batch == 1
        if not memory.steps:
            self._end_generation(run)
            return None
        pairs = min(memory.steps, _STEPS_AHEAD if sequential else self.local_batch)
        steps = run.rng.uniform(-1, 1, (pairs, run.box.dimension))
        steps *= memory.radius
        points = steps.repeat(2, axis=0)
        points[1::2] *= -1
        box, centre = run.box, run.population.points[memory.best]
        points += centre
        if not box.ordered.all():  # for an option, the radius is the chance of a random other one
            drawn = run.rng.random(points.shape) < memory.radius / box.span
            options = np.where(drawn, box.from_unit(run.rng.random(points.shape)), centre)
            points = np.where(box.ordered, points, options)
        return Batch(box.clip(points), sequential=sequential)

    def _keep_best_step(self, run: Run, tried: Population) -> bool:
        memory, row = run.memory, tried.best_row()
        memory.steps -= (len(tried) + 1) // 2
        if tried.scores[row] < run.population.scores[memory.best]:
            run.population[memory.best : memory.best + 1] = tried[row : row + 1]
            memory.improved = True
        return True

    def _end_generation(self, run: Run) -> None:
        memory, population = run.memory, run.population
        if not memory.improved:
            memory.radius *= self.shrink
        if self.migration:  # section 3.1
            groups = self._groups(run)
            worst = [group.start + population.scores[group].argmax() for group in groups]
            population[worst] = population[memory.best]

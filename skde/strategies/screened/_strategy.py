"""The settings of `screened`, and its place in the engine. `_screening` chooses the points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Phase, Population, Run, Stop, Strategy
from skde.engine.settings import optional, read_settings, whole
from skde.numerics import one_thread

from ._pool import Pool
from ._screening import FEWEST_MODELLED, MUTATION, RECOMBINATION, Screening

_START_SIZE = 8
_SCREENINGS = 2  # of a batch, whose points share them


@dataclass(frozen=True, kw_only=True)
class Screened(Strategy):
    """Differential evolution that screens its trial vectors with a Gaussian process.

    It is for budgets of up to a few hundred costly evaluations, and takes 10 to 20 ms of CPU for
    each. It is what "auto" means in the tuning faces. ``population_size`` in
    `differential_evolution` and `Optimizer` is its number of starting points, by default 8.

    Parameters
    ----------
    members : int, optional
        How many of the best points are parents. By default it grows from 10 to 30.
    trial_vectors : int, default 192
        How many are screened for each evaluation.
    """

    members: int | None = None
    trial_vectors: int = 192

    min_size: ClassVar[int] = FEWEST_MODELLED
    counts_points: ClassVar[bool] = True
    concurrent: ClassVar[bool] = True
    remembers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_settings(self, members=optional(whole(self.min_size)), trial_vectors=whole(1))

    def default_size(self, dimension: int) -> int:
        return _START_SIZE

    def settle(self, run: Run, evaluated: Population) -> None:
        if not hasattr(run.memory, "pool"):  # a start that shows only one value is repeated
            run.memory.pool = Pool.empty(run.box.dimension)
        self.absorb(run, evaluated)

    def phases(self) -> Sequence[Phase]:
        return (Phase("screen", self.propose, self.absorb),)

    def propose(self, run: Run) -> Batch | None:
        """Propose points that are neither evaluated nor out, if there are any."""
        most = min(run.room, max(1, run.width // _SCREENINGS))
        with one_thread(), np.errstate(all="ignore"):
            points = Screening(run, self.members, self.trial_vectors).choose(most)
        return Batch(points, F=fmean(MUTATION), CR=fmean(RECOMBINATION)) if len(points) else None

    def absorb(self, run: Run, foreign: Population) -> None:
        """Learn from any results, and keep the best as the population."""
        if len(foreign):
            run.memory.pool.add(run, foreign)
            rivals = foreign if foreign is run.population else foreign.join(run.population)
            order = run.selection.score(run, rivals).argsort(kind="stable")
            run.population = rivals[order[: run.size]]

    def verdict(self, run: Run) -> Stop | None:
        return None if run.terms.spend_budget else super().verdict(run)

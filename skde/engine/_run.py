"""What a strategy sees of a search, and the selection that keeps its best point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from skde.numerics import Floats, Scores

from ._batch import Batch, Request, Tickets
from ._limits import Limits
from ._plain import stored
from ._population import Population
from ._terms import Terms
from .space._archive import Archive
from .space._box import REACH, Box
from .space._sampling import sample
from .stopping import Monitor, Stop


@stored
@dataclass(eq=False)
class Selection:
    """Turns outputs into scores, so that every strategy can compare points with ``<``.

    Attributes
    ----------
    varied : bool
        Two points have had different results, so there is something to select by.
    has_foreign : bool
        The search has been offered results from elsewhere, which may be rounded or out of date.
    has_jac : bool
        The caller has given a gradient.
    wrong_slope : int or None
        A search coordinate in which that has proved to disagree with the values.
    """

    varied: bool = False
    has_foreign: bool = field(default=False, kw_only=True)
    has_jac: bool = field(default=False, kw_only=True)
    wrong_slope: int | None = field(default=None, kw_only=True)

    @property
    def has_gradient(self) -> bool:
        """Whether a descent can do without finite differences."""
        return self.has_jac and self.wrong_slope is None

    @property
    def noisy(self) -> bool:
        """Whether a point is known to give another value each time."""
        return False

    @property
    def several(self) -> bool:
        """Whether there are several objectives."""
        return False

    def resumed(self, stored: Selection) -> Selection:
        """Return the selection that carries on from a `stored` one, under this one's settings."""
        return stored

    def note(self, run: Run, evaluated: Population) -> bool:
        """Take in results as they arrive; return whether they gave `run.best` a new point."""
        scores, best = evaluated.scores, run.best.scores
        if not self.varied:
            self.varied = bool((scores != (best if len(best) else scores[:1])).any())
        row = scores.argmin()
        if len(best) and not scores[row] < best[0]:
            return False
        run.best = evaluated[row : row + 1].copy()
        return True

    def score(self, run: Run, evaluated: Population) -> Scores:
        """Return scores by which any set of points compares within itself. Change nothing."""
        return evaluated.scores

    def rank(self, run: Run, evaluated: Population) -> None:
        """Make the scores of a batch and of the population comparable, before they compete."""

    def is_due(self, run: Run, reason: Stop | None, room: float) -> bool:
        """Tell whether to repeat points now. `reason` is why the strategy has ended, if it has."""
        return False

    def propose(self, run: Run, reason: Stop | None, room: float) -> Batch:
        """Return up to `room` points to evaluate again."""
        raise NotImplementedError

    def update(self, run: Run, evaluated: Population) -> None:
        """Take the results of `propose`. They are not noted."""

    def judge(self, run: Run, verdict: Stop | None) -> Stop | None:
        """Return the verdict that stands, given the strategy's."""
        return verdict

    def describe(self, run: Run, result: OptimizeResult) -> None:
        """Amend a result."""


@dataclass(eq=False)
class Run:
    """The state of a search, as passed to a strategy.

    Attributes
    ----------
    box : Box
        The region to search. Every proposed point must lie in it.
    rng : numpy.random.Generator
        The only source of randomness that a strategy may use.
    size : int
        The number of members to start with.
    population : Population
        The current members. A strategy changes or replaces it.
    best : Population
        The best point evaluated so far, as one row. The engine keeps it.
    memory : types.SimpleNamespace
        The strategy's own state, as attributes that hold plain data (see `stored`).
    generation : int
        The number of finished generations.
    progress : float
        From 0 to 1 over the budget, for schedules.
    batch : Batch
        During an update, the batch that it answers.
    width, room : int
        How many points the caller evaluates at once (1 if it does not say), and how many of those
        slots are free now.
    out : ndarray
        The points under evaluation.
    limits : Limits or None
        ``lower`` and ``upper`` for the "constraints" among a population's outputs.
    selection : Selection
        Its ``noisy`` and ``several`` tell what kind of objective this is.
    archive : Archive or None
        Every point evaluated, if the space is finite or the strategy `remembers`.
    minima : Population
        The distinct minima found, for ``result.minima``. A strategy that knows of any sets it.
    evidence : str
        A sentence or two from the strategy, which the result's message ends with.
    roughness : float
        How far the value of the best point moved when it was repeated.
    spare : float
        The points that the selection may still spend, after the caller has halted the search.
    """

    box: Box
    rng: Generator
    terms: Terms
    population: Population = field(init=False)
    best: Population = field(init=False)
    memory: Any = field(default_factory=SimpleNamespace)
    monitor: Monitor = field(default_factory=Monitor)
    selection: Selection = field(default_factory=Selection)
    tickets: Tickets = field(default_factory=Tickets)
    archive: Archive | None = None
    limits: Limits | None = None
    minima: Population = field(init=False)
    batch: Batch = field(init=False)
    evidence: str = ""
    roughness: float = 0.0
    width: int = 1
    room: int = 1
    spare: float = math.inf
    nit: int = 0
    generation: int = 0
    npoints: int = 0
    nrepeats: int = 0
    nfailed: int = 0
    gained_at: int = 0

    def __post_init__(self) -> None:
        self.population = Population(np.empty((0, self.box.dimension)), np.empty(0, complex))
        self.best, self.minima = self.population.copy(), self.population.copy()

    @property
    def size(self) -> int:
        return self.terms.size

    @property
    def progress(self) -> float:
        by_generations = (self.generation + 1) / (self.terms.horizon or math.inf)
        return min(1.0, max(by_generations, self.npoints / self.terms.maxfev))

    @property
    def out(self) -> Floats:
        return Request.joined(self.tickets.outstanding(math.inf), self.box.dimension).points

    def sample(self, count: int) -> Floats:
        """Return `count` fresh points, spread by the design that the caller chose."""
        design = self.terms.init if isinstance(self.terms.init, str) else "latinhypercube"
        # While all points have the same value, each new sample looks ten times farther afield.
        reach = REACH * 10.0 ** (0 if self.selection.varied else min(self.generation, 7))
        return sample(self.rng, self.box, count, design, reach)

    def first_members(self) -> Floats:
        """Return `size` points that honour the caller's ``init`` and ``x0``."""
        init, x0 = self.terms.init, self.terms.x0
        if self.generation:  # an earlier start showed only one value
            return self.sample(self.size)
        points = self.sample(self.size) if isinstance(init, str) else init.copy()
        if x0 is not None:
            points[0] = x0
        return points

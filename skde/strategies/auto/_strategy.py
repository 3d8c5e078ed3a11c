"""The settings of `auto`, and the phases that tie its parts together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Population, Run, Stop, Strategy

from ._findings import Findings, Parts
from ._minima import Minima
from ._plan import Plan
from ._restarts import Restarts
from .front import FrontSearch
from .noisy import NoisySearch
from .searches._scan import MOST_SCANNED

_OPENING = 4  # points of the first sample


@dataclass(frozen=True, kw_only=True)
class Auto(Strategy):
    """The default strategy: descents and adaptive populations that check each other.

    Each part can be switched off. In `DESearchCV` and `DESampler`, where budgets are far smaller,
    "auto" stands for `Screened`.

    Parameters
    ----------
    rotation : bool, default True
        Cross some trials in the eigenbasis of the population's covariance.
    model : bool, default True
        Take one trial from the minimum of a quadratic fitted to the best points.
    descent : bool, default True
        Descend on finite differences, from fresh samples and from members. ``polish=False``
        also prevents it.
    scan : bool, default True
        Search along each variable alone while the variables act independently.
    restarts : bool, default True
        Start again, with further descents and larger populations, until the best minimum is
        confirmed or the budget is spent.
    cma : bool, default True
        Let CMA-ES take turns with DE, and finish where a descent is stuck.
    """

    rotation: bool = True
    model: bool = True
    descent: bool = True
    scan: bool = True
    restarts: bool = True
    cma: bool = True

    min_size: ClassVar[int] = 4
    counts_points: ClassVar[bool] = True
    concurrent: ClassVar[bool] = True
    memory_version: ClassVar[int] = 2

    @property
    def descends(self) -> bool:
        return self.descent

    def default_size(self, dimension: int) -> int:
        return min(max(10, 2 * round(3 * dimension / 2)), 100)

    def suited_to(self, run: Run) -> Strategy:
        if run.selection.several:
            return FrontSearch(model=self.model, scan=self.scan, restarts=self.restarts)
        return NoisySearch(restarts=self.restarts) if run.selection.noisy else self

    def start(self, run: Run) -> Batch:
        """On a budget, a few points and a sample's centre start a descent as well as all of it."""
        terms = run.terms
        usual = isinstance(terms.init, str) and run.size == self.default_size(run.box.dimension)
        descends = self.descent and self.restarts and terms.gradients and not run.box.integer.any()
        if not (usual and descends and terms.maxfev < math.inf) or run.generation or run.width > 1:
            return super().start(run)
        points = run.first_members()
        return Batch(np.vstack([points[:_OPENING], points.mean(axis=0)]))

    def settle(self, run: Run, evaluated: Population) -> None:
        terms, box = run.terms, run.box
        parts = Parts(
            rotation=self.rotation,
            model=self.model,
            descent=self.descent and terms.gradients and not box.integer.all(),
            scan=self.scan and run.limits is None and 1 < box.dimension <= MOST_SCANNED,
            restarts=self.restarts,
            cma=self.cma,
            gathers=terms.tolerances is not None and not terms.spend_budget,
        )
        run.population = evaluated
        run.monitor.observe(evaluated)
        findings = Findings(parts, Minima.none_yet(evaluated), parts.scan)
        whole = len(evaluated) >= run.size
        run.memory.plan = Plan(findings, Restarts(evaluated if whole else None))
        # Under constraints a start is worth a whole sample, since it is seldom feasible.
        run.memory.plan.descend_from(run, run.best if whole or run.limits is None else None)

    def propose(self, run: Run) -> Batch:
        plan: Plan = run.memory.plan
        return plan.propose(run)

    def select(self, run: Run, trials: Population) -> bool:
        return not run.memory.plan.update(run, *run.batch.tag, trials)

    def absorb(self, run: Run, foreign: Population) -> None:
        plan: Plan = run.memory.plan
        plan.admit(run, foreign)
        best = foreign[foreign.best_row()]
        if best.scores[0] <= run.best.scores[0] and not plan.findings.minima.at(run, best):
            plan.descend_from(run, best)

    def verdict(self, run: Run) -> Stop | None:
        verdict = run.memory.plan.verdict
        return (
            None if verdict is None or (run.terms.spend_budget and self.restarts) else Stop[verdict]
        )

    def is_close_enough(self, run: Run) -> bool:
        return False

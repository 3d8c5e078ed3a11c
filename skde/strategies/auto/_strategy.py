"""The settings of `auto`, and its place in the engine.

Four searches make independent attempts at the global minimum: descents (`_local`), CMA-ES (`_cma`),
DE (`_evolution`) and, where there are no slopes, annealing (`_annealing`). They share one interface
(`_search`). The scheduler (`_scheduler`) divides the points among them by their recent gains. Each
attempt reports where it ended, and the verdict (`_verdict`) weighs the reports. Under noise, the
scheduler runs `_noisy` instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from skde.engine import Batch, Population, Run, Stop, Strategy
from skde.engine.settings import FACTOR, FRACTION, read_settings
from skde.strategies._scales import scales
from skde.strategies.pareto import FrontSearch
from skde.strategies.screened import Screened

from ._scheduler import Scheduler
from ._search import Switches, sample_size

_FEW_ROUNDS, _FEW_POINTS = 20, 300  # a budget in batches that is too small for a descent
_MANY_STEPS = 30  # a descent that can take so many is sure to reach the equalities


@dataclass(frozen=True, kw_only=True)
class Auto(Strategy):
    """The default strategy: descents, CMA-ES and DE, which share the budget and check each other.

    Each part can be switched off. In `DESearchCV` and `DESampler`, where budgets are far smaller,
    "auto" stands for `Screened`.

    Parameters
    ----------
    rotation : bool, default True
        Let CMA-ES learn how the variables are correlated, and not only their scales.
    model : bool, default True
        Screen trial points with a surrogate model: for a front, and on a tiny budget in batches.
    descent : bool, default True
        Descend on finite differences.
    scan : bool, default True
        Search along each variable alone, if the variables act independently.
    restarts : bool, default True
        Start each search again, until the best minimum is confirmed or the budget is spent.
    cma : bool, default True
        Run CMA-ES, from fresh starts and where a descent is stuck.
    mutation, recombination : float, default 0.5
        The F and the CR around which the first run of DE draws its own.
    """

    rotation: bool = True
    model: bool = True
    descent: bool = True
    scan: bool = True
    restarts: bool = True
    cma: bool = True
    mutation: float = 0.5
    recombination: float = 0.5

    min_size: ClassVar[int] = 4
    counts_points: ClassVar[bool] = True
    concurrent: ClassVar[bool] = True
    memory_version: ClassVar[int] = 5
    reads_tolerances: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_settings(self, mutation=FACTOR, recombination=FRACTION)

    @property
    def descends(self) -> bool:
        return self.descent

    def default_size(self, dimension: int) -> int:
        return sample_size(dimension)

    def suited_to(self, run: Run) -> Strategy:
        batch_size = run.terms.batch_size or 1
        tiny = batch_size > 1 and run.terms.maxfev <= min(_FEW_ROUNDS * batch_size, _FEW_POINTS)
        if run.selection.several:
            return FrontSearch(model=self.model, scan=self.scan, restarts=self.restarts)
        if tiny and self.model:
            return _OnTinyBudget()
        return _UnderNoise(restarts=self.restarts, descent=False) if run.selection.noisy else self

    def start(self, run: Run) -> Batch:
        points = run.first_members()
        if isinstance(run.terms.init, str) or run.generation:
            given = run.terms.x0 is not None and not run.generation
            points[given:] = scales(run).by_magnitude(run.rng, points[given:])
        return Batch(points, probe=self._switches(run).skips_repair)

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.monitor.observe(evaluated)
        run.memory.scheduler = Scheduler.begin(run, self._switches(run), evaluated)

    def propose(self, run: Run) -> Batch | None:
        scheduler: Scheduler = run.memory.scheduler
        return scheduler.propose(run)

    def select(self, run: Run, trials: Population) -> bool:
        return not run.memory.scheduler.update(run, trials)

    def absorb(self, run: Run, foreign: Population) -> None:
        run.memory.scheduler.absorb(run, foreign)

    def verdict(self, run: Run) -> Stop | None:
        verdict = run.memory.scheduler.verdict
        goes_on = verdict is None or (run.terms.spend_budget and self.restarts)
        return None if goes_on else Stop[verdict]

    def is_close_enough(self, run: Run) -> bool:
        scheduler: Scheduler = run.memory.scheduler
        if run.selection.noisy:
            return False
        return scheduler.evidence.suffices(run, scheduler.under_way(), at_limit=True)

    def _switches(self, run: Run) -> Switches:
        terms, integer = run.terms, run.box.integer
        descent = self.descent and not integer.all()
        steps = terms.budget / (run.box.dimension + 1)  # that a descent could take
        limits = run.limits
        repair_is_free = limits is not None and limits.equality.any() and limits.calls == 1
        repairs = repair_is_free or terms.residuals or integer.any()
        return Switches(
            rotation=self.rotation,
            descent=descent,
            scan=self.scan,
            restarts=self.restarts,
            cma=self.cma,
            mutation=self.mutation,
            recombination=self.recombination,
            skips_repair=descent and steps > _MANY_STEPS and not repairs,
        )


# These take the place of `Auto`, so their memory versions must never be one of its own.
@dataclass(frozen=True, kw_only=True)
class _UnderNoise(Auto):
    memory_version: ClassVar[int] = 104


@dataclass(frozen=True, kw_only=True)
class _OnTinyBudget(Screened):
    memory_version: ClassVar[int] = 201

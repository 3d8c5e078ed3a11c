"""The contract between the engine and a strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ._batch import Batch
from ._population import Population
from ._run import Run
from .stopping import FINE, FULL, ROUGH, Stop

MOST_DEFAULT_MEMBERS = 1500  # so that memory is linear in the dimension


class Phase(NamedTuple):
    """One step of a generation.

    Attributes
    ----------
    name : str
        Shown as ``Optimizer.phase``.
    propose : callable
        ``propose(run)`` returns a `Batch`, or None to skip the phase this time.
    update : callable
        ``update(run, evaluated)`` takes the batch back as a `Population`. It returns True to have
        the phase run again within this generation.
    """

    name: str
    propose: Callable[[Run], Batch | None]
    update: Callable[[Run, Population], bool | None]


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Base class of strategies: frozen settings, with all state kept in the `Run`.

    A subclass is a frozen dataclass that overrides `propose`. It overrides `select` too if it
    learns from the outcome, and `phases` if a generation has several steps.

    Attributes
    ----------
    name : str
        Reported in results. The class name in lower case, unless set.
    min_size : int
        The smallest population that it can work with.
    generations : int
        The default ``maxiter``.
    memory_version : int
        Raise it when the layout of ``run.memory`` changes. Older checkpoints then carry on from
        their population, through `settle`.
    counts_points : bool
        An iteration is ``popsize * N`` points and not a generation, and ``popsize`` sets only that.
    concurrent : bool
        It can have several batches out. Whenever points are wanted, the phases are asked in order
        and the first batch is taken. Updates come in any order, and one that does not return True
        ends a generation. Any other strategy has its batch closed early when more points are
        wanted: those that are out count as failed, and compete for their row when they arrive.
    remembers : bool
        Keep ``run.archive`` in any space, and evaluate no point twice.
    reads_tolerances : bool
        Its `verdict` weighs ``tol`` and ``atol``. Otherwise SciPy's rule takes the verdict's place.
    """

    min_size: ClassVar[int] = 5
    generations: ClassVar[int] = 1000
    memory_version: ClassVar[int] = 1
    counts_points: ClassVar[bool] = False
    concurrent: ClassVar[bool] = False
    remembers: ClassVar[bool] = False
    reads_tolerances: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def descends(self) -> bool:
        """Whether it descends from its best points by itself, so that no polish needs a reserve."""
        return False

    def default_size(self, dimension: int) -> int:
        """Return the number of members to use when the caller sets none."""
        return min(15 * dimension, MOST_DEFAULT_MEMBERS)

    def suited_to(self, run: Run) -> Strategy:
        """Return the strategy to run, given ``run.selection``; asked again when noise is found."""
        return self

    def start(self, run: Run) -> Batch:
        """Propose the first batch."""
        return Batch(run.first_members())

    def settle(self, run: Run, evaluated: Population) -> None:
        """Make the population, and set up ``run.memory``, from the first batch."""
        run.population = evaluated

    def phases(self) -> Sequence[Phase]:
        """Return the steps of one generation, in order."""
        return (Phase("evolve", self.propose, self.select),)

    def propose(self, run: Run) -> Batch | None:
        """Propose one trial point for each member."""
        raise NotImplementedError(f"{type(self).__name__} must override propose or phases")

    def select(self, run: Run, trials: Population) -> bool | None:
        """Let each trial replace its parent if it is no worse."""
        run.population.replace(trials)
        return None

    def absorb(self, run: Run, foreign: Population) -> None:
        """Take in points that were evaluated elsewhere, in place of worse members."""
        run.population.admit(foreign)

    def verdict(self, run: Run) -> Stop | None:
        """Return a reason to stop after a generation."""
        terms = run.terms
        precision = FINE if terms.polish and not terms.patient else FULL
        patience = 100 + 5 * run.box.dimension
        jitter = 0.0 if run.selection.noisy else run.roughness
        verdict = run.monitor.judge(run.population, run.box, precision, patience, jitter)
        return verdict if verdict is Stop.CONVERGED or not terms.patient else None

    def is_close_enough(self, run: Run) -> bool:
        """Tell whether a run that a limit ends has found the minimum all the same."""
        own_rule = run.terms.tolerances is None
        return own_rule and run.monitor.has_converged(run.population, run.box, ROUGH)

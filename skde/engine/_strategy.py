"""The contract between the engine and a strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from skde.numerics import Floats

from ._population import Population
from ._run import Run
from ._stop import Stop
from .persistence._plain import stored
from .stopping._monitor import FINE, FULL, ROUGH

MOST_DEFAULT_MEMBERS = 1500  # so that memory is linear in the dimension


@stored
@dataclass(slots=True, eq=False)
class Batch:
    """Points that a strategy wants evaluated.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        Search coordinates, inside the box. The engine takes the array over.
    F, CR : float or ndarray, optional
        The control parameters used. Their means go into the history.
    sequential : bool, default False
        Evaluate in order and end the batch at the first new best point, so that the strategy may
        get back only the leading rows.
    refine : bool, default False
        The batch is one point to start a constrained local search from. The strategy gets back
        the best point found.
    """

    points: Floats
    F: float | Floats | None = None
    CR: float | Floats | None = None
    sequential: bool = False
    refine: bool = False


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
        their population.
    """

    min_size: ClassVar[int] = 5
    generations: ClassVar[int] = 1000
    memory_version: ClassVar[int] = 1
    # An iteration is a number of points, not a generation, and popsize only sets that number.
    _counts_points: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def default_size(self, dimension: int) -> int:
        """Return the number of members to use when the caller sets none."""
        return min(15 * dimension, MOST_DEFAULT_MEMBERS)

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
        count = min(len(foreign), len(run.population))
        newcomers, rows = foreign[foreign.order()[:count]], run.population.order()[::-1][:count]
        better = newcomers.scores < run.population.scores[rows]
        run.population[rows[better]] = newcomers[better]

    def _verdict(self, run: Run) -> Stop | None:
        """Return a reason to stop after a generation, unless the caller gave tolerances."""
        terms = run.terms
        precision = FINE if terms.gradients and not terms.patient else FULL
        verdict = run.monitor.judge(run.population, run.box, precision, 100 + 5 * run.box.dimension)
        return verdict if verdict is Stop.CONVERGED or not terms.patient else None

    def _is_close_enough(self, run: Run) -> bool:
        """Tell whether a run that is out of iterations has converged in all but its last digits."""
        return run.monitor.has_converged(run.population, run.box, ROUGH)

"""The interface of `auto`'s searches. All their state is plain data, so a checkpoint holds it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.numerics import Floats

from ._verdict import Evidence, Standing


@stored
@dataclass(frozen=True)
class Switches:
    """The settings of `Auto`, as far as they apply to this run."""

    rotation: bool
    descent: bool
    scan: bool
    restarts: bool
    cma: bool
    mutation: float
    recombination: float
    skips_repair: bool  # for a descent's start, since the descent meets equalities in fewer calls

    def favours_descents(self, run: Run) -> bool:
        """Residuals and the values of constraints tell a descent much more than a population."""
        return self.descent and (run.terms.residuals or run.limits is not None)


@dataclass(eq=False, kw_only=True)
class Attempt(Standing):
    """One run of a search, from its start to its end."""

    number: int = 0  # identifies it in the tags of its batches
    out: int = 0  # its points that are under evaluation
    done: bool = False

    @property
    def ready(self) -> bool:
        """Whether it can propose points now."""
        return not self.out

    def propose(self, run: Run) -> Batch:
        raise NotImplementedError

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        """Take the results of a batch; return whether they completed a generation."""
        raise NotImplementedError


@dataclass(eq=False)
class Searcher:
    """Begins attempts of one kind."""

    switches: Switches
    first: Population | None  # the run's first sample, until the first attempt has used it
    # Those under way; several only if the caller wants more points than one offers.
    attempts: list[Attempt] = field(default_factory=list)
    started: int = 0
    ending: str | None = None  # under noise: the name of its reason to end the run

    def begin(self, run: Run, evidence: Evidence) -> Attempt | None:
        """Return a new attempt, if it has one to make."""
        raise NotImplementedError

    def note_end(self, run: Run, evidence: Evidence, attempt: Attempt) -> None:
        """Learn from an attempt that has ended, whichever search it belonged to."""

    def absorb(self, run: Run, evidence: Evidence, foreign: Population) -> None:
        """Take in points that were evaluated elsewhere."""

    def close(self, run: Run, evidence: Evidence) -> None:
        """Prepare for the end of the budget."""

    def is_urgent(self, run: Run, evidence: Evidence) -> bool:
        """Tell whether it is at work on something that pays only if it runs to its end."""
        return False

    def prior(self, run: Run, evidence: Evidence) -> float:
        """Return an extra weight, for a landscape or a budget that suits this search."""
        return 0.0

    def is_pending(self) -> bool:
        """Tell whether a verdict must wait for it."""
        return False


def mean_of_best(members: Population, count: int) -> Floats:
    """Return the mean of the best points, or of one at least. It averages ripples and noise out."""
    return np.asarray(members.points[members.order()[: max(1, count)]].mean(axis=0))


def sample_size(dimension: int) -> int:
    """Return the points of a sample from which a search starts: an even 3 N, from 10 to 100."""
    return min(max(10, 2 * round(3 * dimension / 2)), 100)

"""New attempts: their kind, their size and their coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Population, Run, stored

from ._findings import Findings
from ._logarithms import scale_columns, wide_columns
from .attempts._evolving import EvolvingAttempt
from .attempts._local import LocalAttempt

_LONG_BUDGET = 5000  # points for each variable
_GROWTH = 3.0
_MOST_COORDINATES = 200_000  # of a grown population
# Whether a local attempt descends by logarithms, and whether its sample is spread in magnitude.
_STYLES = ((True, True), (False, False), (True, False), (False, True))
_WIDE_SHARE = 0.5  # of the points evaluated at once, that a population has at least as members


@stored
@dataclass(eq=False)
class Restarts:
    """The attempts begun so far.

    Attributes
    ----------
    first : Population or None
        The run's first points, until a population has started from them.
    sizes, costs : dict
        For each kind of population, the latest size and the points that it spent for each member.
    """

    first: Population | None
    descents: int = 0
    populations: int = 0
    sizes: dict[str, int] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)

    def local_at(self, run: Run, findings: Findings, point: Population | None) -> LocalAttempt:
        self.descents += 1
        logged = scale_columns(run.box) if run.terms.residuals else ()
        attempt = LocalAttempt(number=self._number(), logged=logged, urgent=True)
        if point is not None:
            context = attempt.context(run, findings)
            attempt.start_from(context, context.view.enter(point.copy()))
        return attempt

    def local(self, run: Run) -> LocalAttempt:
        logarithmic, scale_free = _STYLES[(self.descents - 1) % len(_STYLES)]
        self.descents += 1
        logged = scale_columns(run.box) if logarithmic else ()
        return LocalAttempt(number=self._number(), logged=logged, scale_free=scale_free)

    def evolving(self, run: Run, findings: Findings) -> EvolvingAttempt:
        """Two populations in three see wide variables by their logarithm."""
        kind, logged = (
            self._kind(run, findings),
            wide_columns(run.box) if self.populations % 3 else (),
        )
        size = float(run.size)
        # With no descents a second population is there to confirm the first, not to outdo it.
        confirms = self.populations == 1 and not (findings.parts.descent or run.terms.spend_budget)
        if kind in self.costs and not confirms:
            affordable = (run.terms.maxfev - run.npoints) / self.costs[kind]
            most = min(affordable, _MOST_COORDINATES / run.box.dimension)
            size = max(size, min(_GROWTH * self.sizes[kind], most))
        self.sizes[kind] = max(2 * round(size / 2), math.ceil(_WIDE_SHARE * run.width))
        self.populations += 1
        attempt = EvolvingAttempt(
            number=self._number(), logged=logged, kind=kind, size=self.sizes[kind]
        )
        if self.first is not None:
            attempt.start_from(attempt.context(run, findings), self.first)
            self.first = None
        return attempt

    def _kind(self, run: Run, findings: Findings) -> str:
        parts = findings.parts
        # CMA-ES stalls at the boundary of constraints, and between integers.
        suits = parts.cma and run.limits is None and not run.box.integer.any()
        given = self.first is not None and not isinstance(run.terms.init, str)
        if given or not (suits and parts.restarts) or parts.gathers:
            return "de"
        # One population in three is DE. It is slow, so it comes early only if it can converge.
        is_long = _LONG_BUDGET * run.box.dimension <= run.terms.maxfev < math.inf
        is_de_turn = self.populations % 3 == (1 if is_long else 2)
        return "de" if is_de_turn and run.width <= run.size else "cma"

    def note_end(self, attempt: EvolvingAttempt) -> None:
        self.costs[attempt.kind] = max(attempt.spent / attempt.size, 1.0)

    def _number(self) -> int:
        return self.descents + self.populations

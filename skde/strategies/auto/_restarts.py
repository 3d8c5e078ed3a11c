"""New attempts: their kind, their size and their coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Population, Run, stored

from ._findings import Findings
from ._logarithms import scale_columns, wide_columns
from .attempts._attempt import Attempt
from .attempts._evolving import EvolvingAttempt
from .attempts._local import LocalAttempt

_KINDS = ("cma", "de", "cma")  # of the populations, in turn
_GROWTH = 2.0
_MOST_COORDINATES = 200_000  # of a grown population
# Whether a local attempt descends by logarithms, and whether its sample is spread in magnitude.
_STYLES = ((True, True), (False, False), (True, False), (False, True))
CS0, WP = 1.0, 0.5
GV = 2.0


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

    def local_at(self, run: Run, findings: Findings, point: Population) -> LocalAttempt:
        self.descents += 1
        logged = scale_columns(run.box) if run.terms.residuals else []
        attempt = LocalAttempt(number=self._number(), logged=logged, urgent=True)
        view = attempt.view(run)
        attempt.start_from(run, view.box, findings, view.enter(point.copy()))
        return attempt

    def local(self, run: Run, findings: Findings) -> LocalAttempt | None:
        parts = findings.parts
        if not (parts.restarts and parts.descent) or parts.gathers:
            return None
        logarithmic, scale_free = _STYLES[(self.descents - 1) % len(_STYLES)]
        self.descents += 1
        logged = scale_columns(run.box) if logarithmic else []
        return LocalAttempt(number=self._number(), logged=logged, scale_free=scale_free)

    def evolving(self, run: Run, findings: Findings) -> EvolvingAttempt:
        parts, box, turn = findings.parts, run.box, self.populations
        kind = "cma" if run.width > run.size else _KINDS[turn % len(_KINDS)]
        # CMA-ES stalls at the boundary of constraints, and between integers.
        if not (parts.cma and parts.restarts) or parts.gathers or run.limits or box.integer.any():
            kind = "de"
        size = float(run.size) * (CS0 if kind == "cma" else 1)
        if kind in self.costs:
            affordable = (run.terms.maxfev - run.npoints) / self.costs[kind]
            grown = min(
                (_GROWTH if run.terms.spend_budget else GV) * self.sizes[kind],
                affordable,
                _MOST_COORDINATES / box.dimension,
            )
            size = max(size, grown)
        self.sizes[kind] = max(2 * round(size / 2), math.ceil(WP * run.width))
        self.populations += 1
        attempt = EvolvingAttempt(
            number=self._number(),
            logged=wide_columns(box) if turn % 3 else [],
            kind=kind,
            size=self.sizes[kind],
        )
        if self.first is not None:
            attempt.start_from(run, box, findings, self.first)
            self.first = None
        return attempt

    def note_end(self, attempt: Attempt) -> None:
        if isinstance(attempt, EvolvingAttempt):
            self.costs[attempt.kind] = max(attempt.spent / attempt.size, 1.0)

    def _number(self) -> int:
        return self.descents + self.populations

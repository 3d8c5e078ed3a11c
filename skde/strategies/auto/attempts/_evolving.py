"""An attempt by a population, of DE or of CMA-ES.

restart -> evolve -> descend from the best member -> descend from the worst -> evolve ...
"""

from __future__ import annotations

from dataclasses import dataclass, field

from skde.engine import Batch, Box, Population, Run, Stop, stored
from skde.engine.space import sample
from skde.engine.stopping import Monitor, Precision
from skde.strategies.auto._findings import Findings
from skde.strategies.auto.searches._cma import CMA
from skde.strategies.auto.searches._evolution import Evolution

from ._attempt import Attempt

PRECISION = Precision(1e-12, 1e-6)
# The population's extent, as a share of the box.
_FIRST_CHECK, _CHECK_FACTOR = 0.2, 30
_CLOSED_IN = 0.06
_OUTDONE = 0.5  # the spread of values, as a share of the lag behind the best point
SIG = 0.25
CM = 1


def patience(box: Box) -> int:
    """Return the generations without a gain after which a population has stagnated."""
    return 10 + 7 * box.dimension


@stored
@dataclass(eq=False, kw_only=True)
class EvolvingAttempt(Attempt):
    """Evolves until its members lie in one basin, converge, stagnate or fall behind.

    Descents start from members, but their results do not join the population, which so stays free
    to leave a local minimum.

    Attributes
    ----------
    check_at : float
        Once the members span less than this share of the box, descents check for one basin.
    lead : Population or None
        The minimum that the best member led to, while the worst member's descent is under way.
    ending : str
        The name of the `Stop` that ended it.
    """

    size: int
    kind: str
    search: Evolution | CMA | None = None
    monitor: Monitor = field(default_factory=Monitor)
    check_at: float = _FIRST_CHECK
    lead: Population | None = None

    @property
    def ready(self) -> bool:
        return not self.out or (self.stage == "evolve" and self.kind == "cma")

    def start_from(self, run: Run, box: Box, findings: Findings, members: Population) -> None:
        self.stage, self.monitor = "evolve", Monitor(level=run.monitor.level)
        self.best = members[members.best_row()]
        if self.kind == "cma":
            centre = members[members.order()[: max(1, len(members) // 4)]].points.mean(axis=0)
            self.search = CMA.around(box, Population.unevaluated(centre[None]), SIG, self.size)
            self.search.members, self.search.model = (
                members,
                findings.new_model(run) if CM else None,
            )
        else:
            self.search = Evolution.begin(members, findings.parts.rotation, findings.new_model(run))
            run.population = self.view(run).leave(members)

    def propose(self, run: Run, box: Box, findings: Findings) -> Batch:
        if self.search is None:
            return Batch(sample(run.rng, box, self.size, "latinhypercube"))
        if self.stage == "descend" and self.descent is not None:
            return self.descent.propose(run, box)
        return self.search.propose(run, box)

    def update(
        self, run: Run, box: Box, findings: Findings, evaluated: Population, tag: int | None
    ) -> bool:
        search = self.search
        if search is None or self.best is None:
            self.start_from(run, box, findings, evaluated)
            return False
        if tag is None:
            end = self.follow(run, box, findings, evaluated, float(run.best.values[0]))
            if end is not None:
                self._after_descent(run, box, findings, search.members, *end)
            return False
        row = evaluated.scores.argmin()
        if evaluated.scores[row] < self.best.scores[0]:
            self.best = evaluated[row]
        if not search.update(run, box, evaluated, tag):
            return False
        if self.kind == "de":
            run.population = self.view(run).leave(search.members)
        if self.stage == "evolve":
            self._review(run, box, findings, search.members)
        return True

    def admit(self, run: Run, points: Population) -> None:
        if isinstance(self.search, Evolution):
            view = self.view(run)
            self.search.members.admit(view.enter(points))
            run.population = view.leave(self.search.members)

    def _review(self, run: Run, box: Box, findings: Findings, members: Population) -> None:
        assert self.best is not None
        verdict = self.monitor.judge(members, box, PRECISION, patience(box), run.roughness)
        points, best = members.points, self.best
        extent = float(((points.max(axis=0) - points.min(axis=0)) / box.width).max())
        if verdict is not None:
            self._conclude(run, findings, best, verdict)
        elif extent < _CLOSED_IN and self._is_outdone(run, members):
            self._conclude(run, findings, None, Stop.CONVERGED)
        elif extent < _CLOSED_IN and (known := self._is_at_known(run, findings, best)) is not None:
            self._conclude(run, findings, known, Stop.CONVERGED)
        elif extent < self.check_at:
            self.check_at, self.lead = extent / _CHECK_FACTOR, None
            self.descend(run, box, findings, best)

    def _after_descent(
        self,
        run: Run,
        box: Box,
        findings: Findings,
        members: Population,
        end: Population,
        exact: bool,
    ) -> None:
        lead, self.lead, self.stage = self.lead, None, "evolve"
        # A descent leaves integers as they are, so it cannot vouch for a basin that has any.
        if not exact or box.integer.any():
            return
        if lead is None:
            self.lead = end
            if not self.descend(run, box, findings, members[int(members.scores.argmax())]):
                self.lead = None
        elif findings.minima.ties(run, end.values[0], float(lead.values[0])):
            self._conclude(run, findings, None, Stop.CONVERGED)

    def _is_outdone(self, run: Run, members: Population) -> bool:
        best, worst = members.scores.min(), members.scores.max()
        lag = best.imag - run.best.values[0]
        return bool(worst.real == 0 and worst.imag - best.imag < _OUTDONE * lag)

    def _is_at_known(self, run: Run, findings: Findings, best: Population) -> Population | None:
        """Return the minimum that the population has caught up with, and has not bettered."""
        minima, view = findings.minima, self.view(run)
        for row in minima.at(run, view.leave(best)):
            lag = best.values[0] - minima.found.values[row]
            # Among fine ripples, a second population may still go lower at nearly the same place.
            if (
                0 <= lag <= CU * (self.monitor.level - best.values[0])
                and self.number not in minima.finders[row]
            ):
                return view.enter(minima.found[row])
        return None

    def _conclude(
        self, run: Run, findings: Findings, minimum: Population | None, ending: Stop
    ) -> None:
        assert self.search is not None and self.best is not None
        if findings.parts.gathers and ending is Stop.CONVERGED:
            self.check_at = 0.0
            findings.news.append(run.best)
            return
        view = self.view(run)
        if minimum is None and (rows := findings.minima.at(run, view.leave(self.best), 0.01)):
            minimum = view.enter(findings.minima.found[rows[0]])
        if minimum is not None and ending is not Stop.STAGNATED:
            findings.minima.add(run, view.leave(minimum), self.number)
        self.stage, self.ending = "done", ending.name


CU = 1e-6

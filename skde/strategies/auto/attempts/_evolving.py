"""An attempt by a population, of DE or of CMA-ES."""

from __future__ import annotations

from dataclasses import dataclass, field

from skde.engine import Batch, Population, Stop, stored
from skde.engine.space import sample
from skde.engine.stopping import Monitor
from skde.strategies.auto.searches._cma import CMA
from skde.strategies.auto.searches._convergence import judge
from skde.strategies.auto.searches._evolution import Evolution

from ._attempt import Attempt, Context, End

# The population's extent, as a share of the box.
_FIRST_SPREAD = 0.25  # as CMA's standard deviation
_FIRST_CHECK, _CHECK_FACTOR = 0.2, 30
_CLOSED_IN = 0.06
_OUTDONE = 0.5  # the spread of values, as a share of the lag behind the best point
_SLACK = 1e3  # on the digits that a minimum is known to
_CAUGHT_UP = 1e-6  # the lag behind a known minimum, as a share of the fall


@stored
@dataclass(eq=False, kw_only=True)
class EvolvingAttempt(Attempt):
    """Evolves until its members lie in one basin, converge, stagnate or fall behind.

    ======== ==================================== ==========================================
    Stage    Is                                   Then
    ======== ==================================== ==========================================
    restart  a fresh sample                       evolve
    evolve   a generation                         evolve, descend or done: see `_review`
    descend  from the best member, then the worst done if both end at one value; else evolve
    ======== ==================================== ==========================================

    The descents' results do not join the population, which so stays free to leave their basin.

    Attributes
    ----------
    kind : {"de", "cma"}
    check_at : float
        Once the members span less than this share of the box, descents check for one basin.
    lead : float or None
        The value that the best member led to, while the worst member's descent is under way.
    ending : str
        The name of the `Stop` that ended it.
    """

    kind: str
    size: int
    search: Evolution | CMA | None = None
    monitor: Monitor = field(default_factory=Monitor)
    check_at: float = _FIRST_CHECK
    lead: float | None = None
    ending: str = Stop.CONVERGED.name

    @property
    def ready(self) -> bool:
        return not self.out or (self.stage == "evolve" and self.kind == "cma")

    def start_from(self, context: Context, members: Population) -> None:
        run, findings, view = context
        self.stage, self.monitor = "evolve", Monitor(level=run.monitor.level)
        self.best, model = members[members.best_row()], findings.new_model(run)
        if self.kind == "cma":
            centre = members.points[members.order()[: max(1, len(members) // 4)]].mean(axis=0)
            self.search = CMA.around(view.box, centre, _FIRST_SPREAD, self.size, model)
        else:
            self.search = Evolution.begin(members, findings.parts.rotation, model)
        run.population = view.leave(members)

    def admit(self, context: Context, points: Population) -> None:
        if isinstance(self.search, Evolution):
            self.search.members.admit(context.view.enter(points))
            context.run.population = context.view.leave(self.search.members)

    def propose(self, context: Context) -> Batch:
        search = self.descent if self.stage == "descend" else self.search
        if search is None:
            return Batch(sample(context.run.rng, context.box, self.size, "latinhypercube"))
        return search.propose(context.run, context.box)

    def update(self, context: Context, evaluated: Population, tag: int | None) -> bool:
        run, search = context.run, self.search
        if search is None or self.best is None:
            self.start_from(context, evaluated)
            return False
        if tag is None:  # only a generation has one
            if (end := self.follow(context, evaluated, float(run.best.values[0]))) is not None:
                self._check_basin(context, search.members, self.best, end)
            return False
        row = evaluated.scores.argmin()
        if evaluated.scores[row] < self.best.scores[0]:
            self.best = evaluated[row]
        if not search.update(run, context.box, evaluated, tag):
            return False
        run.population = context.view.leave(search.members)
        if self.stage == "evolve":
            self._review(context, search.members, self.best)
        return True

    def _review(self, context: Context, members: Population, best: Population) -> None:
        verdict, points = judge(self.monitor, context.run, context.box, members), members.points
        extent = float(((points.max(axis=0) - points.min(axis=0)) / context.box.width).max())
        if verdict is not None:
            self._end(context, None if verdict is Stop.STAGNATED else best, verdict)
        elif (known := self._equalled(context, members)) is not None:
            self._end(context, known, Stop.CONVERGED)
        elif extent < _CLOSED_IN and self._is_spent(context, members, best):
            self._end(context, self._known_near(context, best), Stop.CONVERGED)
        elif extent < self.check_at:
            self.check_at = extent / _CHECK_FACTOR
            self.descend(context, best)

    def _check_basin(
        self, context: Context, members: Population, best: Population, end: End
    ) -> None:
        lead, value = self.lead, float(end.point.values[0])
        self.lead, self.stage = None, "evolve"
        # A descent leaves integers as they are, so it cannot vouch for a basin that has any.
        if not end.exact or context.box.integer.any():
            return
        if lead is None and self.descend(context, members[int(members.scores.argmax())]):
            self.lead = value
        elif lead is not None and context.findings.minima.ties(context.run, value, lead):
            self._end(context, None, Stop.CONVERGED)

    def _equalled(self, context: Context, members: Population) -> Population | None:
        """Return the best minimum, if another attempt found it and all members have its value.

        They need not gather there, and never do along a variable that hardly matters.
        """
        run, minima, worst = context.run, context.findings.minima, members.scores.max()
        if not len(minima.found) or self.number in minima.finders[0] or worst.real:
            return None
        value = float(minima.found.values[0])
        level = minima.ties(run, worst.imag, value, _SLACK) and members.values.min() >= value
        return context.view.enter(minima.found[0]) if level else None

    def _is_spent(self, context: Context, members: Population, best: Population) -> bool:
        """Tell whether the population has closed in on something worse, or on something known."""
        run, minima = context.run, context.findings.minima
        lowest, highest = members.scores.min(), members.scores.max()
        lag = lowest.imag - run.best.values[0]
        if highest.real == 0 and highest.imag - lowest.imag < _OUTDONE * lag:
            return True
        # Among fine ripples, a second population may still go lower at nearly the same place.
        lags = best.values[0] - minima.found.values
        caught = (lags >= 0) & (lags <= _CAUGHT_UP * (self.monitor.level - best.values[0]))
        rows = minima.at(run, context.view.leave(best)) if caught.any() else []
        return any(caught[row] and self.number not in minima.finders[row] for row in rows)

    def _known_near(self, context: Context, best: Population) -> Population | None:
        run, findings, view = context
        rows = findings.minima.at(run, view.leave(best), _CLOSED_IN / 6)
        return view.enter(findings.minima.found[rows[0]]) if rows else None

    def _end(self, context: Context, minimum: Population | None, ending: Stop) -> None:
        run, findings, view = context
        if findings.parts.gathers and ending is Stop.CONVERGED:
            self.check_at = 0.0
            findings.news.append(run.best)
            return
        if minimum is not None:
            findings.minima.add(run, view.leave(minimum), self.number)
        self.stage, self.ending = "done", ending.name

"""The ask/tell core: it hands out points by ticket, takes their results and keeps the accounts.

A strategy proposes batches through the `Schedule`. Each batch is opened without the points whose
results the archive has, and its other points are handed out, all at once or a few at a time. When
the last result is in, the batch goes back to whoever proposed it: the strategy, the selection,
which repeats points to measure noise, or one of the finishing stages that follow the search.

A caller may ask for more while points are out. A concurrent strategy then proposes another batch.
Any other gets its batch back early, and the late results compete with the members on arrival.

The reason to stop is computed from the state and the limits whenever it is asked for. So a stored
search goes on when it is loaded with larger limits.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats, Indices
from skde.numerics.fronts import last_gain

from ._batch import LATE, REPEAT, STRAY, Batch, OpenBatch, Request
from ._limits import Limits
from ._population import Population, make_scores
from ._record import PointLog
from ._run import Run, Selection
from ._schedule import START, Schedule
from ._stage import Stage
from ._strategy import Strategy
from ._terms import Terms
from .selection._noise import Repeating
from .selection._pareto import ParetoSelection
from .space._archive import Archive
from .space._box import Box
from .stopping import Stop

_MOST_IDLE_BATCHES = 200  # in a row, of nothing but known points


class Search:
    """One search, in search coordinates. It trusts its caller; the faces check their input.

    Attributes
    ----------
    most_points : float
        SciPy's ``(maxiter + 1) * popsize * N``, if the search must keep to that.
    extra_points : int
        Those that the stages have spent beside that, which belong to no iteration.
    polish : Stage or None
        The first of the `stages`, which the caller runs itself.
    """

    def __init__(
        self,
        box: Box,
        strategy: Strategy,
        terms: Terms,
        rng: Generator,
        selection: Selection | None = None,
    ) -> None:
        self.strategy = strategy
        self.run = run = Run(box, rng, terms, selection=selection or Selection())
        run.width = terms.batch_size or 1
        if strategy.suited_to(run).remembers or box.cardinality < math.inf:
            run.archive = Archive(box)
        self.schedule = Schedule(strategy, run)
        self.record = PointLog(box) if terms.record else None
        self.most_points, self.extra_points = math.inf, 0
        if strategy.counts_points:
            self.keep_to_maxiter()
        self.polish: Stage | None = None
        self._halt: Stop | None = None
        self._skipped: set[str] = set()

    @property
    def reason(self) -> Stop | None:
        """Why the strategy has ended, if it has. Repeats and stages may still follow."""
        run, verdict = self.run, self.schedule.position.verdict
        if not len(run.best.scores):
            return None
        best, terms = complex(run.best.scores[0]), run.terms
        if best.real == 0 and best.imag <= terms.target:
            return Stop.UNBOUNDED if best.imag == -math.inf else Stop.TARGET
        if self._halt is not None:
            return self._halt
        exhausted = run.archive is not None and run.archive.exhausted and not run.selection.noisy
        if exhausted or not run.box.dimension:
            return Stop.EXHAUSTED
        if verdict is not None:
            return Stop[verdict]
        if run.npoints >= self._by_maxfev(None):
            return Stop.MAXFEV
        if run.npoints - run.gained_at >= terms.patience:
            return Stop.PATIENCE
        spent = self.schedule.strategy.counts_points and run.npoints >= self._by_maxiter(None)
        return Stop.MAXITER if spent or (run.nit >= terms.maxiter and len(run.population)) else None

    @property
    def stop(self) -> Stop | None:
        """Why the search has ended, once it wants no more points."""
        run, reason = self.run, self.reason
        if reason is None:
            return None
        repeating = run.tickets.repeating and run.npoints < run.terms.maxfev
        return None if repeating or self._repeats_are_due(reason) or self.stage else reason

    @property
    def stages(self) -> list[Stage]:
        """The finishing stages, in their order."""
        own = self.run.selection.stages if isinstance(self.run.selection, Repeating) else []
        return own if self.polish is None else [self.polish, *own]

    @property
    def stage(self) -> Stage | None:
        """The finishing stage whose turn it is, if any."""
        run, reason = self.run, self.reason
        if reason is None or self._repeats_are_due(reason):
            return None
        if run.tickets.repeating:
            opened = next(each for each in run.tickets.batches if each.phase == REPEAT)
            return self._owner(opened) if run.npoints < run.terms.maxfev else None
        for stage in self.stages:
            room = self.end_of(stage) - run.npoints
            if room >= 1 and stage.name not in self._skipped and stage.is_due(run, reason, room):
                return stage
        return None

    def stages_after(self, stage: Stage | None) -> list[Stage]:
        """Return the stages that follow one, or that follow the search if it is None."""
        stages = self.stages
        return stages if stage is None else stages[stages.index(stage) + 1 :]

    def end_of(self, stage: Stage | None) -> float:
        """Return the count of points at which a stage must end, or the search if it is None."""
        return min(self._by_maxfev(stage), self._by_maxiter(stage))

    @property
    def phase(self) -> str:
        """The name of the step that the newest points belong to."""
        batches = self.run.tickets.batches
        if batches and batches[-1].batch.phase is not None:
            return batches[-1].batch.phase
        phase = batches[-1].phase if batches else self.schedule.position.phase
        return self.schedule.phases[phase].name if phase >= START else _OTHER_PHASES[phase]

    def advance(self) -> None:
        """Step on until `ask` has a point or the search has ended."""
        while self.stop is None and not self.run.tickets.out and self._next_batch(False) is None:
            pass

    def ask(self, limit: float = math.inf, sequences: bool = False) -> Request:
        """Return the points that are out, or else the next batch: one round of a lock-step loop.

        The answer is empty if the search moved on without needing any, so check `stop` again.
        `sequences` says that the caller can break off a sequential batch; others get its points
        one at a time.
        """
        run, tickets, size = self.run, self.run.tickets, self.run.terms.batch_size
        if size and self.schedule.strategy.concurrent and not tickets.out:
            self.ask_more(size)
        if tickets.out:
            limit = min(limit, size or math.inf, run.terms.maxfev - run.npoints)
            return Request.joined(tickets.outstanding(limit), run.box.dimension)
        run.room = run.width = size or 1
        opened = self._next_batch(False)
        if opened is None:
            return Request.joined([], run.box.dimension)
        limit = 1 if opened.batch.sequential and not sequences else min(limit, size or math.inf)
        return tickets.hand_out(opened, min(limit, self._room(opened)))

    def ask_more(self, count: int) -> Request:
        """Return `count` further points, whatever is out; fewer only if the search is ending."""
        run, tickets, position, parts = self.run, self.run.tickets, self.schedule.position, []
        run.width = tickets.out + count
        count = int(min(count, run.terms.maxfev - run.npoints - tickets.out))
        while count > 0 and self.stop is None:
            run.room, before = count, (run.generation, position.idle)
            opened = self._next_batch(True)
            if opened is not None and (room := self._room(opened)) >= 1:
                opened.batch.sequential = False
                parts.append(tickets.hand_out(opened, min(count, room)))
                count -= len(parts[-1].tickets)
            elif before == (run.generation, position.idle):
                break
        return Request.joined(parts, run.box.dimension)

    @np.errstate(all="ignore")
    def tell(
        self,
        tickets: Sequence[int],
        evaluated: Population,
        failed: int = 0,
        cost: int | None = None,
    ) -> None:
        """Take over the results for any of the points that are out.

        The points may have been moved, as to meet constraints. `failed` of them gave no value, and
        `cost` is what they take of the budget, if not one each.
        """
        run = self.run
        run.npoints += len(tickets) if cost is None else cost
        run.nfailed += failed
        for opened, places, part in run.tickets.runs(tickets):
            whole = part.stop - part.start == len(tickets)
            self._receive(opened, places, evaluated if whole else evaluated[part].copy())
        self._count_iterations()

    def credit(self, evaluated: Population, npoints: int, failed: int, extra: bool = False) -> None:
        """Count points that the caller evaluated outside any batch, given at least their best.

        They are `extra` if they belong to a stage.
        """
        self.extra_points += extra * npoints
        self.run.npoints += npoints
        self.run.nfailed += failed
        if len(evaluated):
            self._note(evaluated)

    def offer(self, foreign: Population) -> None:
        """Pass on points that were evaluated elsewhere, at no cost."""
        self.run.selection.has_foreign = True
        self._note(foreign)
        self.schedule.offers.add(foreign)

    def adopt(self, evaluated: Population, out: Floats, taken: Container[int], spent: int) -> None:
        """Skip the start, and go on from a history that the caller keeps, as a tuning host does.

        `out` are the points under evaluation, `taken` the keys of all points that are not new, and
        `spent` is the budget used so far.
        """
        run = self.run
        run.population, run.npoints = evaluated, spent
        run.archive = Archive(run.box).excluding(taken)
        if len(evaluated):
            run.selection.note(run, evaluated)
        self.schedule.restart_from_population()
        if len(out):
            run.tickets.hand_out(run.tickets.open(Batch(out), STRAY), len(out))

    def constrain(self, limits: Limits) -> None:
        """Say what the "constraints" among the outputs must keep to."""
        self.run.limits = limits

    def finish_with(self, polish: Stage) -> None:
        self.polish = polish

    def expect_gradients(self, given: bool) -> None:
        self.run.selection.has_jac = given

    def distrust_gradients(self, coordinate: int | None) -> None:
        """Take note if a stage has found the gradient wrong."""
        self.run.selection.wrong_slope = coordinate

    def keep_to_maxiter(self) -> None:
        """Let no repeats take the search beyond one point for each member and iteration."""
        terms = self.run.terms
        self.most_points = (terms.maxiter + 1) * max(terms.size, terms.iteration_points)

    def afford(self, points: float) -> None:
        """Say how many more points the caller has time for, which a race must plan for."""
        self.run.spare = points

    def halt(self, reason: Stop, skipped: Stage | None = None, nit: int | None = None) -> None:
        """End the strategy's work, and perhaps a stage's, for a reason of the caller's.

        The points that are out are given up. The other stages still follow. `nit` is the
        iteration at which the caller has stopped, if not the latest.
        """
        self._halt = reason
        self.run.nit = self.run.nit if nit is None else nit
        if skipped is not None:
            self._skipped.add(skipped.name)
        for opened in list(self.run.tickets.batches):
            self.run.tickets.close(opened)

    def _by_maxfev(self, stage: Stage | None) -> float:
        return self._before(stage, self.run.terms.maxfev)

    def _by_maxiter(self, stage: Stage | None) -> float:
        if self._allows_extra_points():
            return self.most_points + self.extra_points if stage is None else math.inf
        return self._before(stage, self.most_points)

    def _allows_extra_points(self) -> bool:
        """The stages go past `most_points` only if the caller wants a polish or a fit's errors."""
        run = self.run
        return bool(run.terms.polish or self.polish or getattr(run.selection, "fit", None))

    def _before(self, stage: Stage | None, budget: float) -> float:
        """Return what the stages after one leave of a budget."""
        for later in reversed(self.stages_after(stage)) if budget < math.inf else ():
            budget -= later.reserve(self.run, budget)
        return budget

    def _room(self, opened: OpenBatch) -> float:
        """Return how many further points of a batch may be handed out."""
        run = self.run
        end = run.terms.maxfev  # a batch of repeats or of a stage was proposed to fit
        if opened.phase != REPEAT:
            counts_points = self.schedule.strategy.counts_points
            end = self.end_of(None) if counts_points else self._by_maxfev(None)
            end = min(end, run.gained_at + run.terms.patience)
        return end - run.npoints - run.tickets.out

    def _owner(self, opened: OpenBatch) -> Stage | None:
        return next((stage for stage in self.stages if stage.name == opened.batch.tag), None)

    def _repeats_are_due(self, reason: Stop | None) -> bool:
        run = self.run
        if run.tickets.repeating or self._halt is not None or not len(run.best.scores):
            return False
        room = self.end_of(None) - run.npoints - run.tickets.out
        return room >= 1 and run.selection.is_due(run, reason, room)

    def _next_batch(self, overlap: bool) -> OpenBatch | None:
        """Return a batch that has points to hand out, unless there is none for the moment."""
        run, reason = self.run, self.reason
        for opened in run.tickets.waiting():
            if reason is None or opened.phase == REPEAT:
                return opened
        if reason is not None and run.tickets.out:
            return None
        with np.errstate(all="ignore"):
            if self._repeats_are_due(reason):
                room = self.end_of(None) - run.npoints - run.tickets.out
                return run.tickets.open(run.selection.propose(run, reason, room), REPEAT)
            if reason is not None:
                return self._finish()
            if overlap and (filler := self._unblock()) is not None:
                return filler
            return self._propose() if not overlap or self.reason is None else None

    def _finish(self) -> OpenBatch | None:
        run, stage = self.run, self.stage
        batch = None if stage is None else stage.propose(run, self.end_of(stage) - run.npoints)
        if stage is None or batch is None:
            return None
        batch.tag = stage.name
        return run.tickets.open(batch, REPEAT)

    def _unblock(self) -> OpenBatch | None:
        """Let a strategy that waits for its batch go on, or else return points to fill the wait."""
        run, schedule = self.run, self.schedule
        if schedule.strategy.concurrent and schedule.position.phase != START:
            return None
        opened = next((o for o in reversed(run.tickets.batches) if o.phase >= START), None)
        if opened is None:
            return None
        if opened.phase == START and 2 * opened.ntold < len(opened.told):
            return run.tickets.open(Batch(run.sample(run.room)), STRAY)
        phase, evaluated = opened.phase, self._evaluated(opened).copy()
        by_row = phase != START and len(evaluated) == len(run.population)
        opened.phase, opened.results = LATE if by_row else STRAY, None
        schedule.update(phase, opened.batch, evaluated)
        return None

    def _propose(self) -> OpenBatch | None:
        run, schedule, position = self.run, self.schedule, self.schedule.position
        proposal = schedule.propose()
        if proposal is not None:
            phase, batch = proposal
            opened = self._open(phase, batch)
            if len(opened.told):
                position.idle = 0
                return opened
            self._deliver(opened)
        elif not schedule.strategy.concurrent or run.tickets.out:
            return None
        position.idle += 1
        if position.idle > _MOST_IDLE_BATCHES and position.verdict is None:
            position.verdict = Stop.STAGNATED.name
        return None

    def _open(self, phase: int, batch: Batch) -> OpenBatch:
        """Open a batch, without the points whose results are known."""
        run, offers, count = self.run, self.schedule.offers, len(batch.points)
        known = None
        if phase == START and offers.count and isinstance(run.terms.init, str):
            known = offers.take_spread(run.box, count // 2)
            batch.points[count - len(known) :] = known.points
        rows: Indices | None = None
        if run.archive is not None and not run.selection.noisy:
            rows = run.archive.new_rows(batch.points, run.out if run.tickets.out else None)
        elif known is not None:
            rows = np.arange(count - len(known))
        room = max(self._by_maxiter(None) - run.npoints - run.tickets.out, 0)
        if count > room and phase != START and not self.schedule.strategy.counts_points:
            # Repeats have used the points of the last trials, which therefore lose.
            rows = (np.arange(count) if rows is None else rows)[: int(room)]
        opened = run.tickets.open(batch, phase, rows)
        if known is not None:
            opened.record(slice(count - len(known), count), known)
        return opened

    def _receive(self, opened: OpenBatch, places: slice, evaluated: Population) -> None:
        run, batch, rows = self.run, opened.batch, opened.rows_at(places)
        run.tickets.take_back(opened, places)
        if opened.phase == REPEAT and batch.tag is not None and self._allows_extra_points():
            self.extra_points += len(evaluated)
        if not batch.probe:
            evaluated.outputs.pop("residuals", None)
        improved = opened.phase != REPEAT and self._note(evaluated)
        complete = opened.ntold == len(opened.told)
        if opened.phase >= REPEAT:
            opened.record(rows, evaluated)
            if complete:
                self._deliver(opened)
            elif improved and batch.sequential and opened.ntold == places.stop:
                self._deliver(opened, int(np.arange(len(batch.points))[rows][-1]) + 1)
            return
        if opened.phase == STRAY:
            self.schedule.offers.add(evaluated)
        else:
            run.selection.rank(run, evaluated)
            for index, row in enumerate(np.arange(len(batch.points))[rows]):
                run.population.replace(evaluated[index], row % len(run.population))
        if complete:
            run.tickets.close(opened)

    def _deliver(self, opened: OpenBatch, count: int | None = None) -> None:
        """Close a batch, and give its first `count` results to whoever proposed it."""
        run = self.run
        run.tickets.close(opened)
        if opened.phase == REPEAT and opened.batch.tag is not None:
            if (stage := self._owner(opened)) is not None:  # a resumed run may be no fit
                stage.update(run, opened.so_far())
        elif opened.phase == REPEAT:
            noisy = run.selection.noisy
            run.selection.update(run, opened.so_far())
            if run.selection.noisy and not noisy:  # the verdict rested on single noisy values
                self.schedule.position.verdict = None
            self.schedule.switch_if_needed()
        elif run.box.dimension:
            evaluated = self._evaluated(opened)
            evaluated = evaluated if count is None else evaluated[:count]
            run.nrepeats += len(evaluated.scores) - opened.ntold
            self.schedule.update(opened.phase, opened.batch, evaluated)

    def _evaluated(self, opened: OpenBatch) -> Population:
        """Return a batch's results so far, with those that were known before."""
        run, results = self.run, opened.so_far()
        if run.archive is not None and opened.rows is not None:
            known = np.delete(np.arange(len(results)), opened.rows)
            if len(known):
                results.fill(known, run.archive.lookup(results.points[known]))
        return results

    def _note(self, evaluated: Population) -> bool:
        run = self.run
        if run.archive is not None:
            run.archive.add(evaluated)
        row = _last_improving_row(run, evaluated) if run.terms.patience < math.inf else None
        if row is not None:
            run.gained_at = max(run.gained_at, run.npoints - (len(evaluated) - 1 - row))
        return run.selection.note(run, evaluated)

    def _count_iterations(self) -> None:
        """Update ``nit`` for a strategy whose iterations are a fixed number of points.

        An iteration ends before the batch that would overrun it, so that batch is opened here.
        """
        run, tickets = self.run, self.run.tickets
        if not self.schedule.strategy.counts_points or self._halt is not None:
            return
        upcoming, searched = run.width, run.npoints - self.extra_points
        if run.width == 1:
            if tickets.batches and searched < self.most_points:
                return
            while self.reason is None and self._next_batch(False) is None:
                pass
            upcoming = tickets.unhanded
        total = searched + run.nrepeats + upcoming
        closed = -(-total // run.terms.iteration_points) - (2 if upcoming else 1)
        run.nit = int(max(run.nit, min(closed, run.terms.maxiter)))


def _last_improving_row(run: Run, evaluated: Population) -> int | None:
    """Return the last of the rows that give a new best point, or a new point of the front."""
    selection, scores = run.selection, evaluated.scores
    if isinstance(selection, ParetoSelection) and "objectives" in evaluated.outputs:
        values = evaluated.outputs["objectives"]
        rows = np.flatnonzero((evaluated.violations == 0) & np.isfinite(values).all(axis=1))
        parts = filter(None, [selection.front, *selection.arrivals])
        known = [part.outputs["objectives"] for part in parts]
        if len(rows) or known:
            place = (last_gain(np.vstack([*known, values[rows]])) or 0) - sum(map(len, known))
            return None if place < 0 else int(rows[place])
        scores = make_scores(np.full(len(scores), np.inf), evaluated.violations)
    row = int(scores.argmin())
    return row if (scores[row] < run.best.scores).all() else None


_OTHER_PHASES = {REPEAT: "repeat", LATE: "evolve", STRAY: "start"}

"""The steps that change a search: a batch, the latest results of a stream, or the polish.

A step first evaluates, and only then changes the search and the ledger, with Ctrl-C held back. So
the state is consistent whenever the user's code runs, and a checkpoint can be written at any time:
it holds the state before the step, and the results that the step has had so far.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.engine import Box, Population
from skde.engine._batch import Request
from skde.engine._checks import real_number
from skde.engine._population import Evaluation
from skde.engine._search import Search
from skde.engine.stopping import Stop
from skde.numerics import Floats
from skde.parallel._dispatch import Dispatcher
from skde.parallel._task import Task

from ._call import Call
from ._clock import Clock
from ._ledger import Ledger
from ._polish import Polish, Polishing
from ._watching import Callback
from .checkpoint._journal import Shield
from .constraints._repair import Repair, known_rows, measure_tolerances
from .evaluation._earlier import EarlierResults
from .evaluation._evaluator import Evaluator
from .evaluation._outage import Outage, Streaks
from .evaluation._stream import Stream

_FREE_PER_POINT = 3  # known points that cost no budget, for each point evaluated
_FIRST_CALLS = 5  # that may go singly, until one has given a gradient
_NO_WAITING = (Stop.TARGET, Stop.UNBOUNDED)  # these end a run with points still out


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The checked arguments that the engine has no part in."""

    polish: bool | Callable[..., Any]
    max_time: float
    callback: Callback | None
    disp: bool
    progress: bool
    earlier: EarlierResults | None
    streamed: Dispatcher | None  # the workers, if they get points singly

    @classmethod
    def read(cls, call: Call, box: Box, task: Task, streamed: Dispatcher | None) -> RunOptions:
        max_time = math.inf if call.max_time is None else real_number("max_time", call.max_time, 0)
        earlier = None if call.evaluated is None else EarlierResults(call.evaluated, box, task)
        return cls(
            polish=call.polish,
            max_time=max_time,
            callback=None if call.callback is None else Callback(call.callback),
            disp=call.disp,
            progress=call.progress,
            earlier=earlier or None,  # an empty table counts as none
            streamed=streamed,
        )


class Steps:
    """Chooses and takes steps. Each changes the search and the ledger only as it ends.

    With ``updating="async"``, points go out and come back singly, and only the stages wait.
    """

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        ledger: Ledger,
        options: RunOptions,
        clock: Clock,
    ) -> None:
        self.shield, self._clock = Shield(), clock
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._ledger, self._constraints = ledger, evaluator.constraints
        evaluator.task.first_error, evaluator.record = ledger.first_error, search.record
        self._share_limits()
        search.expect_gradients(evaluator.task.gradients is not None)
        self._repair = Repair(
            self._run.box, self._constraints, copy.copy(ledger.repair), clock.deadline
        )
        self._disp, self._polishing = options.disp, self._begin_polishing(0)
        self._polish = Polish(options.polish, ledger, search.strategy.descends)
        if options.polish and not (self._run.box.integer.all() or self._run.selection.several):
            search.finish_with(self._polish)
        self._stream: Stream | None = None
        if options.streamed is not None:
            self._stream = Stream(self._run, evaluator, options.streamed, self._repair)
        self._uncounted: list[Evaluation] = []

    @property
    def streaming(self) -> bool:
        """Whether single points are out."""
        return bool(self._stream)

    def is_prepared(self, earlier: EarlierResults | None) -> bool:
        offered = earlier is None or earlier.digest == self._ledger.offered
        return offered and not self._constraints.needs_tolerances

    def prepare(self, earlier: EarlierResults | None) -> None:
        """Size the tolerances and take in the caller's results, unless an earlier call has."""
        evaluator, ledger, constraints = self._evaluator, self._ledger, self._constraints
        if constraints.needs_tolerances:
            plan = measure_tolerances(self._run.box, constraints, self._repair.newton)
            constraints.learn_tolerances(tolerances := evaluator.follow(plan))
            self._commit()
            ledger.eq_tol = tolerances
            self.shield.lower()
        if earlier is not None and earlier.digest != ledger.offered:
            with evaluator.journal.suspended():
                evaluated = earlier.score(evaluator)
            check = earlier.check_stored(evaluator, self._run, evaluated)
            self.shield.up = True
            self._share_limits()
            ledger.nfev += check.charge(self._search)
            self._search.offer(evaluated)
            ledger.offered = earlier.digest
            self.shield.lower()

    def choose(self) -> Callable[[], None] | None:
        """Return the next step, if one is left. A polish that was begun is always finished."""
        search = self._search
        if self._run.npoints >= self._run.terms.maxfev:
            return None  # a stored polish stays whole, for a call with a larger budget
        stop, polishes = None, self._ledger.polishing and search.polish is not None
        if search.reason is not None:
            stop, polishes = search.stop, polishes or search.stage is self._polish
        if self._stream and (polishes or stop is not None):
            return self._stream.abandon if stop in _NO_WAITING else self._collect
        if polishes:
            return self._run_polish
        if stop is not None:
            return None
        # A batch that an earlier call began is finished as one, since its results are on record.
        in_step = self._stream is None or self._evaluator.journal.count_results()
        in_step = in_step or self._checks_jac()
        return self._evolve if in_step else self._feed_workers

    def under_way(self) -> tuple[Population, int]:
        """Return the best points that the current step has found so far, and its count of all."""
        tally = self._polishing
        if (unfinished := self._evaluator.unfinished()) is None:
            return tally.best, tally.npoints
        evaluated = unfinished[0].evaluated
        return tally.best.join(evaluated), tally.npoints + len(evaluated)

    def break_off(self) -> int:
        """Count what an unfinished step has found, and return how many points it gives up.

        The search cannot go on from that state, so save it first.
        """
        tally, unfinished = self._polishing, self._evaluator.unfinished()
        self._polishing, self._ledger.polishing = self._begin_polishing(0), False
        given_up = len(self._stream or ())
        if self._stream:
            self._stream.abandon()
        if unfinished is not None:
            self._evaluator.calls += unfinished[1]
            self._uncounted.append(self._evaluator.note(unfinished[0]))
        self._end_step()
        self._count_remaining()
        self._search.credit(tally.best, tally.npoints, tally.nfailed)
        return given_up

    def assess_first_point(self) -> None:
        """Give a run that was broken off before its first value a point to return."""
        evaluator, points, components = self._evaluator, self._search.ask(1).points, None
        if self._repair.is_needed and not self._constraints.functions:  # which may be slow
            points, components = evaluator.follow(self._repair.apply(points, False))
        self._uncounted.append(evaluator.evaluate(points, False, components))
        self._end_step()
        self._count_remaining()

    def _checks_jac(self) -> bool:
        """The first value comes with a gradient, so that a fault in its form shows at once."""
        run, ledger = self._run, self._ledger
        early = ledger.nfev < _FIRST_CALLS and run.npoints < run.size
        return run.selection.has_jac and early and not ledger.njev

    def _evolve(self) -> None:
        search, evaluator = self._search, self._evaluator
        self.shield.up = True
        request = search.ask(
            1 if self._checks_jac() else max(self._clock.ration, 1), evaluator.serial
        )
        if self._checks_jac():
            request = request._replace(gradient=True)
        self.shield.lower()
        if not len(request.tickets):
            return
        if self._repair.is_needed:
            self._evolve_with_repair(request)
        else:
            cut_short = request.sequential and evaluator.serial
            stop_below = float(self._run.best.scores[0].imag) if cut_short else -math.inf
            evaluation = evaluator.evaluate(
                request.points, request.probe, None, stop_below, request.gradient
            )
            self._tell(request.tickets[: len(evaluation.evaluated.scores)], evaluation)
        self.shield.lower()

    def _evolve_with_repair(self, request: Request) -> None:
        evaluator, tickets = self._evaluator, np.array(request.tickets)
        points, components = evaluator.follow(self._repair.apply(request.points, request.probe))
        known = known_rows(self._run, request.points, points)
        if not known.all():
            probe = np.broadcast_to(request.probe, len(known))[~known]
            evaluation = evaluator.evaluate(
                points[~known], probe, components[~known], gradient=request.gradient
            )
            self._tell(tickets[~known].tolist(), evaluation)
        if known.any():
            self._tell_known(tickets[known].tolist(), request.points[known], points[known])

    def _feed_workers(self) -> None:
        """Give each free worker a point, and take in the results that have come."""
        search, stream, out = self._search, self._stream, self._run.tickets.out
        assert stream is not None
        if (count := int(min(stream.free_slots(), self._clock.ration))) > 0:
            self.shield.up = True
            # Points that are out but not in the stream were lost with an earlier call.
            request = search.ask() if out and not stream else search.ask_more(count)
            self.shield.lower()
            stream.submit(request)
        if stream:
            self._collect()

    def _collect(self) -> None:
        assert self._stream is not None
        before = self._run.npoints
        for pending in self._stream.collect():
            if pending.evaluation is None:
                self._tell_known([pending.ticket], pending.asked, pending.points)
            else:
                self._tell([pending.ticket], self._evaluator.note(pending.evaluation))
            self.shield.lower()
        if self._evaluator.tick is not None and self._run.npoints > before:
            self._evaluator.tick(False)

    def _begin_polishing(self, budget: float) -> Polishing:
        return Polishing(self._run, self._evaluator, self._repair, budget)

    def _run_polish(self) -> None:
        run, ledger, polish = self._run, self._ledger, self._polish
        if not ledger.polishing:
            polish.announce(run, self._disp)
        ledger.polishing = True
        self._polishing = tally = self._begin_polishing(self._search.end_of(polish) - run.npoints)
        tally.run(polish.method)
        self._commit()
        self._polishing, ledger.polishing = self._begin_polishing(0), False
        self._search.credit(tally.best, tally.npoints, tally.nfailed, extra=True)
        ledger.polished_at, ledger.polished = run.npoints, run.best.points.copy()
        ledger.jac = tally.jac
        self._search.distrust_gradients(tally.wrong_slope)
        self.shield.lower()

    def _tell(self, tickets: Sequence[int], evaluation: Evaluation) -> None:
        """End the step with these results, unless they show an outage. The shield stays up."""
        streaks, controls = None, 0
        if self._evaluator.task.first_error is not None:
            streaks = Streaks(self._ledger.streaks).extended(evaluation)
            if evaluation.failed and streaks.is_suspect(self._run, evaluation):
                self._rule_out_outage(evaluation)
                streaks, controls = None, 1
        self._commit()
        run, ledger = self._run, self._ledger
        ledger.streaks = None if streaks is None else streaks.counts
        polished = run.tickets.repeating and ledger.has_polished(run.best.points)
        self._search.tell(tickets, *evaluation, cost=len(tickets) + controls)
        if polished:  # a later stage may move the point, but must not start the polish again
            ledger.polished = run.best.points.copy()

    def _tell_known(self, tickets: list[int], asked: Floats, points: Floats) -> None:
        """As `_tell`, from the archive. Not all are free, or a budget might never run out."""
        run, ledger = self._run, self._ledger
        assert run.archive is not None
        self._commit()
        free = min(len(tickets), _FREE_PER_POINT * run.npoints - ledger.free_points)
        ledger.free_points += free
        # The points that were asked for are infeasible. Knowing that lets a small space run out.
        run.archive.add(Population.unevaluated(asked[run.archive.new_rows(asked)]))
        self._search.tell(tickets, run.archive.lookup(points), cost=len(tickets) - free)

    def _rule_out_outage(self, latest: Evaluation) -> None:
        """Evaluate the best point again. If that fails too, the failures are not of the points."""
        run, known = self._run, self._run.best.join(latest.evaluated)
        best, self._uncounted = known[known.best_row()], [latest]
        if best.values[0] == math.inf or run.npoints + run.tickets.out >= run.terms.maxfev:
            raise Outage
        self._uncounted.append(self._evaluator.evaluate(best.points))
        if self._uncounted[-1].failed:
            raise Outage
        self._uncounted = []

    def _count_remaining(self) -> None:
        while self._uncounted:
            evaluated, failed = self._uncounted.pop(0)
            self._search.credit(evaluated, len(evaluated), failed)

    def _commit(self) -> None:
        """Close the step's evaluations. Ctrl-C then waits until the shield is lowered."""
        self.shield.up = True
        self._end_step()

    def _end_step(self) -> None:
        self._ledger.njev += self._evaluator.gradients
        self._ledger.nfev += self._evaluator.end_step()
        self._ledger.first_error = self._evaluator.task.first_error
        if self._repair.is_needed:
            self._ledger.repair = copy.copy(self._repair.newton.memory)
        self._share_limits()

    def _share_limits(self) -> None:
        """The first results show how many constraints there are, which the search must know."""
        outputs = self._evaluator.outputs
        self._ledger.function_sizes = self._constraints.function_sizes
        self._ledger.returned_sizes = outputs.sizes
        if (limits := outputs.limits) is not None:
            self._search.constrain(limits)

"""The loop of one run: its steps, the reports and saves between them, and the ways it can end."""

from __future__ import annotations

import math
import time
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from skde.engine._checks import warn
from skde.engine._result import make_result
from skde.engine._search import Search
from skde.engine._stage import Stage
from skde.engine.stopping import Stop
from skde.parallel._dispatch import Dispatcher
from skde.persistence._files import prepare_to_write
from skde.strategies.baselines._classic import Classic, Custom

from ._clock import Clock
from ._ledger import Ledger
from ._steps import RunOptions, Steps
from ._watching import IdleWatch, Progress
from .checkpoint._checkpoint import Checkpoint
from .evaluation._evaluator import Evaluator
from .evaluation._outage import Outage


class _OutOfTime(BaseException):
    """Breaks off a step when its time is up."""


class Driver:
    """Runs a search to its end."""

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        options: RunOptions,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._search, self._run, self._evaluator = search, search.run, evaluator
        self._options, self._checkpoint = options, checkpoint
        self._resumable = checkpoint is not None
        self._clock = Clock(search, evaluator.workers, options.max_time)
        if isinstance(search.strategy, Classic | Custom):
            search.keep_to_maxiter()
        self._ledger = checkpoint.resume(search, evaluator) if checkpoint else Ledger()
        self._steps = Steps(search, evaluator, self._ledger, options, self._clock)
        self._progress: Progress | None = None
        self._halted: Stop | None = None
        self._stage: Stage | None = None  # the one that the step under way belongs to, if timed
        self._warned_of_failures = self._warned_of_jac = False
        if checkpoint is not None or options.max_time < math.inf or options.progress:
            evaluator.tick = self._tick

    def solve(self) -> OptimizeResult:
        search, checkpoint, steps = self._search, self._checkpoint, self._steps
        if checkpoint is not None and checkpoint.in_outage:
            return self._give_up()
        done = steps.is_prepared(self._options.earlier) and steps.choose() is None
        if done and self._ledger.reported >= self._run.nit:
            return self._result(search.stop)  # finished earlier: the file need not be writable
        if checkpoint is not None:
            prepare_to_write(checkpoint.path)
        if self._options.progress:
            self._progress = Progress(search, self._options.max_time, self._standing)
        finished = False
        with nullcontext() if checkpoint is None else self._steps.shield.installed():
            try:
                self._take_steps()
                finished = True
            except Outage:
                return self._give_up()
            except BaseException as error:
                self._end_by(error)
                raise
            finally:
                if self._progress is not None:
                    self._progress.close(finished and self._halted is None)
        return self._result(search.reason)

    def _take_steps(self) -> None:
        in_step = self._options.streamed is None and self._run.terms.batch_size is None
        workers, first = self._evaluator.workers, True
        idleness = IdleWatch(workers) if in_step and isinstance(workers, Dispatcher) else None
        while True:
            try:
                if not self._take_step(first):
                    break
            except _OutOfTime:
                self._pause(Stop.MAX_TIME, self._stage)
                if time.monotonic() >= self._clock.deadline:
                    return
            first = False
            self._warn_of_faults()
            if idleness is not None:
                idleness.look()
        self._save(last=True)

    def _take_step(self, first: bool) -> bool:
        """Return whether a step was left. The first is begun however short the time limit."""
        if first:
            self._steps.prepare(self._options.earlier)
        if self._run.nit > self._ledger.reported:
            self._report()
        if (step := self._steps.choose()) is None:
            return False
        if self._options.max_time < math.inf:
            self._share_time()
        if self._evaluator.tick is not None and not first:
            self._tick(True, idle=True)
        step()
        return True

    def _report(self) -> None:
        ledger, options, search = self._ledger, self._options, self._search
        while ledger.reported < self._run.nit and self._halted is None:
            ledger.reported += 1
            if options.disp:
                best = search.schedule.latest()[2]
                print(f"differential_evolution step {ledger.reported}: f(x)= {best}")
            if options.callback is None:
                continue
            result = self._result(None, table=False)  # the table would make long runs quadratic
            result.nit = ledger.reported
            if options.callback.wants_stop(result, search):
                self._pause(Stop.CALLBACK, None, ledger.reported)

    def _share_time(self) -> None:
        """End the next step early enough to leave the later stages the time for their reserves."""
        search = self._search
        self._stage = search.polish if self._ledger.polishing else search.stage
        later = search.stages_after(self._stage)
        if self._resumable:  # the next call will go on, and would not keep a polish
            later = [stage for stage in later if stage is not search.polish]
        self._clock.plan(later)

    def _pause(self, reason: Stop, stage: Stage | None, nit: int | None = None) -> None:
        """End the search, or a `stage`, in a way that a later call can undo.

        The stages that follow stay out of the checkpoint, so that call goes on exactly.
        """
        search = self._search
        self._save(last=True)
        self._checkpoint, self._halted = None, reason
        given_up = self._steps.break_off()
        if not len(self._run.best):
            self._evaluator.tick = None
            self._steps.assess_first_point()
        search.halt(reason, stage, nit)
        if search.stop is None:  # what follows must keep within maxfev
            search.credit(self._run.best[:0], given_up, 0)

    def _warn_of_faults(self) -> None:
        run, error = self._run, self._ledger.first_error
        if error and run.nfailed == run.npoints >= run.size and not self._warned_of_failures:
            self._warned_of_failures = True
            warn(f"all {run.npoints} points so far have failed; the first error was {error}")
        if not self._warned_of_jac and (fault := self._fault_of_jac()):
            self._warned_of_jac = True
            warn(fault)

    def _fault_of_jac(self) -> str | None:
        run = self._run
        if run.selection.wrong_slope is None or not run.selection.has_jac:
            return None
        name = run.box.labels[run.selection.wrong_slope]
        return f"jac disagrees with func in {name}, so finite differences have taken its place"

    def _tick(self, within_batch: bool, idle: bool = False) -> None:
        if self._checkpoint is not None and self._checkpoint.is_due(within_batch):
            self._save(last=False)
        if self._progress is not None:
            self._progress.update()
        # Workers that are given up may have to start again, so a stage would rather wait for them.
        idle = idle or not within_batch or self._evaluator.workers is None
        clock = self._clock
        deadline = clock.step_deadline if idle and not self._steps.streaming else clock.deadline
        if time.monotonic() >= deadline and self._can_stop():
            raise _OutOfTime

    def _can_stop(self) -> bool:
        """Tell whether there is a point to return, or a quicker way to one than this batch."""
        evaluator = self._evaluator
        return bool(len(self._run.best) or evaluator.constraints or evaluator.unfinished())

    def _standing(self) -> tuple[int, float]:
        found, count = self._steps.under_way()
        known = self._run.best.join(found)
        best = known.values[known.violations == 0].min(initial=math.inf)
        return self._run.npoints + count, float(best)

    def _save(self, last: bool) -> None:
        if self._checkpoint is not None and not self._steps.shield.up:
            self._checkpoint.save(self._search, self._ledger, self._evaluator.journal, last)

    def _give_up(self) -> OptimizeResult:
        self._evaluator.journal.forget_failures()
        self._save(last=True)
        self._steps.break_off()
        result = self._result(None)
        result.message = (
            "The run gave up, since every point now fails. The first error was "
            f"{self._ledger.first_error}"
        )
        return result

    def _end_by(self, error: BaseException) -> None:
        with suppress(Warning):  # raised only under an "error" filter; it must not mask `error`
            self._save(last=True)
        self._steps.break_off()
        result = self._result(None) if len(self._run.best) else None
        saved = self._checkpoint is not None and self._checkpoint.path.exists()
        _attach_result(error, result, self._checkpoint.path if self._checkpoint and saved else None)

    def _result(self, stop: Stop | None, table: bool = True) -> OptimizeResult:
        """Return the engine's result with the solver's fields; `stop` is None during the run."""
        run, ledger = self._run, self._ledger
        result = make_result(self._search, stop, table)
        result.nfev = ledger.nfev
        if run.selection.has_jac:
            result.njev = ledger.njev
        if stop is not None and (fault := self._fault_of_jac()):
            result.message = f"{result.message.rstrip('.')}. {fault}."
        if ledger.jac is not None and ledger.has_polished(run.best.points):
            result.jac = ledger.jac
        limits, known = run.limits, run.best.outputs.get("constraints")
        if limits is not None and known is not None:
            excess = limits.excess(known[0])
            result.constr = np.split(excess, np.cumsum(limits.sizes)[:-1])
            result.constr_violation = result.maxcv = float(excess.max(initial=0.0))
            if stop is not None and result.maxcv > 0:
                result.message = (
                    f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
                )
                if stop is Stop.MAX_TIME:
                    result.message += f". {stop.value}"
        if stop is not None and ledger.first_error is not None and run.best.values[0] == np.inf:
            result.message = (
                f"{result.message.rstrip('.')}. The first error was {ledger.first_error}"
            )
        return result


def _attach_result(
    error: BaseException, result: OptimizeResult | None, checkpoint: Path | None
) -> None:
    """Give an exception the best result so far, and a note that says how to reach it."""
    with suppress(AttributeError, TypeError):  # a frozen exception takes neither
        error.skde_result = result  # type: ignore[attr-defined]
        if result is None:
            return
        result.message = f"The run was interrupted by {type(error).__name__}."
        if np.ndim(result.fun):
            found = f"the {result.npoints} points so far give a front of {len(result.fun)}"
        else:
            found = f"the best of {result.npoints} points so far has fun={result.fun:.6g}"
        note = (
            f"skde: {found}. It is this exception's .skde_result; at a prompt, read "
            "sys.last_value.skde_result."
        )
        if checkpoint is not None:
            note += f" The same call resumes from {checkpoint}."
        error.add_note(note)

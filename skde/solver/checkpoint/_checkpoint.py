"""The solver's own state beside the engine's, and the file that saves and resumes both."""

from __future__ import annotations

import copy
import dataclasses
import time
from contextlib import suppress
from typing import Any

import numpy as np

from skde.engine import Population, Run
from skde.engine._checks import warn
from skde.engine._plain import revive
from skde.engine._population import USABLE, are_failures
from skde.engine._search import Search
from skde.numerics import Floats
from skde.persistence._files import read_path, reporting_damage
from skde.persistence._format import Content, read_state, write_state
from skde.persistence._identity import refuse_if_different
from skde.persistence._snapshot import (
    export_search,
    export_table,
    read_table,
    restore_search,
    warn_of_core_only,
)
from skde.persistence.migrations._checkpoints import facts_as_now_meant
from skde.solver._ledger import Ledger
from skde.solver.evaluation._evaluator import Evaluator

from ._identity import Identity
from ._journal import Journal
from ._witnesses import Recheck, front_ends

_KIND = "run"
_WORK_PER_SAVE = 10  # within a batch, saving takes at most about a tenth of the time
# The fields of the ledger that every later release must read. The others are private.
_CORE = (
    *("nfev", "reported", "offered", "first_error", "polished_at", "polished", "jac"),
    *("function_sizes", "returned_sizes", "eq_tol", "free_points", "streaks"),
)
_PRIVATE = [field.name for field in dataclasses.fields(Ledger) if field.name not in _CORE]
_FOREIGN_ROUNDING = 1e-3  # of the largest witness: how far a result from ``evaluated`` may be off
_NEAR_ZERO = 1e-13
_DRAW_IN_ERRORS = 20  # the deviation of one draw is at most so many standard errors of the estimate


class Checkpoint:
    """One file for one problem, saved `every` so many seconds."""

    _evaluator: Evaluator

    def __init__(self, path: Any, every: float, identity: Identity) -> None:
        self.path = read_path("checkpoint", path)
        self._every, self._identity = every, identity
        self._saved_at, self._duration = time.monotonic(), 0.0
        self._saved_before = self._failing = False
        self._saved_results = (0, 0)

    def is_due(self, within_batch: bool) -> bool:
        wait = max(self._every, _WORK_PER_SAVE * self._duration * within_batch)
        return time.monotonic() - self._saved_at >= wait

    def resume(self, search: Search, evaluator: Evaluator) -> Ledger:
        """Load the file, if there is one, into a new search and the evaluator's journal."""
        self._evaluator = evaluator
        if not self.path.exists():
            return Ledger()
        content = read_state(self.path, _KIND)
        with reporting_damage(self.path):
            facts = facts_as_now_meant(content, self._identity.facts)
        self._identity.check(self.path, facts)
        with reporting_damage(self.path):
            solver, core = content["solver"], content["search"]["core"]
            ledger, best = _read_ledger(solver), core["best"]["scores"]
            if len(best) and are_failures(best).all() and not solver["witnesses"]["ordinary"]:
                return Ledger()  # every point failed, and the cause may be mended by now
            whole = restore_search(search, content["search"])
            # The journal's checksums keep it from serving other points, whatever was restored.
            evaluator.journal.restore(*solver["journal"])
            witnesses = evaluator.journal.witnesses
            for name, table in solver["witnesses"].items():
                setattr(witnesses, name, table and read_table(table))
        witnesses.count = search.run.npoints
        self.check_stored(search.run, ledger, core["findings"])
        if not whole and search.stop is None:
            warn_of_core_only(self.path)
        return ledger

    def check_stored(self, run: Run, ledger: Ledger, findings: Content) -> None:
        """Raise unless the stored results are those of today's functions."""
        evaluator = self._evaluator
        if ledger.function_sizes is not None:
            evaluator.constraints.learn_sizes(ledger.function_sizes)
        if ledger.eq_tol is not None:
            evaluator.constraints.learn_tolerances(ledger.eq_tol)
        if ledger.returned_sizes is not None:
            evaluator.outputs.learn_sizes(*ledger.returned_sizes)
        if not len(witnesses := self._witnesses(run, findings)):
            if evaluator.constraints.functions or evaluator.journal.count_results():
                warn(f"{self.path} has too few results to check that they are this function's")
            return
        check = Recheck(evaluator, witnesses)
        slack = _slack(run, findings, check.numbers(witnesses), evaluator)
        if found := check.difference(slack=slack, noisy=findings["noisy"] or run.selection.noisy):
            refuse_if_different(self.path, [found])
        if len(run.best) and not (run.selection.several or run.selection.noisy):
            _refresh(run.best, check.evaluations[0].evaluated[0])

    def _witnesses(self, run: Run, findings: Content) -> Population:
        """Return each stored result that could be returned, and an ordinary one."""
        noted = self._evaluator.journal.witnesses
        known = run.best.join(run.population, *(o.so_far() for o in run.tickets.batches))
        if not len(run.best) and noted.leading is None:
            known = known.join(self._first_batch(run))
        known = known[
            (known.values < np.inf) | (known.violations < np.inf) & (known.violations > 0)
        ]
        parts = [run.best or noted.leading or known[known.order()[:1]]]
        if noted.leading is not None and (noted.leading.scores < parts[0].scores).all():
            parts.append(noted.leading)
        usable = known[known.scores < USABLE]
        parts.append(noted.ordinary or usable[usable.order()[-1:]])
        if findings["front"]:
            front = Population.join(*map(read_table, findings["front"]))
            parts.append(front[front_ends(front)])
        joined = Population.join(*parts)
        return joined[np.sort(np.unique(joined.points, axis=0, return_index=True)[1])]

    def _first_batch(self, run: Run) -> Population:
        """Return the journal's results for the first batch, if it has them under these points."""
        evaluator, out = self._evaluator, run.out
        if not len(out) and run.tickets.batches:
            opened = run.tickets.batches[0]
            out = opened.request((), np.flatnonzero(~opened.told)).points
        entry = evaluator.journal.find(evaluator.task.method(False), out)
        rows = [] if entry is None else sorted({*range(len(out))} - {*entry.missing()})
        if entry is None or not rows:
            return run.best[:0]
        return evaluator.outputs.score(out[rows], [entry.results[row] for row in rows]).evaluated

    def save(self, search: Search, ledger: Ledger, journal: Journal, last: bool) -> None:
        """Write the file. A failure must not end the run, so it only warns."""
        results = search.run.npoints, journal.count_results()
        if not any(results):
            return  # such a file would only stand in the way of a corrected call
        if results == self._saved_results and not last:
            return
        start = time.monotonic()
        try:
            if last or not self._saved_before:
                self._identity.forget_scratch_data()
            self._write(search, ledger, journal)
        except Exception as error:
            repeated, self._failing = self._failing, True
            if last or not repeated:
                warn(f"could not save the checkpoint {self.path}, which stays as it was: {error}")
        else:
            self._saved_before, self._failing, self._saved_results = True, False, results
        self._saved_at = time.monotonic()
        self._duration = self._saved_at - start

    def _write(self, search: Search, ledger: Ledger, journal: Journal) -> None:
        witnesses = copy.copy(journal.witnesses)
        if (unfinished := self._evaluator.unfinished()) is not None:
            witnesses.note(unfinished[0].evaluated)
        if witnesses.leading is None and not len(search.run.best):
            witnesses.leading = self._first_constraints(journal)
        solver = {
            "core": {name: getattr(ledger, name) for name in _CORE},
            "private": {name: getattr(ledger, name) for name in _PRIVATE},
            "journal": journal.export(),
            "witnesses": {
                "ordinary": export_table(witnesses.ordinary),
                "leading": export_table(witnesses.leading),
            },
        }
        content = {"facts": self._identity.facts, "search": export_search(search), "solver": solver}
        write_state(self.path, _KIND, content)

    def _first_constraints(self, journal: Journal) -> Population | None:
        """Return a witness for a run that has so far evaluated only its constraints."""
        if journal.opening is None:
            return None
        points, entry = journal.opening
        rows = [row for row, result in enumerate(entry.results) if result is not None][-1:]
        witness, evaluator = Population.unevaluated(points[rows]), self._evaluator
        witness.outputs["constraints"] = evaluator.constraints.assemble(
            evaluator.box.decode(witness.points), [entry.results[row] for row in rows]
        )
        return witness or None


def _read_ledger(solver: Content) -> Ledger:
    ledger = Ledger(**{name: solver["core"][name] for name in _CORE if name in solver["core"]})
    for name in solver["private"].keys() & _PRIVATE:
        with suppress(KeyError, TypeError):  # a stored class or one of its fields has gone
            setattr(ledger, name, revive(solver["private"][name]))
    return ledger


def _slack(run: Run, findings: Content, stored: Floats, evaluator: Evaluator) -> Floats:
    """Return how far each column of the witnesses' numbers may be off, beside its last digits."""
    limits, ordinary = evaluator.outputs.limits, evaluator.journal.witnesses.ordinary
    slack = np.zeros(stored.shape[1])
    slack[0] = _DRAW_IN_ERRORS * np.nan_to_num(findings["standard_error"] or 0.0)
    if findings["foreign"] and (run.selection.several or ordinary is None):
        slack += _FOREIGN_ROUNDING * np.nan_to_num(np.abs(stored), posinf=0.0).max(axis=0)
    if ordinary is None:  # the witnesses may all be at 0, and show nothing of the function's size
        slack += _NEAR_ZERO
    if limits is not None and len(limits.lower) < len(slack):
        slack[-len(limits.lower) :] += limits.equality * limits.eq_tol
    return slack


def _refresh(best: Population, fresh: Population) -> None:
    """Give the best point today's last digits, and its constraint values if it has none."""
    if fresh.values[0] < np.inf:
        best.scores.imag = fresh.values
    if "constraints" in fresh.outputs:
        best.outputs.setdefault("constraints", fresh.outputs["constraints"])

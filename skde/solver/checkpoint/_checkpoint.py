"""The solver's own state beside the engine's, and the file that saves and resumes both."""

from __future__ import annotations

import dataclasses
import time
from contextlib import suppress
from typing import Any

from skde.engine._checks import warn
from skde.engine._plain import revive
from skde.engine._population import are_failures
from skde.engine._search import Search
from skde.persistence._files import read_path, reporting_damage
from skde.persistence._format import Content, read_state, write_state
from skde.persistence._snapshot import (
    export_search,
    read_table,
    restore_search,
    warn_of_core_only,
)
from skde.persistence.migrations._checkpoints import facts_as_now_meant
from skde.solver._ledger import Ledger
from skde.solver.evaluation._evaluator import Evaluator

from ._identity import Identity
from ._journal import Journal
from ._witnesses import check_stored, check_stored_failure, export_witnesses

_KIND = "run"
_WORK_PER_SAVE = 10  # within a batch, saving takes at most about a tenth of the time
# The fields of the ledger that every later release must read. The others are private.
_CORE = (
    *("nfev", "reported", "offered", "first_error", "polished_at", "polished", "jac"),
    *("function_sizes", "returned_sizes", "eq_tol", "free_points", "streaks"),
)
_PRIVATE = [field.name for field in dataclasses.fields(Ledger) if field.name not in _CORE]


class Checkpoint:
    """One file for one problem, saved `every` so many seconds.

    Attributes
    ----------
    in_outage : bool
        The stored results could not be checked, since every call fails. The run must give up.
    """

    _evaluator: Evaluator

    def __init__(self, path: Any, every: float, identity: Identity) -> None:
        self.path = read_path("checkpoint", path)
        self._every, self._identity = every, identity
        self._saved_at, self._duration = time.monotonic(), 0.0
        self._saved_before = self._failing = self.in_outage = False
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
            ledger, best = _read_ledger(solver), read_table(core["best"])
            has_worked = solver["witnesses"]["ordinary"] is not None
            failed = len(best) > 0 and not has_worked and are_failures(best.scores).all()
        if failed and (ledger.first_error or not check_stored_failure(best, evaluator)):
            return Ledger()  # every point failed, and the cause may be mended by now
        with reporting_damage(self.path):
            whole = restore_search(search, content["search"])
            # The journal's checksums keep it from serving other points, whatever was restored.
            evaluator.journal.restore(*solver["journal"])
            witnesses = evaluator.journal.witnesses
            for name, table in solver["witnesses"].items():
                setattr(witnesses, name, table and read_table(table))
        witnesses.count = search.run.npoints
        _learn_shapes(evaluator, ledger)
        if not check_stored(self.path, search.run, evaluator, core["findings"]):
            self.in_outage, ledger.first_error = True, evaluator.task.first_error
        if not whole and search.stop is None:
            warn_of_core_only(self.path)
        return ledger

    def save(self, search: Search, ledger: Ledger, journal: Journal, last: bool) -> None:
        """Write the file. A failure must not end the run, so it only warns."""
        results = search.run.npoints, journal.count_results()
        if self.in_outage:
            return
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
        solver = {
            "core": {name: getattr(ledger, name) for name in _CORE},
            "private": {name: getattr(ledger, name) for name in _PRIVATE},
            "journal": journal.export(),
            "witnesses": export_witnesses(search.run, self._evaluator),
        }
        content = {"facts": self._identity.facts, "search": export_search(search), "solver": solver}
        write_state(self.path, _KIND, content)


def _learn_shapes(evaluator: Evaluator, ledger: Ledger) -> None:
    """Give the evaluator what the first results of the stored run showed."""
    if ledger.function_sizes is not None:
        evaluator.constraints.learn_sizes(ledger.function_sizes)
    if ledger.eq_tol is not None:
        evaluator.constraints.learn_tolerances(ledger.eq_tol)
    if ledger.returned_sizes is not None:
        evaluator.outputs.learn_sizes(*ledger.returned_sizes)


def _read_ledger(solver: Content) -> Ledger:
    ledger = Ledger(**{name: solver["core"][name] for name in _CORE if name in solver["core"]})
    for name in solver["private"].keys() & _PRIVATE:
        with suppress(KeyError, TypeError):  # a stored class or one of its fields has gone
            setattr(ledger, name, revive(solver["private"][name]))
    return ledger

"""The solver's own state beside the engine's, and the file that saves and resumes both."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import numpy as np

from skde.engine._checks import warn
from skde.engine._plain import from_plain, to_plain
from skde.engine._population import are_failures
from skde.engine._search import Search
from skde.persistence._files import read_path, reporting_damage
from skde.persistence._snapshot import (
    export_search,
    read_state,
    restore_search,
    warn_of_core_only,
    write_state,
)
from skde.solver._ledger import Ledger
from skde.solver.constraints._constraints import EQ_TOL
from skde.solver.evaluation._evaluator import Evaluator

from ._identity import Identity
from ._journal import Journal

STEP_VERSION = 1  # raise it when LocalJob or the journal's layout change
_KIND = "run"
_WORK_PER_SAVE = 10  # within a batch, saving takes at most about a tenth of the time
_CORE = tuple(field.name for field in dataclasses.fields(Ledger))


class Checkpoint:
    """One file for one problem, saved `every` so many seconds."""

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
        if not self.path.exists():
            return Ledger()
        header, arrays = read_state(self.path, _KIND)
        with reporting_damage(self.path):
            problem = {part: dict(header["problem"][part]) for part in ("facts", "names")}
        self._identity.check(self.path, problem)
        with reporting_damage(self.path):
            solver = header["solver"]
            # A file that states no eq_tol was written when the default was a constant.
            core = {"eq_tol": EQ_TOL} | from_plain(solver["core"], arrays)
            best = from_plain(header["search"]["core"]["dict"]["best_scores"], arrays)
            if core.get("first_error") and len(best) and are_failures(best).all():
                return Ledger()  # every point failed, and the cause may be mended by now
            ledger = Ledger(**{name: core[name] for name in _CORE if name in core})
            whole = restore_search(search, header["search"], arrays)
            # The journal's checksums keep it from serving other points, whatever was restored.
            if solver["private_version"] == STEP_VERSION:
                _, entries = from_plain(solver["private"], arrays)
                evaluator.journal.restore(*entries)
        if not whole and search.stop is None:
            warn_of_core_only(self.path)
        return ledger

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
        arrays: list[np.ndarray] = []
        header = {
            "problem": self._identity.export(),
            "search": export_search(search, arrays),
            "solver": {
                "core": to_plain({name: getattr(ledger, name) for name in _CORE}, arrays),
                "private_version": STEP_VERSION,
                "private": to_plain([None, journal.export()], arrays),
            },
        }
        write_state(self.path, _KIND, header, arrays)

"""Which of a run's stored results a later call evaluates again, and how closely they must agree."""

from __future__ import annotations

import copy
from pathlib import Path

import numpy as np

from skde.engine import Population, Run
from skde.engine._checks import warn
from skde.engine._population import USABLE
from skde.numerics import Floats
from skde.persistence._format import Content
from skde.persistence._identity import refuse_if_different
from skde.persistence._recheck import LAST_DIGITS
from skde.persistence._snapshot import export_table, read_table
from skde.solver.evaluation._evaluator import Evaluator
from skde.solver.evaluation._recheck import Recheck, front_ends

_FOREIGN_ROUNDING = 1e-3  # of the largest witness: how far a result from ``evaluated`` may be off
_NEAR_ZERO = 1e-13
_DRAW_IN_ERRORS = 20  # the deviation of one draw is at most so many standard errors of the estimate


def export_witnesses(run: Run, evaluator: Evaluator) -> Content:
    """Return the results to check that the search itself does not hold."""
    noted = copy.copy(evaluator.journal.witnesses)
    if (unfinished := evaluator.unfinished()) is not None:
        noted.note(unfinished[0].evaluated)
    if noted.leading is None and not len(run.best):
        noted.leading = _first_constraints(evaluator)
    return {"ordinary": export_table(noted.ordinary), "leading": export_table(noted.leading)}


def _first_constraints(evaluator: Evaluator) -> Population | None:
    """Return a witness for a run that has so far evaluated only its constraints."""
    if evaluator.journal.opening is None:
        return None
    points, entry = evaluator.journal.opening
    rows = entry.finished()[-1:]
    witness, results = Population.unevaluated(points[rows]), [entry.results[row] for row in rows]
    x = evaluator.box.decode(witness.points)
    witness.outputs["constraints"] = evaluator.constraints.assemble(x, results)
    return witness or None


def check_stored(path: Path, run: Run, evaluator: Evaluator, findings: Content) -> bool:
    """Raise unless the results that were restored from `path` are those of today's functions.

    Return False if that cannot be told, since every call now ends in an error that is forgiven.
    """
    witnesses = _choose(run, evaluator, findings)
    if not len(witnesses):
        if evaluator.journal.count_results():
            warn(f"{path} has too few results to check that they are this function's")
        return True
    check, noisy = Recheck(evaluator, witnesses), findings["noisy"] or run.selection.noisy
    slack = _slack(run, findings, check.numbers(witnesses), evaluator)
    if found := check.difference(slack=slack, noisy=noisy):
        if evaluator.task.first_error and check.has_only_failed():
            return False
        refuse_if_different(path, [found])
    agreed_at_once = len(check.evaluations) == 1 and not noisy  # else the difference is noise
    if agreed_at_once and len(run.best) and not run.selection.several:
        _refresh(run.best, check.fresh()[0], evaluator.task.returned)
    return True


def check_stored_failure(failed: Population, evaluator: Evaluator) -> bool:
    """Tell whether a point that gave no value still gives none."""
    check = Recheck(evaluator, failed)
    check.difference()
    return check.has_only_failed()


def _choose(run: Run, evaluator: Evaluator, findings: Content) -> Population:
    """Return the stored results that could be the answer, the best first, and an ordinary one."""
    noted = evaluator.journal.witnesses
    leading, ordinary = noted.leading, noted.ordinary
    others = run.population.join(
        *(opened.results for opened in run.tickets.batches if opened.results)
    )
    if leading is None and not len(run.best):  # an older file, in its first batch
        others = _first_batch(run, evaluator)
        leading = others[others.order()[:1]]
    if ordinary is None:
        usable = others[others.scores < USABLE]
        ordinary = usable[usable.order()[-1:]]
    parts = [run.best, ordinary]
    if leading is not None and (leading.scores < run.best.scores).all():
        parts.insert(1, leading)
    if findings["front"]:
        front = Population.join(*map(read_table, findings["front"]))
        parts.append(front[front_ends(front)])
    joined = Population.join(*parts)
    return joined[np.sort(np.unique(joined.points, axis=0, return_index=True)[1])]


def _first_batch(run: Run, evaluator: Evaluator) -> Population:
    """Return the journal's results for the first batch, if it has them under these points."""
    points = run.out
    if not len(points) and run.tickets.batches:
        opened = run.tickets.batches[0]
        points = opened.request((), np.flatnonzero(~opened.told)).points
    entry = evaluator.journal.find(evaluator.task.method(False), points)
    if entry is None or not (rows := entry.finished()):
        return run.best
    return evaluator.outputs.score(points[rows], [entry.results[row] for row in rows]).evaluated


def _slack(run: Run, findings: Content, stored: Floats, evaluator: Evaluator) -> Floats:
    """Return how far each column of the witnesses' numbers may be off, beside its last digits."""
    limits, ordinary = evaluator.outputs.limits, evaluator.journal.witnesses.ordinary
    slack = np.zeros(stored.shape[1])
    slack[:1] = _DRAW_IN_ERRORS * np.nan_to_num(findings["standard_error"] or 0.0)
    sizes = np.nan_to_num(np.abs(stored), posinf=0.0).max(axis=0)
    if findings["foreign"] and (run.selection.several or ordinary is None):
        slack += _FOREIGN_ROUNDING * sizes
    if ordinary is None:  # the witnesses may all be alike, and show nothing of the function's range
        slack += LAST_DIGITS * sizes + _NEAR_ZERO
    if limits is not None and len(limits.lower) < len(slack):
        slack[-len(limits.lower) :] += limits.equality * limits.eq_tol
    return slack


def _refresh(best: Population, fresh: Population, returned: bool) -> None:
    """Give the best point today's last digits, and its constraint values if it has none."""
    if max(fresh.values[0], best.values[0]) < np.inf:  # a skipped objective stays unknown
        best.scores.imag = fresh.values
    if "constraints" in fresh.outputs and not returned:
        best.outputs.setdefault("constraints", fresh.outputs["constraints"])

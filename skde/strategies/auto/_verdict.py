"""When the search is over: independent attempts must agree, the more once other minima show."""

from skde.engine import Run, Stop

from ._findings import MOST_SURVEYED, SCAN, Findings
from ._logarithms import wide_columns

# While descents hold the record: the local attempts without a better minimum to wait for.
_WAIT, _WAIT_IF_FITTED, _WAIT_IF_PATTERNED = 5, 2, 16
_MANY_FINDERS = 4  # descents, which need no population beside them
_MOST_POPULATIONS, _MORE_IF_WIDE = 4, 2


def verdict(run: Run, findings: Findings) -> Stop | None:
    parts, populations, ending = findings.parts, findings.populations, Stop[findings.ending]
    if not parts.restarts:
        return ending if populations else None
    finders, others = findings.minima.best_finders(run)
    if len(finders) >= 2 and not findings.unsurveyed(run):
        if SCAN in finders or (not others and _are_unanimous(run, findings, finders)):
            return Stop.CONVERGED
        if _have_prevailed(run, findings, finders, others):
            return ending if ending is Stop.PLATEAU else Stop.CONVERGED
    if len(populations) < _MOST_POPULATIONS + _MORE_IF_WIDE * bool(wide_columns(run.box)):
        return None
    return Stop.UNCONFIRMED if len(finders) < 2 and ending is Stop.CONVERGED else ending


def _are_unanimous(run: Run, findings: Findings, finders: set[int]) -> bool:
    """In few variables the survey stands for a third descent."""
    surveyed = run.box.dimension <= MOST_SURVEYED and findings.parts.multistart
    return len(finders) >= max(findings.descents, 3 - surveyed)


def _have_prevailed(run: Run, findings: Findings, finders: set[int], others: int) -> bool:
    """A population is a stronger witness than a descent, and a fit needs none."""
    wait = _WAIT
    if findings.patterned is not None:
        wait = min(_WAIT_IF_FITTED + 2 * others, _WAIT_IF_PATTERNED if findings.patterned else wait)
    if findings.descents_lead and findings.parts.multistart and findings.since_record < wait:
        return False
    if not finders.isdisjoint(findings.populations):
        return True
    return len(finders) >= (3 if findings.populations or run.terms.residuals else _MANY_FINDERS)

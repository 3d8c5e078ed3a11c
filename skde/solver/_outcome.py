"""The solver's result, whether it is returned or carried by an exception."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from skde.engine._result import make_result
from skde.engine._search import Search
from skde.engine._stop import Stop

from .checkpoint._ledger import Ledger


def describe(search: Search, ledger: Ledger, stop: Stop | None, table: bool) -> OptimizeResult:
    """Return the engine's result with the solver's own fields; `stop` is None during the run."""
    result = make_result(search, stop, table)
    result.nfev = ledger.nfev
    if ledger.jac is not None and ledger.has_polished(search.run.best.points):
        result.jac = ledger.jac
    limits, known = search.run.limits, search.run.best.outputs.get("constraints")
    excess = ledger.excess if limits is None or known is None else limits.excess(known[0])
    if limits is not None and excess is not None:
        result.constr = np.split(excess.copy(), np.cumsum(limits.sizes)[:-1])
        result.constr_violation = result.maxcv = float(excess.max(initial=0.0))
        if stop is not None and result.maxcv > 0:
            result.message = (
                f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
            )
            if stop is Stop.MAX_TIME:
                result.message += f". {stop.value}"
    if stop is not None and ledger.first_error is not None and search.run.best.values[0] == np.inf:
        result.message = f"{result.message.rstrip('.')}. The first error was {ledger.first_error}"
    return result


def attach(error: BaseException, result: OptimizeResult | None, checkpoint: Path | None) -> None:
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

"""The argument ``evaluated``: results that the caller has from before."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np

from skde.asktell._results import holds_rows, is_table, read_evaluated, read_values, read_violations
from skde.engine import Box, Population, Run
from skde.engine._checks import warn
from skde.engine._population import total
from skde.numerics import Floats, Indices
from skde.parallel._task import Task
from skde.persistence._digest import digest

from ._evaluator import Evaluator
from ._recheck import Recheck, front_ends

_SHARE_OF_BUDGET, _MOST_POINTS = 0.1, 1000  # for the witnesses; and for all rounds, if they differ
_ROWS_FOR_DIGITS = 200
_SINGLE_DIGITS = 7


class EarlierResults:
    """Checked tables. Their `digest` lets a resumed run tell whether it has had them."""

    def __init__(self, evaluated: Any, box: Box, task: Task) -> None:
        # The constraint values of a record begin with those of the separate constraints.
        self._is_record = is_table(evaluated)
        self._points, values, returned = read_evaluated(box, evaluated)
        if self._is_record and not task.returned:
            returned = None
        count = len(self._points)
        if count and (returned is not None) != task.returned:
            raise ValueError(
                'evaluated must be (X, y, constraint values) with constraints="returned", and '
                "otherwise (X, y): separate constraints are evaluated at X. A table has the "
                "constraint values in the columns 'constraint[0]', 'constraint[1]', ..."
            )
        # A sum of squares is all that is kept of residuals, so it may stand for them.
        sums = task.vector == "residuals" and not holds_rows(values, count)
        self._values = read_values("evaluated[1]", values, count, None if sums else task.vector)
        self._returned = read_violations("evaluated[2]", returned, count)
        self.digest = digest([self._points, self._values, self._returned])

    def __len__(self) -> int:
        return len(self._points)

    def score(self, evaluator: Evaluator) -> Population:
        """Return the points with their scores, for which separate constraints are evaluated."""
        values, vector, outputs = self._values, evaluator.task.vector, evaluator.outputs
        terms = values if vector == "objectives" and values.ndim == 2 else None
        if vector is not None and values.ndim == 2:
            values = total(vector, values)
        components = evaluator.components(self._points) if evaluator.constraints else None
        returned = self._returned
        if self._is_record and returned is not None and components is not None:
            returned = returned[:, components.shape[1] :]
        count = 0 if returned is None else returned.shape[1]
        outputs.learn_sizes(count, None if terms is None else terms.shape[1])
        tables = values, returned, terms, components
        return outputs.score_tables(self._points.copy(), *tables).evaluated

    def check_stored(self, evaluator: Evaluator, run: Run, table: Population) -> Recheck:
        """Raise unless the scored `table` is today's function's, apart from rounding or noise.

        The rows that were evaluated again take their fresh results.
        """
        room = min(run.terms.maxfev, _MOST_POINTS)
        rows = _witness_rows(table)[: max(1, int(_SHARE_OF_BUDGET * room))]
        check, box = Recheck(evaluator, table[rows]), run.box
        if not len(rows):
            return check
        x, rng = box.decode(table.points), np.random.default_rng(0)
        rounding = _rounding(x, rows) * (x != x.round()).any(axis=0)
        rounding[:, np.flatnonzero(box.free)[box.integer]] = 0.0

        def shake() -> Floats:
            """Return points that the table would also have written as these."""
            moved = x[rows] + rounding * rng.uniform(-1, 1, rounding.shape)
            return box.encode(moved) if rounding.any() else table.points[rows]

        slack = _rounding(check.numbers(table), rows)
        rounds, noisy = int(room / 2 // len(rows)), run.selection.noisy
        if found := check.difference(shake, slack=slack, noisy=noisy, most_rounds=rounds):
            verb = "holds" if check.certain else "may hold"
            message = (
                f"evaluated {verb} results of another function: {found}. To start from its points "
                "without their results, pass them as init."
            )
            if check.certain or run.selection.several:  # any row of a front may be returned
                raise ValueError(message)
            warn(message)
        if not noisy:
            _correct(table, rows, check.fresh(), run.selection.several)
        return check


def _witness_rows(table: Population) -> Indices:
    """Return the best row, a middling one, and the ends of a front."""
    order = table.order()
    order = order[table.values[order] < np.inf]
    rows = np.r_[order[:1], order[len(order) // 2 :][:1], front_ends(table)]
    return np.array([*dict.fromkeys(rows)], int)


def _correct(table: Population, rows: Indices, fresh: Population, several: bool) -> None:
    """Put in the fresh results, and rank the other rows behind, so that none can be the answer."""
    worked = fresh.values < np.inf
    worked[0] |= not several
    table[rows[worked]] = fresh[worked]
    if not several and (best := table.scores[rows[worked]].min()).imag < np.inf:
        lower = table.scores <= best
        lower[rows[worked]] = False
        table.scores[lower] = complex(best.real, np.nextafter(best.imag, np.inf))


def _rounding(table: Floats, rows: Indices) -> Floats:
    """Return how far the numbers in `rows` may have been rounded, from the digits of each column.

    A file keeps so many decimals, or so many significant digits, or single precision.
    """
    units = np.zeros_like(table[rows])
    for index, column in enumerate(table.T):
        sample = column[np.isfinite(column)][:_ROWS_FOR_DIGITS]
        written = [Decimal(f"{number:.13g}").normalize().as_tuple() for number in sample]
        last_place = min([0, *(int(each.exponent) for each in written)])
        digits = max([1, *(len(each.digits) for each in written)])
        with np.errstate(all="ignore"):
            single = (sample.astype(np.float32) == sample).all()
            digits = min(digits, _SINGLE_DIGITS) if single else digits
            place = np.floor(np.log10(np.abs(column[rows]))) + 1 - digits
        units[:, index] = 10.0 ** np.fmax(place, last_place)
    return np.nan_to_num(units, posinf=0.0) / 2

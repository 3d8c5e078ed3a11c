"""From the results of a task, and the separate constraints, to scored points."""

from __future__ import annotations

import math
import reprlib
from typing import Any

import numpy as np

from skde.engine._limits import Limits
from skde.engine._population import Evaluation, score_points
from skde.engine.selection._fit import warn_if_summed
from skde.numerics import Floats, Mask
from skde.parallel._task import HEAD, Task
from skde.solver.constraints._constraints import Constraints

_GAPS_SEEN = 50  # after so many points that lack the same residuals, the data must be at fault
_MOST_GAPS = 0.9  # of the residuals. With more it is likelier that the model overflows


class Outputs:
    """Unpacks results, and checks that they keep their shape.

    Attributes
    ----------
    sizes : list
        How many constraint values, and how many residuals or objectives, `func` returns. Each is
        None until that has shown.
    """

    def __init__(self, task: Task, constraints: Constraints) -> None:
        self._task, self._constraints = task, constraints
        self.sizes: list[Any] = [None if task.returned else 0, None]
        self._joined: tuple[Limits, Limits] | None = None
        self._gaps: Mask | None = None  # the residuals that no point has had a number for
        self._same_gaps, self._has_worked = 0, task.vector != "residuals"

    @property
    def limits(self) -> Limits | None:
        """The limits of the separate constraints, and then of the returned ones."""
        separate = self._constraints.limits
        if not self.sizes[0]:
            return separate if self._constraints else None
        if self._joined is None or self._joined[0] is not separate:
            self._joined = separate, separate.extended(self.sizes[0])
        return self._joined[1]

    def allowed(self, components: Floats, probe: bool | Mask) -> Mask:
        """Tell where the objective may be called, given the separate constraints' values."""
        limits = self._constraints.limits
        broken = limits.excess(components) > 0
        return ~(broken & ~(limits.equality & np.reshape(probe, (-1, 1)))).any(axis=1)

    def score(
        self,
        points: Floats,
        results: Any,
        components: Floats | None = None,
        called: Mask | None = None,
    ) -> Evaluation:
        """Score points, given the task's `results` where it was `called` (everywhere, if None)."""
        if self._task.gradients is not None and len(results) and np.ndim(results[0]):
            values = np.array([np.append(result, np.nan)[0] for result in results])
            returned, terms = None, self._gradients(results)
        elif self._task.method(True) == "objective":
            values, returned, terms = np.asarray(results, float), None, None
        else:
            known = self.sizes[1] is not None
            values, returned, terms = self._unpack(results)
            if self._task.vector == "residuals" and not known:
                warn_if_summed(self.sizes[1], points.shape[1])
        return self.score_tables(points, values, returned, terms, components, called)

    @np.errstate(over="ignore")
    def score_tables(
        self,
        points: Floats,
        values: Floats,
        returned: Floats | None,
        terms: Floats | None,
        components: Floats | None,
        called: Mask | None = None,
    ) -> Evaluation:
        violations: Floats = np.zeros(len(values))
        outputs = {}
        if returned is not None:
            violations = np.maximum(returned, 0).sum(axis=1)
        elif self._task.returned:
            violations[np.isnan(values)] = np.inf
        if components is not None and called is not None and not called.all():
            skipped = np.where(np.isnan(components).any(axis=1), np.nan, np.inf)
            values, violations = _spread(values, called, skipped), _spread(violations, called, 0.0)
            terms = None if terms is None else _spread(terms, called, np.nan)
            returned = None if returned is None else _spread(returned, called, np.nan)
        if components is not None:
            violations += self._constraints.limits.excess(components).sum(axis=1)
        # Until `func` has returned once, it is not known how many columns there are.
        if self.limits is not None and self.sizes[0] is not None:
            outputs["constraints"] = np.hstack([t for t in (components, returned) if t is not None])
        if terms is not None:
            # The layout decides how later sums round, and must not follow the way of evaluating.
            outputs[self._task.vector or "gradient"] = np.ascontiguousarray(terms)
        return score_points(points, values, violations, outputs)

    def learn_sizes(self, *sizes: int | None) -> None:
        for index, name in enumerate(("constraint values", self._task.vector)):
            before, now = self.sizes[index], sizes[index]
            if None not in (before, now) and before != now:
                raise RuntimeError(
                    f"func must return the same number of {name} each time, but gave {before} "
                    f"and then {now}"
                )
            self.sizes[index] = now if before is None else before

    def _gradients(self, results: Any) -> Floats:
        """Return the gradients of the value and of all constraints, with NaN for a failure."""
        constraints, size = self._constraints, self._task.gradients.size
        known = np.append(True, constraints.nonlinear)
        table = np.full((len(results), len(known), size), np.nan)
        if not known.all():
            table[:, ~known] = constraints.linear_matrix
        for row, result in enumerate(results):
            if len(result) == 1 + known.sum() * size:
                table[row, known] = result[1:].reshape(-1, size)
        return table.reshape(len(results), -1)

    def _unpack(self, results: Any) -> tuple[Floats, Floats | None, Floats | None]:
        """Return the values, the returned constraints and the terms, with NaN for a failure."""
        if not self._has_worked:
            self._watch_for_gaps(results)
        # A vectorized call gives one table. Its shape is known if nothing is masked, and a point
        # has a value.
        is_table = isinstance(results, np.ndarray)
        if is_table and results[0, 2] >= 0 and (results[:, 0] < np.inf).any():
            self.learn_sizes(int(results[0, 1]), int(results[0, 2]))
            table = results
        else:
            table = self._stack(results)
        count = self.sizes[0] or 0
        returned, terms = table[:, HEAD : HEAD + count], table[:, HEAD + count :]
        return table[:, 0], returned if count else None, terms if terms.shape[1] else None

    def _stack(self, results: Any) -> Floats:
        worked = {row: result for row, result in enumerate(results) if len(result)}
        # A failed point may give NaN in any shape, since there is nothing to fill one with.
        shapes = {(int(r[1]), int(r[2])) for r in worked.values() if not np.isnan(r[0])}
        for count, terms in sorted(shapes, key=lambda shape: -abs(shape[1])):
            # A masked array also masks overflows. A point that loses residuals so has failed.
            if -terms > (self.sizes[1] or math.inf):
                raise RuntimeError(
                    "the mask of the residuals changes with x, so their sums do not compare; "
                    "leave the same ones out each time, as by indexing the data"
                )
            if terms >= 0 or -terms >= (self.sizes[1] or 0):
                self.learn_sizes(count, abs(terms))
        kept = {row: r for row, r in worked.items() if [r[1], abs(r[2])] == self.sizes}
        head = HEAD + (self.sizes[0] or 0)
        if self._task.vector == "residuals":  # those of a failed point came only to be watched
            kept = {row: r if r[0] < np.inf else r[:head] for row, r in kept.items()}
        table = np.full((len(results), max(map(len, kept.values()), default=head)), np.nan)
        for row, result in kept.items():
            table[row, : len(result)] = result
        return table

    def _watch_for_gaps(self, results: Any) -> None:
        """Stop early if no point can have a sum of squares, since the data have holes."""
        for result in filter(len, results):
            if result[0] < np.inf:
                self._has_worked = True
                return
            gaps = ~np.isfinite(result[HEAD + int(result[1]) :])
            if not gaps.size or gaps.mean() > _MOST_GAPS:
                continue
            if self._gaps is None or self._gaps.shape != gaps.shape:
                self._gaps, self._same_gaps = gaps, 0
            elif (self._gaps & ~gaps).any():
                self._gaps, self._same_gaps = self._gaps & gaps, 0
            self._same_gaps += bool(gaps.any() and (gaps == self._gaps).all())
        if self._gaps is not None and self._same_gaps >= _GAPS_SEEN:
            raise ValueError(
                f"the residuals at {reprlib.repr(np.flatnonzero(self._gaps).tolist())} were NaN or "
                "inf at every point so far, as when the data have NaN or a sigma is 0. Leave those "
                "data out, or mask them with numpy.ma.masked_invalid(data)."
            )


def _spread(part: Floats, rows: Mask, elsewhere: Any) -> Floats:
    whole = np.full((len(rows), *part.shape[1:]), elsewhere)
    whole[rows] = part
    return whole

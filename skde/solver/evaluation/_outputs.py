"""From the results of a task, and the separate constraints, to scored points."""

from __future__ import annotations

from typing import Any

import numpy as np

from skde.engine._limits import Limits
from skde.engine._scoring import Evaluation, score_points
from skde.numerics import Floats, Mask
from skde.solver.constraints._constraints import Constraints

from ._task import HEAD, Task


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
        if self._task.method(True) == "objective":
            values, returned, terms = np.asarray(results, float), None, None
        else:
            values, returned, terms = self._unpack(results)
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
        if terms is not None and self._task.vector is not None:
            # The layout decides how later sums round, and must not follow the way of evaluating.
            outputs[self._task.vector] = np.ascontiguousarray(terms)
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

    def _unpack(self, results: Any) -> tuple[Floats, Floats | None, Floats | None]:
        """Return the values, the returned constraints and the terms, with NaN for a failure."""
        if isinstance(results, np.ndarray):
            self.learn_sizes(int(results[0, 1]), int(results[0, 2]))
            table = results
        else:
            table = self._stack(results)
        count = self.sizes[0] or 0
        returned, terms = table[:, HEAD : HEAD + count], table[:, HEAD + count :]
        return table[:, 0], returned if count else None, terms if terms.shape[1] else None

    def _stack(self, results: list[Floats]) -> Floats:
        worked = [row for row, result in enumerate(results) if len(result)]
        # A failed point may give NaN in any shape, since there is nothing to fill one with.
        shaped = [row for row in worked if not np.isnan(results[row][0])]
        for sizes in dict.fromkeys((int(results[row][1]), int(results[row][2])) for row in shaped):
            self.learn_sizes(*sizes)
        kept = [row for row in worked if results[row][1:HEAD].tolist() == self.sizes]
        width = max((len(results[row]) for row in kept), default=0)
        table = np.full((len(results), width or HEAD + (self.sizes[0] or 0)), np.nan)
        for row in kept:
            table[row, : len(results[row])] = results[row]
        return table


def _spread(part: Floats, rows: Mask, elsewhere: Any) -> Floats:
    whole = np.full((len(rows), *part.shape[1:]), elsewhere)
    whole[rows] = part
    return whole

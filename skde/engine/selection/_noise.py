"""Finding out whether results are noisy, by evaluating the best point again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from skde.engine._batch import Batch
from skde.engine._population import Population
from skde.engine._stop import Stop
from skde.numerics import Floats

from ._scalar import Selection

if TYPE_CHECKING:
    from skde.engine import Run

# A repeat that differs by no more than these shares only jitters in its last digits.
_JITTER_OF_VALUE = 1e-6
_JITTER_OF_DECREASE = 1e-11  # of the objective's total decrease since the start
_JITTER_OF_SIZE = 1e-9  # of another output's typical size at the start


@dataclass(eq=False, kw_only=True)
class NoiseCheck(Selection):
    """Repeats the best point once early and once more before a success, and compares all outputs.

    Counts and clipped values may agree by chance. If the first repeat had any, the second comes
    halfway through ``maxfev`` at the latest.

    Attributes
    ----------
    declared : bool or None
        The caller's ``noisy``. Only None asks for repeats.
    found : bool
        Two of the search's own results for one point have differed.
    checked : Population or None
        The point that was last repeated, with its earlier result.
    confirming : bool
        That point differed from a result that may have come from elsewhere, so it is due again.
    inconclusive : bool
        Its result had a round number.
    jitter : float
        How far its value moved.
    sizes : dict of ndarray
        The typical size of each constraint value and objective, at the first repeat.
    """

    declared: bool | None = False
    found: bool = False
    checks: int = 0
    checked: Population | None = None
    confirming: bool = False
    inconclusive: bool = False
    jitter: float = 0.0
    sizes: dict[str, Floats] = field(default_factory=dict)

    def propose(self, run: Run, reason: Stop | None) -> Batch | None:
        if not self._needs_check(run, reason) or (reason is not None and run.tickets.out):
            return None
        if self.checked is None or not self.confirming:
            self.checked = run.best.copy()
        return Batch(self.checked.points.copy(), probe=True)

    def update(self, run: Run, evaluated: Population) -> None:
        assert self.checked is not None
        differs = self._outputs_differ(run, self.checked, evaluated)
        value, again = float(self.checked.values[0]), float(evaluated.values[0])
        jitter = 0.0 if self.several or not math.isfinite(again - value) else abs(again - value)
        self.confirming = self.has_foreign and not self.confirming and bool(differs or jitter)
        if self.confirming:
            self.checked = evaluated.copy()
            return
        self.checks += 1
        self.inconclusive = self._has_round_number(self.checked)
        self.jitter = run.roughness = jitter
        decrease = np.nan_to_num(run.monitor.level - value)
        hidden = min(_JITTER_OF_VALUE * abs(value), 1e-3 * decrease or math.inf)
        self.found = differs or bool(jitter > max(hidden, _JITTER_OF_DECREASE * decrease, 0))
        if self.found:
            run.minima = run.minima[:0]

    def conclude(self, run: Run, reason: Stop) -> Stop | None:
        return None if self._needs_check(run, reason) else reason

    def _needs_check(self, run: Run, reason: Stop | None) -> bool:
        if self.declared is not None or self.found or reason is Stop.UNBOUNDED:
            return False
        usable = len(run.best.scores) and run.best.scores[0] < complex(0, math.inf)
        if not usable or run.npoints + run.tickets.out >= run.terms.maxfev:
            return False
        if self.confirming:
            return True
        if not self.checks or self.checked is None:
            return len(run.population.scores) > 0 and (reason is None or reason.successful)
        if self.jitter:  # it may come to matter as the value falls
            value, before = abs(float(run.best.values[0])), abs(float(self.checked.values[0]))
            if self.jitter > _JITTER_OF_VALUE * value and value < before / 100:
                return True
        halfway = reason is None and self.inconclusive and 2 * run.npoints >= run.terms.maxfev
        return self.checks == 1 and (halfway or reason in (Stop.CONVERGED, Stop.EXHAUSTED))

    @np.errstate(all="ignore")
    def _outputs_differ(self, run: Run, first: Population, again: Population) -> bool:
        """Compare the constraints and objectives. One that failed says nothing of noise."""
        differs = False
        for name in {"constraints", "objectives"} & first.outputs.keys() & again.outputs.keys():
            before, after = first.outputs[name][0], again.outputs[name][0]
            if name not in self.sizes:
                seen = np.abs(first.join(run.population).outputs[name])
                self.sizes[name] = np.median(np.where(seen < np.inf, seen, 0.0), axis=0)
            allowed = np.fmax(_JITTER_OF_VALUE * np.abs(before), _JITTER_OF_SIZE * self.sizes[name])
            change = np.abs(after - before)
            differs |= bool(((change > allowed) & (change < np.inf)).any())
        return differs

    def _has_round_number(self, point: Population) -> bool:
        numbers = point.outputs["objectives"][0] if self.several else point.values
        numbers = np.append(numbers, point.outputs.get("constraints", []))
        return any(float(f"{number:.6g}") == number for number in numbers)

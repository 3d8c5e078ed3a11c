"""From what `Optimizer.tell` is given to scored points."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from skde.engine._checks import float_array, whole_number
from skde.engine._limits import NO_LIMITS
from skde.engine._scoring import Evaluation, score_points, total
from skde.engine._search import Search
from skde.engine.selection._least_squares import warn_if_summed
from skde.numerics import Floats

from ._results import read_values, read_violations


class Reader:
    """Checks results against the earlier ones. It changes nothing if it raises.

    Attributes
    ----------
    widths : dict of int
        The columns of each output, once they are known.
    """

    def __init__(self, search: Search, objectives: int | None) -> None:
        self._search = search
        self._vector = "objectives" if objectives else None
        self._vector = "residuals" if search.run.terms.residuals else self._vector
        self.widths = {"objectives": objectives} if objectives else {}

    def read(
        self, points: Floats, values: Any, violations: Any, single: bool = False
    ) -> Evaluation:
        vector, outputs = self._vector, {}
        values = read_values("values", values, len(points), vector)
        table = read_violations("violations", violations, len(points), single)
        if vector is not None and values.ndim == 2:
            outputs[vector], values = values, total(vector, values)
            wanted, given = self.widths.get(vector), outputs[vector].shape[1]
            if wanted not in (None, given):
                raise ValueError(f"values must have {wanted} {vector} for each point, got {given}")
            if vector == "residuals" and wanted is None:
                warn_if_summed(given, points.shape[1])
        # Violations in another number of columns still rank, but say nothing of the boundary.
        known = self.widths.get("constraints")
        if table is not None and known in (None, table.shape[1]) and not np.isnan(table).all():
            outputs["constraints"] = table
        self.learn({name: output.shape[1] for name, output in outputs.items()})
        with np.errstate(over="ignore"):
            excess = None if table is None else np.maximum(table, 0).sum(axis=1)
        return score_points(points, values, excess, outputs)

    def read_tickets(self, tickets: Any) -> list[int]:
        numbers = [whole_number("a ticket", n) for n in float_array("tickets", tickets).ravel()]
        for ticket in numbers:
            if not self._search.run.tickets.is_out(ticket):
                raise ValueError(f"ticket {ticket} is not out: it was told, or never handed out")
        for ticket, times in Counter(numbers).most_common(1):
            if times > 1:
                raise ValueError(f"ticket {ticket} is given {times} times")
        return numbers

    def learn(self, widths: dict[str, int]) -> None:
        if "constraints" in widths.keys() - self.widths.keys():
            self._search.constrain(NO_LIMITS.extended(widths["constraints"]))
        self.widths |= widths

"""``record=True``: a table of all evaluations, and the way back from such a table to results."""

from __future__ import annotations

from typing import Any

import numpy as np

from skde.numerics import Floats

from ._checks import float_array
from ._population import Population, are_failures
from .space._box import Box
from .space._names import is_result_column


class PointLog:
    """Every point that a search has tried, in the order in which the results came."""

    def __init__(self, box: Box) -> None:
        for name in box.form.names:
            if is_result_column(name):
                raise ValueError(
                    f"the table of record=True has a column {name!r} of its own; give that "
                    "variable another name"
                )
        self._box = box
        self._parts = [Population.unevaluated(np.empty((0, box.dimension)))]

    def add(self, evaluated: Population) -> None:
        outputs = {name: table for name, table in evaluated.outputs.items() if name != "residuals"}
        self._parts.append(Population(evaluated.points, evaluated.scores, outputs).copy())

    def joined(self) -> Population:
        if len(self._parts) > 1:
            self._parts = [Population.join(*self._parts)]
        return self._parts[0]

    def table(self) -> dict[str, np.ndarray]:
        """Return a column for each variable, value and constraint, and two of flags."""
        tried = self.joined()
        columns = self._box.form.columns(self._box.decode(tried.points))
        failed = are_failures(tried.scores)
        if (objectives := tried.outputs.get("objectives")) is None:
            columns["fun"] = np.where(tried.values == np.inf, np.nan, tried.values)
        else:
            columns |= _numbered("fun", objectives)
            failed |= (tried.violations == 0) & ~np.isfinite(objectives).all(axis=1)
        if "constraints" in tried.outputs:
            columns |= _numbered("constraint", tried.outputs["constraints"])
        return columns | {"feasible": tried.violations == 0, "failed": failed}


def read_table(box: Box, table: Any) -> tuple[Floats, Floats, Floats | None]:
    """Return the search coordinates, values and constraint values in a table like `PointLog`'s."""
    points = box.read_evaluated("evaluated", box.form.read_columns("evaluated", table))
    values = _read_numbered("fun", table, len(points))
    if values is None:
        raise ValueError("a table for evaluated needs the column 'fun', or 'fun[0]', 'fun[1]', ...")
    constraints = _read_numbered("constraint", table, len(points))
    known = ~np.isnan(values).all(axis=1)
    # Where a constraint kept `func` from being called, the value is unknown, and has not failed.
    known |= float_array("evaluated['failed']", table["failed"]) != 0 if "failed" in table else True
    return points[known], values[known], None if constraints is None else constraints[known]


def _numbered(name: str, table: Floats) -> dict[str, Floats]:
    return {f"{name}[{index}]": column.copy() for index, column in enumerate(table.T)}


def _read_numbered(name: str, table: Any, count: int) -> Floats | None:
    keys = [name] if name in table else []
    while name not in table and f"{name}[{len(keys)}]" in table:
        keys.append(f"{name}[{len(keys)}]")
    columns = [float_array(f"evaluated[{key!r}]", table[key]) for key in keys]
    for key, column in zip(keys, columns):
        if column.shape != (count,):
            raise ValueError(f"evaluated[{key!r}] must have one value for each of {count} points")
    return np.column_stack(columns) if columns else None

"""Calls to the user's functions. A `Task` is all that a worker needs.

Workers get this module by value, to spare them the import of SciPy. So it imports nothing of skde.
"""

from __future__ import annotations

import math
import reprlib
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from skde.numerics import Floats

_FAILED = np.empty(0)


class Task:
    """The objective and the nonlinear constraints, for one point or for many.

    With `forgiving`, a point whose evaluation raises gets NaN, and `first_error` tells of the first
    such. A malformed return value is a bug, not a failed point, so it always raises.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        functions: Sequence[tuple[Callable[..., Any], tuple[Any, ...]]],
        forgiving: bool,
    ) -> None:
        self.func, self.args, self.functions, self.forgiving = func, args, functions, forgiving
        self.first_error: str | None = None

    def objective(self, x: Floats) -> float:
        try:
            value = self.func(x, *self.args)
        except Exception as error:
            if self._forgives(error):
                return math.nan
            raise
        return value if isinstance(value, float) else scalar(value)

    def objective_rows(self, rows: Floats, values: list[float], stop_below: float) -> None:
        """Append to `values`, up to the first that is below `stop_below`. This loop is hot."""
        func, args = (self.objective, ()) if self.forgiving else (self.func, self.args)
        stops = stop_below > -math.inf
        for x in rows:
            value = func(x, *args) if args else func(x)
            if not isinstance(value, float):
                value = scalar(value)
            values.append(value)
            if stops and value < stop_below:
                break

    def constraints(self, x: Floats) -> Floats:
        """Return the number of values of each function, then all values; nothing on failure."""
        try:
            returned = [function(x.copy(), *args) for function, args in self.functions]
        except Exception as error:
            if self._forgives(error):
                return _FAILED
            raise
        parts = [_constraint_values(values).ravel() for values in returned]
        return np.concatenate([[len(part) for part in parts], *parts])

    def objective_columns(self, rows: Floats) -> tuple[Floats, int]:
        """Call a vectorized objective; return the values and the number of calls."""
        try:
            returned = self.func(rows.copy().T if self.forgiving else rows.T, *self.args)
        except Exception as error:
            if not self._forgives(error):
                raise
            if len(rows) == 1:
                return np.full(1, np.nan), 1
            singles = [self.objective_columns(row[None])[0] for row in rows]
            return np.concatenate(singles), 1 + len(rows)
        values = _real_array(returned)
        if values is None or values.size != len(rows) or values.squeeze().ndim > 1:
            raise RuntimeError(
                f"The vectorized function must return an array of shape ({len(rows)},) for x of "
                f"shape {rows.T.shape}, got {reprlib.repr(returned)}"
            )
        return values.flatten(), 1

    def constraint_columns(self, rows: Floats) -> list[Floats]:
        """Call vectorized constraints; return for each row what `constraints` would."""
        try:
            returned = [function(rows.copy().T, *args) for function, args in self.functions]
        except Exception as error:
            if not self._forgives(error):
                raise
            if len(rows) == 1:
                return [_FAILED]
            return [self.constraint_columns(row[None])[0] for row in rows]
        parts = [_constraint_table(values, len(rows)) for values in returned]
        sizes = np.repeat([[len(part)] for part in parts], len(rows), axis=1)
        return list(np.vstack([sizes, *parts]).T)

    def failure(self, method: str, reason: str) -> Any:
        """Return what `method` gives for a point that failed."""
        self.first_error = self.first_error or reason
        return math.nan if method == "objective" else _FAILED

    def _forgives(self, error: Exception) -> bool:
        if self.forgiving and self.first_error is None:
            place = traceback.extract_tb(error.__traceback__)[-1]
            summary = traceback.format_exception_only(error)[0].strip()
            self.first_error = f"{summary} ({place.filename}, line {place.lineno})"
        return self.forgiving


def _real_array(value: Any) -> Floats | None:
    if type(value) is np.ndarray and value.dtype == float:
        return value
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return np.array([float(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        return None
    return array.astype(float, copy=False) if array.dtype.kind in "biuf" else None


def scalar(value: Any) -> float:
    array = _real_array(value)
    if array is None or array.size != 1:
        raise RuntimeError(f"func(x, *args) must return a scalar value, got {reprlib.repr(value)}")
    return float(array.item())


def _constraint_values(values: Any) -> Floats:
    array = _real_array(values)
    if array is None:
        raise RuntimeError(f"a constraint must return real numbers, got {reprlib.repr(values)}")
    return array


def _constraint_table(values: Any, count: int) -> Floats:
    array = _constraint_values(values)
    if count > 1 and array.shape[-1:] != (count,):
        raise RuntimeError(
            "An array returned from a Constraint has the wrong shape: with vectorized=True it "
            f"must be (M, {count}) for {count} points, got {array.shape}"
        )
    return array.reshape(-1, count)

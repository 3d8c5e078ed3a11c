"""Calls to the user's functions. A `Task` is all that a worker needs.

Workers get this module by value, to spare them the import of SciPy. So it imports nothing of skde.
"""

from __future__ import annotations

import copy
import math
import re
import reprlib
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from skde.numerics import Floats

_FAILED = np.empty(0)
# A packed result begins with the value, and the numbers of constraints and of terms. The last is
# negative if masked terms were left out.
HEAD = 3
_ROUNDING = 1e-8  # an imaginary part below this, relative to the real part or to 1, is dropped
_DOMAIN_ERROR = re.compile(r"math domain error|expected a .*(input|range)")  # as `math` words it
_KINDS = (
    "For residuals pass residuals=True, for a value and its constraints pass "
    'constraints="returned", and for several objectives call skde.pareto_front.'
)


class Task:
    """The objective and the nonlinear constraints, for one point or for many.

    With `forgiving`, a point whose evaluation raises gets NaN, and `first_error` tells of the first
    such. A malformed return value is a bug, not a failed point, so it always raises.

    Attributes
    ----------
    vector : {"residuals", "objectives"} or None
        What `func` returns in place of a number.
    returned : bool
        `func` returns a pair, whose second part is constraint values.
    guess : ndarray or None
        The caller's ``x0`` in the variables that lack a bound, and NaN in the others. The caller
        has not vouched for any other value of those, so arithmetic that fails there is forgiven.
    gradients : Gradients or None
        Reads gradients, if the caller has them. They come from `jac`, or else from `func`.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        functions: Sequence[tuple[Callable[..., Any], tuple[Any, ...]]],
        forgiving: bool,
        vector: str | None = None,
        returned: bool = False,
        guess: Floats | None = None,
        gradients: Any = None,
    ) -> None:
        self.func, self.args, self.functions, self.forgiving = func, args, functions, forgiving
        self.vector, self.returned, self.guess = vector, returned, guess
        self.gradients, self.jac = gradients, None if gradients is None else gradients.jac
        self.first_error: str | None = None

    def adapted(self, adapt: Callable[[Callable[..., Any]], Callable[..., Any]]) -> Task:
        """Return a copy that calls ``adapt(function)`` in place of each of the user's functions."""
        task = copy.copy(self)
        task.func, task.jac = adapt(self.func), None if self.jac is None else adapt(self.jac)
        task.functions = [(adapt(function), args) for function, args in self.functions]
        return task

    def method(self, probe: bool, gradient: bool = False) -> str:
        """Name the method that evaluates `func`. Residuals travel only when a probe needs them."""
        if gradient and self.gradients is not None:
            return "slopes"
        if self.vector == "objectives" or (probe and self.vector):
            return "outputs"
        return "summary" if self.vector or self.returned else "objective"

    def outputs(self, x: Floats, terms: bool = True) -> Floats:
        """Return the `HEAD`, the constraint values and the `terms`; nothing on failure."""
        returned = self._call(x, self.func, x, *self.args)
        return _FAILED if returned is _FAILED else self._pack(returned, None, terms)[0]

    def summary(self, x: Floats) -> Floats:
        return self.outputs(x, terms=False)

    def objective(self, x: Floats) -> float:
        value = self._evaluate(x)[0]
        if value is _FAILED:
            return math.nan
        return value if isinstance(value, float) else scalar(value)

    def objective_rows(self, rows: Floats, values: list[float], stop_below: float) -> None:
        """Append to `values`, up to the first that is below `stop_below`. This loop is hot."""
        direct = not self.forgiving and self.guess is None and self.gradients is None
        func, args = (self.func, self.args) if direct else (self.objective, ())
        stops = stop_below > -math.inf
        for x in rows:
            value = func(x, *args) if args else func(x)
            if not isinstance(value, float):
                value = scalar(value)
            values.append(value)
            if stops and value < stop_below:
                break

    def slopes(self, x: Floats) -> Floats:
        """Return the value, its gradient, and those of the constraint functions; or nothing."""
        return self._slopes(x[None], None)[0]

    def constraints(self, x: Floats) -> Floats:
        """Return the number of values of each function, then all values; nothing on failure."""
        returned = self._call(x, lambda: [f(x.copy(), *args) for f, args in self.functions])
        if returned is _FAILED:
            return _FAILED
        parts = [_constraint_values(values).ravel() for values in returned]
        return np.concatenate([[len(part) for part in parts], *parts])

    def columns(self, method: str, rows: Floats) -> Any:
        """Call vectorized functions, and return what `method` would for each row.

        If they raise and that is forgiven, return None: it is not known which row is to blame.
        """
        if method == "slopes":
            results = self._slopes(rows, len(rows))
            return results if any(map(len, results)) else None
        x = (rows.copy() if self.forgiving or self.guess is not None else rows).T
        if method == "constraints":
            returned = self._call(x, lambda: [f(rows.copy().T, *a) for f, a in self.functions])
        else:
            returned = self._evaluate(x)[0]
        if returned is _FAILED:
            return None
        if method == "objective":
            return _value_columns(returned, len(rows)).flatten()
        if method != "constraints":
            return self._pack(returned, len(rows), method == "outputs")
        parts = [_constraint_table(values, len(rows)) for values in returned]
        sizes = np.repeat([[len(part)] for part in parts], len(rows), axis=1)
        return list(np.vstack([sizes, *parts]).T)

    def failure(self, method: str, reason: str) -> Any:
        """Return what `method` gives for a point that failed."""
        self.first_error = self.first_error or reason
        return math.nan if method == "objective" else _FAILED

    def _pack(self, returned: Any, count: int | None, terms: bool) -> Any:
        """Return a packed result for each of `count` points, or for a single one if it is None."""
        size, sign = count or 1, 1
        if _is_failure(returned):
            return [_FAILED] * size
        limits: Floats = np.empty((0, size))
        table = limits
        if self.returned:
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise RuntimeError(
                    'with constraints="returned", func must return a pair (value, constraint '
                    f"values), got {reprlib.repr(returned)}"
                )
            if _is_failure(returned[0]) and (self.vector or not _has_numbers(returned[1])):
                return [_FAILED] * size
            returned, limits = returned[0], _constraint_table(returned[1], size)
        if self.vector == "residuals":
            sign, returned = -1 if np.ma.is_masked(returned) else 1, _real_residuals(returned, size)
        if self.vector is None:
            values = [scalar(returned)] if count is None else _value_columns(returned, size).ravel()
        else:
            table = _table(self.vector, returned, size)
            rows = np.ascontiguousarray(table.T)  # a sum then rounds alike in any batch
            with np.errstate(all="ignore"):
                squared = self.vector == "residuals"
                values = np.einsum("ij,ij->i", rows, rows) if squared else rows.sum(axis=1)
            terms |= squared and not (values < math.inf).any()  # they may show holes in the data
        sizes = np.repeat([[len(limits)], [sign * len(table)]], size, axis=1)
        return np.concatenate([[values], sizes, limits, table if terms else table[:0]]).T

    def _evaluate(self, x: Floats) -> tuple[Any, Any]:
        """Return what `func` gives, apart from its gradient; and that, if it gives one."""
        returned = self._call(x, self.func, x, *self.args)
        if self.gradients is None or self.jac is not None or returned is _FAILED:
            return returned, None
        if isinstance(returned, tuple | list) and len(returned) == 2:
            return returned[0], returned[1]
        if _is_failure(returned):
            return returned, None
        raise RuntimeError(
            f"with jac=True, func must return (value, gradient), got {reprlib.repr(returned)}"
        )

    def _slopes(self, rows: Floats, count: int | None) -> list[Floats]:
        """Return the result of `slopes` for each of `count` points, or for one if it is None."""
        x = rows[0] if count is None else rows.T
        returned, gradient = self._evaluate(x.copy())
        if returned is _FAILED:
            return [_FAILED] * len(rows)
        values = np.ravel(scalar(returned) if count is None else _value_columns(returned, count))
        if not np.isfinite(values).any():
            return [np.array([value]) for value in values]
        if self.jac is not None:
            gradient = self._call(x, self.jac, x.copy(), *self.args)
        table = rows * math.nan if gradient is _FAILED else self.gradients.read(gradient, count)
        results = [np.append(value, row) for value, row in zip(values, table)]
        for row, point in enumerate(rows if self.functions else ()):
            slopes = self.gradients.of_constraints(point, partial(self._constraint_rows, count))
            results[row] = np.append(results[row], slopes)
        return results

    def _constraint_rows(self, count: int | None, rows: Floats) -> Floats:
        """Return the values of the constraint functions, or no columns if any call failed."""
        found = (
            [*map(self.constraints, rows)] if count is None else self.columns("constraints", rows)
        )
        if found is None or not all(map(len, found)):
            return rows[:, :0]
        return np.array(found)[:, len(self.functions) :]

    def _forgives(self, error: Exception, x: Floats) -> bool:
        if self.forgiving or self.guess is None:
            return self.forgiving
        domain = type(error) is ValueError and _DOMAIN_ERROR.match(str(error))
        arithmetic = domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError)
        return bool(arithmetic and (np.abs(x.T - self.guess) > 0).any())

    def _call(self, x: Floats, function: Callable[..., Any], *args: Any) -> Any:
        """Return the function's result, or `_FAILED` if it raises at `x` and that is forgiven."""
        try:
            return function(*args)
        except Exception as error:
            if not self._forgives(error, x):
                raise
            if self.first_error is None:
                place = traceback.extract_tb(error.__traceback__)[-1]
                summary = traceback.format_exception_only(error)[0].strip()
                self.first_error = f"{summary} ({place.filename}, line {place.lineno})"
            return _FAILED


def _is_failure(returned: Any) -> bool:
    """Tell whether a lone NaN or inf stands in for whatever a point should have given."""
    if isinstance(returned, list | tuple) and len(returned) == 1:
        returned = returned[0]
    elif type(returned) is np.ndarray and returned.size == 1:
        returned = returned.item()
    return isinstance(returned, float | np.floating) and not returned < math.inf


def _has_numbers(values: Any) -> bool:
    array = _real_array(values)
    return array is not None and bool(np.isfinite(array).any())


def _real_residuals(returned: Any, count: int) -> Any:
    """Leave out what is masked for all `count` points, and put imaginary parts after real ones."""
    try:
        array = np.asanyarray(returned)
    except (TypeError, ValueError):
        return returned
    if not array.size or (count > 1 and array.shape[-1:] != (count,)):
        return returned
    array = array.reshape(-1, count)
    if np.ma.is_masked(array) and not (hidden := np.ma.getmaskarray(array).all(axis=1)).all():
        array = array[~hidden]
    join = np.ma.concatenate if np.ma.isMaskedArray(array) else np.concatenate
    return join([array.real, array.imag]) if array.dtype.kind == "c" else array


def _real_array(value: Any) -> Floats | None:
    if type(value) is np.ndarray and value.dtype == float:
        return value
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return np.array([float(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind == "c":
        if (np.abs(array.imag) > _ROUNDING * np.maximum(np.abs(array.real), 1)).any():
            raise RuntimeError(
                f"a function returned the complex value {reprlib.repr(value)}; take its real part "
                "or its magnitude"
            )
        array = array.real
    return array.astype(float, copy=False) if array.dtype.kind in "biuf" else None


def scalar(value: Any) -> float:
    array = _real_array(value)
    if array is None or array.size != 1:
        raise RuntimeError(
            f"func(x, *args) must return a scalar value, got {reprlib.repr(value)}. {_KINDS}"
        )
    return float(array.item())


def _value_columns(returned: Any, count: int) -> Floats:
    values = _real_array(returned)
    if values is None or values.size != count or values.squeeze().ndim > 1:
        raise RuntimeError(
            f"The vectorized function must return an array of shape ({count},) for {count} "
            f"points in columns, got {reprlib.repr(returned)}. {_KINDS}"
        )
    return values


def _table(name: str, returned: Any, count: int) -> Floats:
    array = _real_array(returned)
    if array is None or not array.size or (count > 1 and array.shape[-1:] != (count,)):
        shape = f", with a column for each of {count} points" if count > 1 else ""
        raise RuntimeError(
            f"func must return its {name} as numbers{shape}: {reprlib.repr(returned)}"
        )
    return array.reshape(-1, count)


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

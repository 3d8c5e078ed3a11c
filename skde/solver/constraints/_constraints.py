"""The user's constraints as one vector of components with lower and upper limits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from skde.engine._checks import float_array, one_of, read_args, real_number
from skde.engine._limits import USABLE_BAND, Limits
from skde.numerics import EPS, Floats

EQ_TOL = 1e-8
CALLS_PER_POINT = 10  # of the functions, where points need repair
_NARROW = 1e-3  # relative; trial points seldom land between limits this close


@dataclass(frozen=True)
class Constraint:
    """lower <= matrix @ x <= upper, or lower <= function(x, *args) <= upper."""

    lower: Floats
    upper: Floats
    matrix: Any = None
    function: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()


class Constraints:
    """The constraints apart from `func`. A function's size shows at its first call.

    Attributes
    ----------
    nonlinear, narrow : ndarray of bool
        Which components come from functions, and which are equalities or thin bands.
    needs_tolerances : bool
        The caller gave no `eq_tol`, and the equalities' own are still to be measured.
    """

    def __init__(self, constraints: Any, variables: int, eq_tol: Any) -> None:
        single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
        listed = [] if constraints is None else [constraints] if single else list(constraints)
        self.given = [item for item in listed if not (isinstance(item, str) and item == "returned")]
        self.returned = len(self.given) < len(listed)
        self.items = [_read(item, index, variables) for index, item in enumerate(self.given)]
        nonlinear = [item for item in self.items if item.function is not None]
        self.functions: list[Any] = [(item.function, item.args) for item in nonlinear]
        self.eq_tol = EQ_TOL if eq_tol is None else real_number("eq_tol", eq_tol, 0)
        self.has_equality = any((item.lower == item.upper).any() for item in self.items)
        self.needs_tolerances = self.has_equality and eq_tol is None
        self._tolerances: float | Floats = self.eq_tol
        self.function_sizes: list[int] | None = None
        self.limits = self._limits([item.lower.size for item in nonlinear])

    def __bool__(self) -> bool:
        return bool(self.items)

    def assemble(self, rows: Floats, results: list[Floats]) -> Floats:
        """Return all components at `rows`, given each row's result from `Task.constraints`."""
        count = len(self.functions)
        for result in results if self.function_sizes is None else ():
            if len(result):
                self.learn_sizes(result[:count].astype(int).tolist())
                break
        values = np.full((len(rows), len(self.limits.lower)), np.nan)
        worked = [row for row, result in enumerate(results) if len(result)]
        if worked:
            table = self._stack([results[row] for row in worked])
            values[np.array(worked)[:, None], self.nonlinear] = table
        linear = [_product(item.matrix, rows) for item in self.items if item.function is None]
        if linear and len(rows):
            values[:, ~self.nonlinear] = np.hstack(linear)
        return values

    def repair_tolerance(self, rows: Floats) -> Floats:
        """Return how far each equality may be off at `rows` before repair acts.

        Linear ones cost nothing to hold to rounding. Then the search spends no points on the
        gains that lie within ``eq_tol``.
        """
        tolerance = np.full((len(rows), len(self.nonlinear)), self._tolerances)
        if self.eq_tol < USABLE_BAND and not self.nonlinear.all():
            rounding = 4 * EPS * _product(np.abs(self.linear_matrix), np.abs(rows))
            tolerance[:, ~self.nonlinear] = np.minimum(rounding, tolerance[:, ~self.nonlinear])
        return tolerance

    def learn_tolerances(self, tolerances: float | Floats) -> None:
        if self.needs_tolerances:
            self.needs_tolerances, self._tolerances = False, tolerances
            self.limits = replace(self.limits, eq_tol=tolerances)

    def learn_sizes(self, sizes: list[int]) -> None:
        self.limits = self._limits(sizes)
        self.function_sizes = sizes

    @cached_property
    def linear_matrix(self) -> Floats:
        """The rows of all linear constraints; there must be some."""
        matrices = [item.matrix for item in self.items if item.function is None]
        return np.vstack([m.toarray() if sparse.issparse(m) else m for m in matrices])

    def _stack(self, results: list[Floats]) -> Floats:
        count = len(self.functions)
        if len({len(result) for result in results}) == 1:
            table = np.array(results)
            if (table[:, :count] == self.function_sizes).all():
                return table[:, count:]
        raise RuntimeError("a constraint function must return the same number of values each time")

    def _limits(self, function_sizes: list[int]) -> Limits:
        remaining = iter(function_sizes)
        sizes = [
            next(remaining) if item.matrix is None else item.matrix.shape[0] for item in self.items
        ]
        lower, upper = [np.empty(0)], [np.empty(0)]
        for index, (item, size) in enumerate(zip(self.items, sizes)):
            if item.lower.size not in (1, size):
                raise ValueError(
                    f"constraints[{index}] has {size} values but {item.lower.size} limits"
                )
            lower.append(np.broadcast_to(item.lower, size))
            upper.append(np.broadcast_to(item.upper, size))
        kinds = np.array([item.function is not None for item in self.items], bool)
        self.nonlinear = np.repeat(kinds, np.array(sizes, int))
        low, high = np.concatenate(lower), np.concatenate(upper)
        size = np.maximum(np.minimum(np.abs(low), np.abs(high)), 1.0)
        self.narrow = (high / 2 - low / 2 <= _NARROW * size / 2) & (size < np.inf)
        calls = CALLS_PER_POINT if (self.narrow & self.nonlinear).any() else 1
        return Limits(sizes, low, high, self._tolerances, calls)


@np.errstate(all="ignore")
def _product(matrix: Any, rows: Floats) -> Floats:
    if sparse.issparse(matrix):
        return np.asarray((matrix @ rows.T).T)
    # One product for each point rounds as the user's own A @ x does, whatever the batch.
    return np.asarray(matrix @ rows[:, :, None])[:, :, 0]


def _read(item: Any, index: int, variables: int) -> Constraint:
    name = f"constraints[{index}]"
    if isinstance(item, Mapping):
        kind = one_of(f"{name}['type']", str(item.get("type")).lower(), ("eq", "ineq"))
        limits = _read_limits(name, 0, 0 if kind == "eq" else np.inf)
        function = _read_function(name, item.get("fun"))
        args = read_args(item.get("args"), f"{name}['args']")
        return Constraint(*limits, function=function, args=args)
    if not isinstance(item, NonlinearConstraint | LinearConstraint | Bounds):
        raise ValueError(
            f"{name} must be a NonlinearConstraint, LinearConstraint, Bounds, dict or "
            f'"returned", got {item!r}'
        )
    limits = _read_limits(name, item.lb, item.ub)
    if isinstance(item, NonlinearConstraint):
        return Constraint(*limits, function=_read_function(name, item.fun))
    matrix = sparse.eye_array(variables) if isinstance(item, Bounds) else item.A
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
    if matrix.shape[1] != variables:
        raise ValueError(f"{name} has {matrix.shape[1]} columns for {variables} variables")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise ValueError(f"{name}.A must be finite")
    return Constraint(*limits, matrix=matrix)


def _read_function(name: str, function: Any) -> Any:
    if not callable(function):
        raise ValueError(f"{name} needs a callable 'fun', got {function!r}")
    return function


def _read_limits(name: str, lower: Any, upper: Any) -> tuple[Floats, Floats]:
    low, high = float_array(f"{name}.lb", lower).ravel(), float_array(f"{name}.ub", upper).ravel()
    if 1 not in (low.size, high.size) and low.size != high.size:
        raise ValueError(f"{name} has {low.size} lower limits but {high.size} upper ones")
    low, high = np.broadcast_arrays(low, high)
    for component in np.flatnonzero(~(low <= high)):
        raise ValueError(f"{name} needs lb <= ub, but component {component} does not meet that")
    for component in np.flatnonzero((low == np.inf) | (high == -np.inf)):
        raise ValueError(f"{name} asks component {component} to equal {low[component]}")
    return low, high

"""A benchmark problem: a function, its box and what is known of its optimum."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skde.engine import Box
from skde.engine._checks import float_array, one_of
from skde.numerics import Floats

from ._spoiling import spoil_name

Function = Callable[[Floats], Any]

RETURNED = "returned"
# What a problem's function returns: a number, residuals, or several objectives.
VALUE, FIT, FRONT = "value", "fit", "front"
RELATIVE_THRESHOLD = 1e-4  # of the optimum, for the built-in designs and fits
MAX_OBJECTIVES = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize over a box.

    Calling a problem gives its true value or objectives, at one point or at a column per point.

    Parameters
    ----------
    name : str
        Its name in tables and pictures.
    function : callable
        The objective, as `skde.differential_evolution` takes it.
    bounds : array_like of shape (D, 2) or scipy.optimize.Bounds
        The lower and upper bound of each variable.
    vectorized : bool, default False
        Whether `function` and the constraints also take an array with a column per point.
    optimum : float, optional
        The best known value, or with `reference` the best known hypervolume. Without it errors are
        plain values and no run counts as solved.
    solution : array_like, optional
        A point that has the best known value.
    threshold : float, default 1e-8
        A run has solved the problem once a feasible point is within this of `optimum`.
    constraints : sequence of NonlinearConstraint or LinearConstraint, or "returned", optional
        With "returned", `function` gives a pair: its result, and values that must be 0 or less.
    eq_tol : float, default 1e-4
        How closely an equality must hold, for every solver.
    integrality : sequence of bool, optional
        Which variables are integers.
    noise : callable, optional
        ``noise(values, rng)`` returns the values that a solver sees, and is judged by.
    instance : int, default 1
        Tells apart problems of one name, whose runs are pooled in the statistics.
    residuals : bool, default False
        Whether `function` returns the residuals of a fit. The value is the sum of their squares.
    reference : array_like of shape (M,), optional
        The worst value of interest for each of 2 to 10 objectives, which `function` then returns.
        Fronts are judged by their hypervolume up to this point.
    spoil : str, optional
        What a solver sees in place of the exact output: "digits", "float32", "ripple", or noise
        that is "relative", "additive" or has "spikes". A level may follow, as in ``"digits:4"``.
        A run is then judged by the true value of the point that it returns.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> Problem("valley", rosen, [(-2, 2)] * 3, optimum=0)([0, 0, 0])
    2.0
    """

    name: str
    function: Function
    bounds: Any
    _: KW_ONLY
    vectorized: bool = False
    optimum: float | None = None
    solution: Any = None
    threshold: float = 1e-8
    constraints: Any = ()
    eq_tol: float = 1e-4
    integrality: Sequence[bool] | None = None
    noise: Callable[[Floats, np.random.Generator], Floats] | None = None
    instance: int = 1
    residuals: bool = False
    reference: Any = None
    spoil: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"the function of {self.name!r} is not callable: {self.function!r}")
        if not 0 < self.threshold < np.inf:
            raise ValueError(f"threshold must be a positive number, not {self.threshold!r}")
        if self.optimum is not None and not np.isfinite(self.optimum):
            raise ValueError(f"optimum must be a finite number or None, not {self.optimum!r}")
        object.__setattr__(self, "bounds", box_of(self).bounds)
        object.__setattr__(self, "constraints", _constraints(self.constraints))
        if self.spoil is not None:
            object.__setattr__(self, "spoil", spoil_name(self.spoil))
        if self.reference is not None:
            object.__setattr__(self, "reference", _reference(self.reference))
            if self.residuals:
                raise ValueError("a problem has either residuals or several objectives, not both")
            if self.optimum is not None and self.optimum <= self.threshold:
                raise ValueError("with a reference, optimum is a hypervolume above the threshold")
        if self.noise is not None and self.kind != VALUE:
            raise ValueError("noise is for a single value; use spoil for residuals or objectives")

    def __call__(self, x: ArrayLike) -> Any:
        return value_of(self, outputs_at(self, x)[0])

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return len(self.bounds)

    @property
    def kind(self) -> str:
        """What `function` returns: a "value", the residuals of a "fit", or a "front"."""
        return FRONT if self.reference is not None else FIT if self.residuals else VALUE

    @property
    def returns_constraints(self) -> bool:
        """Whether `function` gives the constraints' values too."""
        return isinstance(self.constraints, str)

    @property
    def separate_constraints(self) -> tuple[Any, ...]:
        """The constraints that have a function or a matrix of their own."""
        return () if self.returns_constraints else self.constraints

    @cached_property
    def banded_constraints(self) -> tuple[NonlinearConstraint, ...]:
        """The constraints with each equality widened by `eq_tol`, for solvers without one."""
        bands = [self.eq_tol * np.equal(each.lb, each.ub) for each in self.separate_constraints]
        return tuple(
            NonlinearConstraint(_function_of(each), each.lb - band, each.ub + band)
            for each, band in zip(self.separate_constraints, bands)
        )

    def violation(self, points: ArrayLike) -> Floats:
        """Return the largest violation of a constraint at each row; 0 means feasible."""
        rows = np.atleast_2d(np.asarray(points, dtype=float))
        worst = np.zeros(len(rows))
        if self.returns_constraints:
            worst = outputs_at(self, rows.T)[1].max(axis=0, initial=0)
        for each in self.banded_constraints:
            together = self.vectorized and len(rows) > 1
            found = np.transpose(each.fun(rows.T)) if together else [each.fun(x) for x in rows]
            values = np.reshape(found, (len(rows), -1))
            worst = np.maximum(worst, np.maximum(each.lb - values, values - each.ub).max(axis=1))
        return np.where(np.isnan(worst), np.inf, worst)


def _reference(given: Any) -> Floats:
    point = float_array("reference", given)
    if point.ndim != 1 or not 2 <= len(point) <= MAX_OBJECTIVES or not np.isfinite(point).all():
        raise ValueError(
            f"reference must have a finite value for each of 2 to {MAX_OBJECTIVES} objectives, "
            f"got {given!r}"
        )
    return point


def _function_of(constraint: Any) -> Function:
    return constraint.A.dot if isinstance(constraint, LinearConstraint) else constraint.fun


def _constraints(given: Any) -> Any:
    if isinstance(given, str):
        return one_of("constraints", given, [RETURNED])
    constraints = tuple(given) if isinstance(given, Sequence) else (given,)
    for each in constraints:
        if not isinstance(each, NonlinearConstraint | LinearConstraint):
            raise TypeError(f"expected a NonlinearConstraint or LinearConstraint, not {each!r}")
    return constraints


def box_of(problem: Problem) -> Box:
    return Box(problem.bounds, problem.integrality)


def in_one_call(problem: Problem) -> Problem:
    """Return a copy whose function gives the constraints too. An equality becomes two of them."""
    function, name = partial(_outputs_and_limits, problem), f"{problem.name} returned"
    return replace(problem, name=name, function=function, constraints=RETURNED)


def _outputs_and_limits(problem: Problem, x: Floats) -> tuple[Any, Floats]:
    return outputs_at(problem, x)[0], as_upper_limits(problem.banded_constraints, x)


def as_upper_limits(constraints: Any, x: Floats) -> Floats:
    """Return values that are 0 or less where the NonlinearConstraints hold."""
    limits = []
    for each in constraints:
        values = np.reshape(each.fun(x.copy()), (-1, *x.shape[1:]))
        lower, upper = (np.broadcast_to(end, len(values)) for end in (each.lb, each.ub))
        for sign, end in (1, upper), (-1, lower):
            rows = np.isfinite(end)
            limits.append(sign * (values[rows].T - end[rows]).T)
    return np.concatenate(limits)


def outputs_at(problem: Problem, x: Any) -> tuple[Any, Any]:
    """Return the value, residuals or objectives, and the returned constraints or else None.

    If `x` has a column for each point, then so has each of them.
    """
    x = np.array(x, dtype=float)  # a copy, which the function may write into
    if x.ndim == 2 and not problem.vectorized:
        first, second = zip(*(outputs_at(problem, point) for point in x.T))
        return np.transpose(first), np.transpose(second) if problem.returns_constraints else None
    found, limits = problem.function(x), None
    if problem.returns_constraints:
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError(f"{problem.name} must return (value, constraints), not {found!r}")
        found, limits = found[0], _several(problem, found[1], x)
    if problem.kind == VALUE:
        return _single(problem, found, x), limits
    found = _several(problem, found, x)
    if problem.kind == FRONT and len(found) != len(problem.reference):
        raise ValueError(
            f"the reference of {problem.name} has {len(problem.reference)} objectives, "
            f"but its function returned {len(found)}"
        )
    return found, limits


def value_of(problem: Problem, outputs: Any) -> Any:
    """Return the sum of squares of residuals, and any other outputs as they are."""
    return np.einsum("i...,i...", outputs, outputs) if problem.residuals else outputs


def _single(problem: Problem, found: Any, x: Floats) -> Any:
    if x.ndim == 2:
        values = np.asarray(found, dtype=float)
        if values.size != x.shape[1]:
            raise _not_columns(problem, values, x)
        return values.reshape(-1)
    try:
        return float(found.item() if isinstance(found, np.ndarray) else found)
    except (TypeError, ValueError):
        raise TypeError(
            f"{problem.name} must return one number, not {found!r}. For more, a Problem needs "
            "residuals=True, constraints='returned' or a reference point."
        ) from None


def _several(problem: Problem, found: Any, x: Floats) -> Floats:
    values = np.asarray(found, dtype=float)
    if x.ndim == 2 and values.shape[-1:] != x.shape[1:]:
        raise _not_columns(problem, values, x)
    return values.reshape(-1, *x.shape[1:])


def _not_columns(problem: Problem, values: Floats, x: Floats) -> ValueError:
    return ValueError(
        f"{problem.name} is marked as vectorized, so for an array of shape {x.shape} it must "
        f"return a value for each column, not shape {values.shape}"
    )

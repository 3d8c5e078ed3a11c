"""A benchmark problem: a function, its box and what is known of its optimum."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skde.engine import Box

Array = NDArray[np.floating[Any]]
Function = Callable[[Array], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize over a box.

    Calling a problem evaluates it, without noise, at one point or at a column per point.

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
        The best known value. Without it errors are plain values and no run counts as solved.
    solution : array_like, optional
        A point that has the best known value.
    threshold : float, default 1e-8
        A run has solved the problem once a feasible point is within this of `optimum`.
    constraints : sequence of NonlinearConstraint or LinearConstraint, optional
    eq_tol : float, default 1e-4
        How closely an equality must hold, for every solver.
    integrality : sequence of bool, optional
        Which variables are integers.
    noise : callable, optional
        ``noise(values, rng)`` returns the values that a solver sees.
    instance : int, default 1
        Tells apart problems of one name, whose runs are pooled in the statistics.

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
    constraints: Sequence[Any] = ()
    eq_tol: float = 1e-4
    integrality: Sequence[bool] | None = None
    noise: Callable[[Array, np.random.Generator], Array] | None = None
    instance: int = 1

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"the function of {self.name!r} is not callable: {self.function!r}")
        if not 0 < self.threshold < np.inf:
            raise ValueError(f"threshold must be a positive number, not {self.threshold!r}")
        if self.optimum is not None and not np.isfinite(self.optimum):
            raise ValueError(f"optimum must be a finite number or None, not {self.optimum!r}")
        object.__setattr__(self, "bounds", Box(self.bounds, self.integrality).bounds)
        object.__setattr__(self, "constraints", _constraints(self.constraints))

    def __call__(self, x: ArrayLike) -> Any:
        x = np.array(x, dtype=float)  # a copy, which the function may write into
        if x.ndim == 1:
            return self._value(x)
        if not self.vectorized:
            return np.array([self._value(point) for point in x.T])
        values = np.asarray(self.function(x), dtype=float)
        if values.size != x.shape[1]:
            raise ValueError(
                f"{self.name} is marked as vectorized, so for an array of shape {x.shape} it must "
                f"return a value for each column, not shape {values.shape}"
            )
        return values.reshape(-1)

    def _value(self, point: Array) -> float:
        value = self.function(point)
        try:
            return float(value.item() if isinstance(value, np.ndarray) else value)
        except (TypeError, ValueError):
            raise TypeError(f"{self.name} must return one number, not {value!r}") from None

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return len(self.bounds)

    @cached_property
    def banded_constraints(self) -> tuple[NonlinearConstraint, ...]:
        """The constraints with each equality widened by `eq_tol`, for solvers without one."""
        bands = [self.eq_tol * np.equal(each.lb, each.ub) for each in self.constraints]
        return tuple(
            NonlinearConstraint(_function_of(each), each.lb - band, each.ub + band)
            for each, band in zip(self.constraints, bands)
        )

    def violation(self, points: ArrayLike) -> Array:
        """Return the largest violation of a constraint at each row; 0 means feasible."""
        rows = np.atleast_2d(np.asarray(points, dtype=float))
        worst = np.zeros(len(rows))
        for each in self.banded_constraints:
            together = self.vectorized and len(rows) > 1
            found = np.transpose(each.fun(rows.T)) if together else [each.fun(x) for x in rows]
            values = np.reshape(found, (len(rows), -1))
            worst = np.maximum(worst, np.maximum(each.lb - values, values - each.ub).max(axis=1))
        return np.where(np.isnan(worst), np.inf, worst)


def _function_of(constraint: Any) -> Function:
    return constraint.A.dot if isinstance(constraint, LinearConstraint) else constraint.fun


def _constraints(given: Any) -> tuple[Any, ...]:
    constraints = tuple(given) if isinstance(given, Sequence) else (given,)
    for each in constraints:
        if not isinstance(each, NonlinearConstraint | LinearConstraint):
            raise TypeError(f"expected a NonlinearConstraint or LinearConstraint, not {each!r}")
    return constraints

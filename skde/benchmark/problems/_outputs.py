"""Calls a problem's function, and checks the form of what it returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ._problem import Array, Problem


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
    if problem.reference is None:
        return (_several if problem.residuals else _single)(problem, found, x), limits
    found = _several(problem, found, x)
    if len(found) != len(problem.reference):
        raise ValueError(
            f"the reference of {problem.name} has {len(problem.reference)} objectives, "
            f"but its function returned {len(found)}"
        )
    return found, limits


def value_of(problem: Problem, outputs: Any) -> Any:
    """Return the sum of squares of residuals, and any other outputs as they are."""
    return np.einsum("i...,i...", outputs, outputs) if problem.residuals else outputs


def _single(problem: Problem, found: Any, x: Array) -> Any:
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


def _several(problem: Problem, found: Any, x: Array) -> Array:
    values = np.asarray(found, dtype=float)
    if x.ndim == 2 and values.shape[-1:] != x.shape[1:]:
        raise _not_columns(problem, values, x)
    return values.reshape(-1, *x.shape[1:])


def _not_columns(problem: Problem, values: Array, x: Array) -> ValueError:
    return ValueError(
        f"{problem.name} is marked as vectorized, so for an array of shape {x.shape} it must "
        f"return a value for each column, not shape {values.shape}"
    )

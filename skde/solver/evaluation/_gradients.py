"""The argument ``jac``: reading the user's gradient, and differencing the constraints beside it."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skde.engine import Box
from skde.numerics import EPS, Floats
from skde.numerics.differences import axis_probes, inward_steps

_LEAST_SIZE = 0.1  # of a variable that may be 0: this share of its range, or of 1


class Gradients:
    """What a `Task` needs in order to return slopes. Without `jac`, `func` gives them."""

    def __init__(self, jac: Callable[..., Any] | None, box: Box) -> None:
        self.jac = jac
        self._bounds, self._named = box.bounds, box.declared.names is not None
        self.size = len(box.bounds)
        self._moving = np.flatnonzero(box.free)[~box.integer]
        self._entries = [
            (entry.key, entry.columns, entry.shape)
            for entry in box.declared.entries
            if np.isin(np.arange(self.size)[entry.columns], self._moving).any()
        ]

    def read(self, gradient: Any, count: int | None) -> Floats:
        """Return a row for each of `count` points in columns, or for a single one if it is None."""
        points = () if count is None else (count,)
        if not (self._named and isinstance(gradient, Mapping)):
            return _numbers("the gradient", gradient, (self.size, *points)).reshape(self.size, -1).T
        table = np.zeros((self.size, count or 1))
        for key, columns, shape in self._entries:  # the others have no slopes
            slopes = _numbers(f"the gradient's {key!r}", gradient.get(key), (*shape, *points))
            table[columns] = slopes.reshape(-1, count or 1)
        return table.T

    def of_constraints(self, x: Floats, values_at: Callable[[Floats], Floats]) -> Floats:
        """Return the gradients of the constraint functions in a row, by forward differences."""
        point, (lower, upper) = x[self._moving], self._bounds[self._moving].T
        least = _LEAST_SIZE * np.minimum(upper - lower, 1.0) * (lower <= 0) * (upper >= 0)
        steps = inward_steps(point, EPS**0.5 * np.maximum(np.abs(point), least), lower, upper)
        values = values_at(np.vstack([x, axis_probes(x, self._moving, steps)]))
        slopes = np.zeros((values.shape[1], len(x)))
        with np.errstate(all="ignore"):
            slopes[:, self._moving] = (values[1:] - values[0]).T / steps
        return slopes.ravel()


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> Floats:
    """Check the shape of an array, apart from its axes of length 1."""
    with suppress(TypeError, ValueError):
        numbers = np.asarray(given, float)
        if given is not None and numbers.squeeze().shape == tuple(n for n in shape if n != 1):
            return numbers
    raise ValueError(f"{name} must be numbers of shape {shape}, got {reprlib.repr(given)}")


def read_jac(jac: Any, box: Box, residuals: bool, returned: bool) -> Gradients | None:
    if jac is None or (isinstance(jac, bool | np.bool_) and not jac):
        return None
    if not (callable(jac) or isinstance(jac, bool | np.bool_)):
        raise TypeError(f"jac must be a function, True or None, got {jac!r}")
    if residuals:
        raise ValueError(
            "jac is the gradient of one number, so it cannot go with residuals=True; leave it out, "
            "or return the sum of squares"
        )
    if returned:
        raise ValueError(
            'jac cannot go with constraints="returned", whose slopes would need calls of func; '
            "pass the constraints as functions of their own"
        )
    return Gradients(jac if callable(jac) else None, box)

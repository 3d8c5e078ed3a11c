"""One call of a user's model at parameters that the user never meant it to see.

There it may warn, raise, or all but hang, as a solver of differential equations does when a rate
makes them stiff.
"""

from __future__ import annotations

import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.numerics import Floats


class TooMuchWork(Exception):
    """A call was given up."""


@contextmanager
def quiet() -> Iterator[None]:
    """Ignore the warnings of this thread. ``catch_warnings`` would garble the others' filters."""
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("InThisThread", (Warning,), {})
    warnings.simplefilter("ignore", category)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        filters: Any = warnings.filters
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(("ignore", None, category, None, 0))


def call_within(most: float, function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """Return a function's result and its work, which is how many Python functions it entered.

    It is given up after the `most` work. Unlike a time limit, that ends the same calls in every
    run. Under a debugger, which has the hook for itself, there is no limit.
    """
    if sys.gettrace() is not None:
        return function(*args), 0
    work = 0

    def count(*_: Any) -> None:
        nonlocal work
        work += 1
        if work > most:
            raise TooMuchWork

    sys.settrace(count)
    try:
        return function(*args), work
    finally:
        sys.settrace(None)


def as_values(returned: Any, y: np.ndarray) -> np.ndarray:
    """Return what a model gave as numbers like `y`, with NaN where they are masked or unreal."""
    if type(returned) is np.ndarray and returned.dtype == y.dtype:
        return returned
    if returned is None:
        raise TypeError("the model returned None, and not its curve")
    values = np.asarray(returned)
    if values.dtype.kind == "c" and y.dtype.kind != "c":
        values = np.where(values.imag == 0, values.real, math.nan)
    values = values.astype(y.dtype)
    if np.ma.isMaskedArray(returned):
        values[np.ma.getmaskarray(returned)] = math.nan
    return values


def as_row(returned: Any, y: np.ndarray) -> np.ndarray:
    """Return the result of a plain call as one number for each observation."""
    values = as_values(returned, y)
    if values.shape == y.shape:
        return values.ravel()
    with suppress(ValueError):
        if math.prod(shape := np.broadcast_shapes(values.shape, y.shape)) == y.size:
            return np.broadcast_to(values, shape).ravel()
    raise ValueError(
        f"f returned shape {values.shape}, which does not broadcast to ydata's {y.shape}"
    )


@dataclass(frozen=True, eq=False)
class WorkerCall:
    """The model for a worker. It takes the parameters followed by the most work for this call."""

    f: Callable[..., Any]
    x: Any
    like: np.ndarray  # the shape and type of the observations

    def __call__(self, row: Floats) -> Floats:
        arguments, most = (self.x, *row[:-1]), row[-1]
        with quiet():
            if most < math.inf:
                returned = call_within(most, self.f, *arguments)[0]
            else:
                returned = self.f(*arguments)
            return np.ascontiguousarray(as_row(returned, self.like)).view(float)

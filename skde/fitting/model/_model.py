"""A user's model as a function of many points: in one call where it broadcasts, or else in turn."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import numpy as np

from skde.numerics import Floats, Indices
from skde.parallel._choice import open_workers, read_workers
from skde.parallel._task import HEAD, Task

from ._calls import TooMuchWork, WorkerCall, as_row, as_values, call_within
from ._data import FitData, as_arrays
from ._parameters import Parameters

# A call is given up after so many times the work of a sound one, but not before the least.
_WORK_FACTOR, _LEAST_WORK = 20, 20_000
_FIRST_WORK = 1_000_000  # for a first call that is not at the user's guess
_SPOT_CHECKS = 4  # plain calls, where a batch has the same values for all its points
_AGREEMENT = 1e-6  # between two ways to call the model, relative to its largest value


class CallStore(Protocol):
    """Where the values of plain calls are kept, as in a checkpoint."""

    def recall(self, points: Floats, data: FitData, table: np.ndarray) -> Indices:
        """Fill the rows of `table` that are known, and return the others."""

    def keep(self, point: Floats, data: FitData, values: np.ndarray) -> None: ...


class Model:
    """Evaluates `f` at points, which are rows of the free parameters. A point that fails gives NaN.

    Attributes
    ----------
    calls, most_calls : int
        The calls of `f` so far, of which one that broadcasts is one, and their limit.
    points : int
        Those that were evaluated in batches.
    exhausted : bool
        A call was refused for that limit.
    broadcasts : bool
        Many points go into one call. It is False until `learn_to_broadcast` has shown otherwise.
    first_error : Exception or None
        The first that `f` raised in a plain call.
    """

    def __init__(self, f: Callable[..., Any], data: FitData, parameters: Parameters) -> None:
        self.f, self.data, self.parameters = f, data, parameters
        self.calls, self.most_calls, self.exhausted = 0, math.inf, False
        self.points = 0
        self.first_error: Exception | None = None
        self.stored: CallStore | None = None
        self.most_work: float = _LEAST_WORK  # for one call; inf once that is known to be needless
        self._works: list[float] = []
        self._axes = 0  # that a column of parameters needs beside its own, to broadcast
        self._workers: Any = None
        self._last: tuple[bytes, Any, np.ndarray] | None = None

    @property
    def broadcasts(self) -> bool:
        return self._axes > 0

    def begin(self, point: Floats, trusted: bool) -> None:
        """Make the first call. At a `trusted` point, which the user chose, an error is theirs."""
        arguments = self.data.x, *self.parameters.arguments(point)
        self.calls += 1
        try:
            returned, work = call_within(math.inf if trusted else _FIRST_WORK, self.f, *arguments)
        except Exception as error:
            if trusted:
                raise
            self._note(error)
            return
        if self.data.y.size == 1:  # as in SciPy, one number stands for every observation
            shape = np.broadcast_shapes(np.shape(returned), self.data.y.shape)
            self.data = self.data._replace(y=np.broadcast_to(self.data.y, shape))
        self._last = point.tobytes(), self.data.x, as_row(returned, self.data.y).copy()
        self.most_work = max(_LEAST_WORK, _WORK_FACTOR * work) if trusted else _LEAST_WORK + work

    def on(self, data: FitData) -> Model:
        """Return this model, with its workers and what is known of it, for other observations."""
        other = copy.copy(self)
        other.data, other.calls = data, 0
        return other

    @contextmanager
    def using(self, workers: Any) -> Iterator[None]:
        """Send the plain calls of a batch to `workers`."""
        like = np.broadcast_to(self.data.y.dtype.type(0), self.data.y.shape)
        task = Task(WorkerCall(self.f, self.data.x, like), (), [], True, "residuals")
        with open_workers(read_workers(workers), task) as self._workers:
            yield
        self._workers = None

    @contextmanager
    def within(self, calls: float) -> Iterator[None]:
        """Allow a stage of the fit only so many of the calls that are left."""
        most, self.most_calls = self.most_calls, min(self.most_calls, self.calls + calls)
        try:
            yield
        finally:
            self.most_calls, self.exhausted = most, False

    def curves(self, points: Floats, data: FitData | None = None) -> Floats:
        """Return the weighted values at each point, to be compared with the weighted data."""
        data = data or self.data
        return data.weighted(self.values(points, data))

    def values(self, points: Floats, data: FitData) -> np.ndarray:
        """Return a row for each point, with a number for each observation of `data`."""
        self.points += len(points)
        if self._axes and len(points) > 1:
            with suppress(Exception):  # some point raised, and plain calls will tell which
                table = self._broadcast(points, data, self._axes)
                if not self._was_refused(points, table, data):
                    return table
                self.stop_broadcasting()
        return self.plain_values(points, data)

    def plain_values(self, points: Floats, data: FitData) -> np.ndarray:
        table = np.empty((len(points), data.y.size), data.y.dtype)
        rows = np.arange(len(points))
        if self.stored is not None:
            rows = self.stored.recall(points, data, table)
            self.calls += len(points) - len(rows)
        if len(rows) > (left := max(self.most_calls - self.calls, 0)):
            table[rows[int(left) :]], rows, self.exhausted = math.nan, rows[: int(left)], True
        if self._workers is not None and data is self.data and len(rows) > 1:
            self._delegate(points, rows, table)
            return table
        for row, full in zip(rows, self.parameters.arguments(points[rows])):
            table[row] = self._call(points[row], full, data)
            if self.stored is not None:
                self.stored.keep(points[row], data, table[row])
        return table

    def learn_to_broadcast(self, points: Floats, plain: np.ndarray, data: FitData) -> None:
        """Find out whether one call gives the values that `plain` calls gave at these points.

        It may also give others without an error, as when a model divides by its own maximum.
        """
        self._axes = 0
        arrays = as_arrays(data.x)
        deepest = np.ndim(next(iter(arrays.values()), 0) if isinstance(arrays, dict) else arrays)
        for axes in sorted({max(data.y.ndim, 1), max(deepest - 1, 1), max(deepest, 1)}):
            with suppress(Exception):
                if agree(self._broadcast(points, data, axes, self.most_work), plain):
                    self._axes, self.most_work = axes, math.inf
                    return

    def stop_broadcasting(self) -> None:
        self._axes = 0

    def settle_work(self) -> bool:
        """After calls at diverse points, lift a needless limit; raise one that no call kept to.

        Return whether it was raised.
        """
        works, self._works = self._works, []
        if works and min(works) == math.inf:
            self.most_work *= _WORK_FACTOR
            return True
        if works and max(works) <= 2 * min(works):
            self.most_work = math.inf
        return False

    def _broadcast(
        self, points: Floats, data: FitData, axes: int, most_work: float = math.inf
    ) -> np.ndarray:
        if self.calls >= self.most_calls:
            raise TooMuchWork
        self.calls, self._last = self.calls + 1, None
        columns = np.array(self.parameters.arguments(points).T, order="C")
        arguments = as_arrays(data.x), *columns.reshape(columns.shape + (1,) * axes)
        if most_work < math.inf:
            returned = call_within(most_work, self.f, *arguments)[0]
        else:
            returned = self.f(*arguments)
        values = as_values(returned, data.y)
        if values.size != len(points) * data.y.size or not values.flags.writeable:
            values = np.array(np.broadcast_to(values, (len(points), *data.y.shape)))
        return values.reshape(len(points), data.y.size)

    def _was_refused(self, points: Floats, table: np.ndarray, data: FitData) -> bool:
        """Tell whether the model gave all points the penalty that only some of them deserve."""
        first = table[:, 0]
        if first[-1] != first[0] and not np.isnan(first[0]):
            return False
        if not np.array_equal(table[1:], table[:-1], equal_nan=True):
            return False
        some = points[:: len(points) // _SPOT_CHECKS + 1]
        return not agree(table[: len(some)], self.plain_values(some, data))

    def _call(self, point: Floats, full: Floats, data: FitData) -> Any:
        key, last = point.tobytes(), self._last
        if last is not None and key == last[0] and data.x is last[1]:
            return last[2]  # as in SciPy, no call repeats the one before it
        self.calls, self._last = self.calls + 1, None
        try:
            if self.most_work < math.inf:
                returned, work = call_within(self.most_work, self.f, data.x, *full)
                self._works.append(work)
            else:
                returned = self.f(data.x, *full)
            self._last = key, data.x, as_row(returned, data.y)
        except Exception as error:
            self._note(error)
            return math.nan
        return self._last[2]

    def _note(self, error: Exception) -> None:
        if isinstance(error, TooMuchWork):
            self._works.append(math.inf)
        elif self.first_error is None:
            self.first_error = error

    def _delegate(self, points: Floats, rows: Indices, table: np.ndarray) -> None:
        full = self.parameters.arguments(points[rows])
        orders = np.column_stack([full, np.full(len(rows), self.most_work)])
        results: list[Any] = [None] * len(rows)
        waiting = set(range(len(rows)))

        def collect() -> None:
            for place in [place for place in waiting if results[place] is not None]:
                waiting.remove(place)
                row, numbers = rows[place], np.ascontiguousarray(results[place][HEAD:])
                table[row] = numbers.view(table.dtype) if len(numbers) else math.nan
                if self.stored is not None:
                    self.stored.keep(points[row], self.data, table[row])

        self.calls += len(rows)
        try:
            self._workers.fill("outputs", orders, results, collect if self.stored else lambda: None)
        finally:
            collect()


def agree(table: np.ndarray, plain: np.ndarray) -> bool:
    """Tell whether a table has the values of plain calls, in each row where those gave numbers."""
    sound = np.isfinite(plain).all(axis=1)
    errors = np.abs(table[sound] - plain[sound]).max(axis=1)
    return bool((errors <= _AGREEMENT * np.abs(plain[sound]).max(axis=1)).all())

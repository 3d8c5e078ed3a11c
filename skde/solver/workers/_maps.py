"""A map-like callable of the user's, as SciPy takes it: ``map_like(function, points)``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from skde.numerics import Floats
from skde.solver.evaluation._task import Task, scalar

from ._dispatch import read_reply
from ._payload import Payload
from ._pickles import unpack


class MapLike:
    """Maps over the missing points, and again over those whose worker lacked the task."""

    def __init__(self, task: Task, map_like: Callable[..., Any], timeout: float | None) -> None:
        self._task, self._map, self._payload = task, map_like, Payload(task, timeout)

    def fill(self, method: str, rows: Floats, results: list[Any], tick: Callable[[], None]) -> None:
        enclose = False
        while missing := [row for row, result in enumerate(results) if result is None]:
            by_value = self._payload.by_value
            answers = self._map(_PointFunction(self._payload, method, enclose), list(rows[missing]))
            lazy = isinstance(answers, Iterator)
            count, error = 0, None
            for count, answer in enumerate(answers if isinstance(answers, Iterable) else (), 1):
                if count > len(missing):
                    break
                results[missing[count - 1]], raised = self._open(answer, method, by_value)
                error = raised if error is None else error
                if lazy and error is not None:
                    raise error
                if lazy:
                    tick()
            if count != len(missing):
                _refuse(count, missing, results)
            if error is not None:
                raise error
            tick()
            enclose = True

    def _open(self, answer: Any, method: str, by_value: bool) -> tuple[Any, BaseException | None]:
        """Return the result, which is None if there is none yet, and the user's exception."""
        if isinstance(answer, dict):
            packed: Any = answer
            reply = unpack(packed)
        else:  # a map may have converted it
            result = np.asarray(answer, float) if np.ndim(answer) == 1 else scalar(answer)
            reply = {"results": [result], "forgiven": self._payload.task.first_error}
        if reply.get("needs_task"):
            self._payload.answer_request(reply, by_value)
        results, error = read_reply(self._task, method, reply)
        return next(iter(results), None), error


def _refuse(count: int, rows: list[int], results: list[Any]) -> None:
    for row in rows:  # no answer can be trusted to be in its place
        results[row] = None
    raise RuntimeError(
        "The map-like callable must be of the form f(func, iterable) and return one result for "
        f"each point, but for {len(rows)} points it gave {'more' if count > len(rows) else count}"
    )


class _PointFunction:
    """The function to map. It is the task's own method until it is pickled."""

    def __init__(self, payload: Payload, method: str, enclose: bool) -> None:
        self._payload, self._method, self._enclose = payload, method, enclose

    def __call__(self, x: Floats) -> Any:
        try:
            return getattr(self._payload.task, self._method)(x)
        except StopIteration as error:  # it would end a map silently
            return {"error": error}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_run_point, self._payload.for_worker(self._enclose), self._method)


def _run_point(run_job: Callable[..., Any], method: str, x: Floats) -> Any:
    """Return the plain result if possible, for maps that look at it, and otherwise the reply."""
    reply = run_job((method, x[None], math.inf))
    if not reply.get("results"):
        return reply
    result = reply["results"][0]
    failed = not np.size(result) or np.isnan(result).any()
    return reply if failed and reply["forgiven"] else result

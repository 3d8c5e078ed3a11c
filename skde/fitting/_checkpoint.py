"""The checkpoint of a fit: every call of the model so far, with its values.

A fit is a function of its seed and of those values. So a resumed one runs from the start and is
answered from the file until it reaches new points. It needs no other state, and may be cut off at
any moment.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine._checks import warn
from skde.numerics import Floats, Indices
from skde.persistence._digest import digest
from skde.persistence._files import locked, prepare_to_write, read_path, reporting_damage
from skde.persistence._format import read_state, write_state
from skde.persistence._identity import differences, refuse_if_different
from skde.persistence._recheck import contradiction

from .model._calls import quiet
from .model._data import FitData, Loss
from .model._model import Model
from .search._problem import FitProblem

_SECONDS_BETWEEN_SAVES = 60.0
_MOST_BYTES = 2**28  # of stored values; later calls are made again on resuming
_WHOLE = "all"  # in place of a digest of x, for calls on the data as they are
_SEEDS = 4  # the best stored points, from which descents start if the calls cannot be replayed


class StoredCalls:
    """The values of a model by the x and the point of each call. Failures are not kept."""

    def __init__(self, path: Path, model: Model) -> None:
        self._path, self._model = path, model
        data, parameters = model.data, model.parameters
        self._facts = {
            "xdata": digest(data.x),
            "ydata": digest(data.y),
            "sigma": digest(data.weights),
        }
        self._facts |= {"bounds": parameters.bounds.tolist()}
        self._values: dict[tuple[str, bytes], np.ndarray] = {}
        self._bytes, self._unsaved, self._saved_at = 0, False, time.monotonic()
        self._label: tuple[Any, str] = model, ""
        self.error: Exception | None = None  # of the latest save

    def recall(self, points: Floats, data: FitData, table: np.ndarray) -> Indices:
        """Fill the rows of `table` that are known, and return the others."""
        label, missing = self._label_of(data), []
        for row, point in enumerate(points):
            if (values := self._values.get((label, point.tobytes()))) is None:
                missing.append(row)
            else:
                table[row] = values
        return np.array(missing, np.intp)

    def keep(self, point: Floats, data: FitData, values: np.ndarray) -> None:
        if self._bytes < _MOST_BYTES and not np.isnan(values).all():
            self._values[self._label_of(data), point.tobytes()] = values.copy()
            self._bytes, self._unsaved = self._bytes + values.nbytes, True
        if time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        """Write the file. A failure must not end the fit, so it is only noted."""
        if self._unsaved:
            labels, points = zip(*self._values)
            content = {
                "facts": self._facts,
                "labels": list(labels),
                "points": np.array([np.frombuffer(point) for point in points]),
                "sizes": np.array([len(values) for values in self._values.values()]),
                "values": np.concatenate(list(self._values.values())),
            }
            try:
                write_state(self._path, "fit", content)
                self._unsaved, self.error = False, None
            except OSError as error:
                self.error = error
        self._saved_at = time.monotonic()

    def load(self, loss: Loss | None) -> Floats | None:
        """Read the file, unless it is of another problem; return any points to start from."""
        content = read_state(self._path, "fit")
        if "run" in content:  # from the solver, which ran the search of an earlier release
            return self._check_costs(content["run"], loss)
        with reporting_damage(self._path):
            facts, points = dict(content["facts"]), content["points"]
            tables = np.split(content["values"], content["sizes"].cumsum()[:-1])
            keys = [(label, point.tobytes()) for label, point in zip(content["labels"], points)]
        refuse_if_different(self._path, differences(facts, self._facts))
        whole = [row for row, (label, _) in enumerate(keys) if label == _WHOLE]
        if whole:
            self._check_values(points[whole], [tables[row] for row in whole])
            self._values, self._bytes = dict(zip(keys, tables)), content["values"].nbytes
        return None

    def _check_values(self, points: Floats, tables: list[np.ndarray]) -> None:
        """Call the model again at the best stored point, and at an ordinary one."""
        model, y = self._model, self._model.data.y
        if y.size == 1:
            model.begin(points[0], trusted=False)  # shows how many observations that stands for
        data = model.data
        if len(tables[0]) != data.y.size:
            refuse_if_different(self._path, ["f returns another number of values"])
        misfits = [np.linalg.norm(data.weighted(values - data.y.ravel())) for values in tables]
        order = np.argsort(misfits)
        rows = order[[0, np.isfinite(misfits).sum() // 2]]
        stored = np.array([tables[row] for row in rows]).view(float)
        self._refuse_if_belied(points[rows], stored, lambda: self._fresh(points[rows]).view(float))

    def _check_costs(self, run: dict[str, Any], loss: Loss | None) -> Floats | None:
        model, points, costs = self._model, run["points"], run["values"]
        parameters = model.parameters
        if not len(points):
            return None
        if points.shape[1] != len(parameters.lower):
            refuse_if_different(self._path, ["it has another number of parameters"])
        rows = [0, int(np.isfinite(costs).sum()) // 2]
        if model.data.y.size == 1:
            model.begin(points[0], trusted=False)
        problem, data = FitProblem(model, loss), model.data

        def fresh() -> Floats:
            table = data.weighted(self._fresh(points[rows]) - data.y.ravel())
            return np.array([[problem.cost(residuals)] for residuals in table])

        self._refuse_if_belied(points[rows], costs[rows, None], fresh)
        return np.asarray(points[:_SEEDS].clip(parameters.lower, parameters.upper))

    def _fresh(self, points: Floats) -> np.ndarray:
        """Call the model outside the count, so that a resumed fit ends where a whole one does."""
        witness = Model(self._model.f, self._model.data, self._model.parameters)
        witness.most_work = math.inf
        return witness.plain_values(points, witness.data)

    def _refuse_if_belied(self, points: Floats, stored: Floats, fresh: Any) -> None:
        if (found := contradiction(stored, fresh)) is not None:
            point = self._model.parameters.in_full(points[found.row])
            refuse_if_different(self._path, [f"f or the data now give other residuals at {point}"])

    def _label_of(self, data: FitData) -> str:
        if data is self._model.data:
            return _WHOLE
        if data is not self._label[0]:
            self._label = data, digest(data.x)
        return self._label[1]


@contextmanager
def keeping_calls(path: Any, model: Model, loss: Loss | None) -> Iterator[Floats | None]:
    """Have a model use and extend the checkpoint at `path`, if any; yield points to start from."""
    if path is None:
        yield None
        return
    path = read_path("checkpoint", path)
    with locked(path):
        stored, seeds = StoredCalls(path, model), None
        if path.exists():
            with quiet():
                seeds = stored.load(loss)
        else:
            prepare_to_write(path)
        model.stored = stored
        try:
            yield seeds
        finally:
            stored.save()
            if stored.error is not None:
                warn(f"could not save the checkpoint {path}, which stays as it was: {stored.error}")

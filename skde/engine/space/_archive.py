"""The results of the points already evaluated, so that a search pays for none twice."""

from __future__ import annotations

import copy
from collections.abc import Container

import numpy as np

from skde.engine._population import Population
from skde.numerics import Floats, Indices, Scores

from ._box import KEY_BYTES, Box

MOST_POINTS = 1_000_000
_MOST_NUMBERS = 50_000_000  # in the outputs of all points: 400 MB
_UNKNOWN = 0  # the row that answers for every point without a result


class Archive:
    """Scores and outputs by point, where points that the user cannot tell apart are one.

    It starts afresh past a million points, or sooner if their outputs would fill 400 MB.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        self._cardinality = box.cardinality
        self._taken: Container[int] = ()
        self._clear()

    def _clear(self) -> None:
        self._rows: dict[int, int] = {}
        self._results = Population.unevaluated(np.empty((1, 0)))  # the keys stand for the points

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def exhausted(self) -> bool:
        """Whether every point of the box has a result."""
        return len(self) >= self._cardinality

    def new_rows(self, points: Floats, out: Floats | None = None) -> Indices:
        """Return the first row of each point that has no result.

        Parameters
        ----------
        points : ndarray of shape (count, dimension)
            Search coordinates.
        out : ndarray of shape (others, dimension), optional
            Points under evaluation, which are not new either.
        """
        busy = set() if out is None or not len(out) else set(self._box.keys(out))
        first: dict[int, int] = {}
        for row, key in enumerate(self._box.keys(points)):
            if key not in self._rows and key not in busy and key not in self._taken:
                first.setdefault(key, row)
        return np.fromiter(first.values(), np.intp, len(first))

    def lookup(self, points: Floats) -> Population:
        """Return the points with their results: the worst score and NaN where there is none."""
        found = self._results[[self._rows.get(key, _UNKNOWN) for key in self._box.keys(points)]]
        return Population(points, found.scores, found.outputs)

    def add(self, evaluated: Population) -> None:
        """Remember results. They replace earlier ones for the same points."""
        numbers = sum(table.shape[1] for table in self._results.outputs.values())
        if len(self) > MOST_POINTS or len(self) * numbers > _MOST_NUMBERS:
            self._clear()
        self._store(self._box.keys(evaluated.points), evaluated.scores, evaluated.outputs)

    def excluding(self, keys: Container[int]) -> Archive:
        """Return a view for reading, in which the points with these keys are not new."""
        view = copy.copy(self)
        view._taken = keys
        return view

    def export(self) -> list:
        """Return the arguments of `restore`, as plain data."""
        keys = b"".join(key.to_bytes(KEY_BYTES, "little") for key in self._rows)
        used = self._results[1 : len(self) + 1]
        return [np.frombuffer(keys, np.uint8).reshape(-1, KEY_BYTES), used.scores, used.outputs]

    def restore(self, keys: np.ndarray, scores: Scores, outputs: dict[str, Floats]) -> None:
        """Replace the contents by exported ones."""
        self._clear()
        self._store([int.from_bytes(bytes(key), "little") for key in keys], scores, outputs)

    def _store(self, keys: list[int], scores: Scores, outputs: dict[str, Floats]) -> None:
        rows = [self._rows.setdefault(key, len(self._rows) + 1) for key in keys]
        if len(self) >= len(self._results):
            self._results = self._results.join(Population.unevaluated(np.empty((len(self), 0))))
        self._results.fill(rows, Population(np.empty((len(rows), 0)), scores, outputs))

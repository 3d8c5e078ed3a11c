"""Scores of the points already evaluated, so that an all-integer search repeats none."""

from hashlib import blake2b

import numpy as np

from skde.numerics import Floats, Indices, Scores

from ._box import Box

MOST_POINTS = 1_000_000
_KEY_BYTES = 16


class Repeats:
    """Remembers scores by point. Past `MOST_POINTS` it starts afresh."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._cardinality = box.cardinality
        self._scores: dict[bytes, complex] = {}

    @property
    def exhausted(self) -> bool:
        return len(self._scores) >= self._cardinality

    def new_rows(self, points: Floats) -> Indices:
        """Return the first row of each point that has no score yet."""
        if len(self._scores) > MOST_POINTS:
            self._scores.clear()
        first: dict[bytes, int] = {}
        for row, key in enumerate(self._keys(points)):
            if key not in self._scores:
                first.setdefault(key, row)
        return np.fromiter(first.values(), np.intp, len(first))

    def add(self, points: Floats, scores: Scores) -> None:
        self._scores.update(zip(self._keys(points), scores.tolist()))

    def scores(self, points: Floats) -> Scores:
        return np.array([self._scores[key] for key in self._keys(points)], complex)

    def export(self) -> list[np.ndarray]:
        keys = np.frombuffer(b"".join(self._scores), np.uint8).reshape(-1, _KEY_BYTES)
        return [keys, np.array(list(self._scores.values()), complex)]

    def restore(self, keys: np.ndarray, scores: Scores) -> None:
        self._scores = dict(zip(map(bytes, keys), scores.tolist()))

    def _keys(self, points: Floats) -> list[bytes]:
        rows = self._box.decode(points)
        return [blake2b(row.tobytes(), digest_size=_KEY_BYTES).digest() for row in rows]

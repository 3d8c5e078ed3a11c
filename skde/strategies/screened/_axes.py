"""Turns positions into the inputs of the models."""

from __future__ import annotations

import numpy as np

from skde.engine import Box
from skde.numerics import Floats

MANY_LEVELS = 20  # a grid with more is treated like a continuous range
_SPREAD = 0.3  # the standard deviation of positions that fill their range
_LEAST_SPREAD = 0.2  # or else points that agree, as on a bound, make all others seem remote
_NEAR_THE_END = 0.12  # of a range
_KNEE = 0.003  # a stretched axis is logarithmic from this distance to its end


class Axes:
    """The inputs of the processes: positions around the best one.

    A periodic variable is a point on a circle. An inactive one sits at the middle of its range,
    since its parent already tells the branches apart. Options with an embedding are told apart
    by that alone. `stretch` is 1 or -1 for a variable that is taken by the logarithm of its
    distance to the lower or the upper end, and otherwise 0.
    """

    def __init__(self, box: Box, ranked: Floats, stretch: Floats) -> None:
        self._periodic, self._embeddings, self._stretch = box.periodic, box.embeddings, stretch
        ranked = self._stretched(ranked)
        self.zoom = _zoom(box, ranked)
        self._centre = np.where(box.ordered, np.nan_to_num(ranked[0], nan=0.5), 0)
        added = box.periodic.sum() + sum(table.shape[1] for table in box.embeddings.values())
        self.ordered = np.r_[box.ordered, np.ones(added, bool)]

    @classmethod
    def options(cls, box: Box, ranked: Floats) -> list[Axes]:
        """Return plain axes, and stretched ones if the best position is near an end of a range.

        That is typical of a parameter that acts by its magnitude, but was not given a log scale.
        """
        best, plain = ranked[0], np.zeros(box.dimension)
        wide = box.ordered & (box.levels > MANY_LEVELS) & ~box.periodic & ~box.unbounded.any(axis=0)
        near = wide & (np.minimum(best, 1 - best) < _NEAR_THE_END)
        stretches = [plain, np.where(near, np.sign(0.5 - best), 0)] if near.any() else [plain]
        return [cls(box, ranked, stretch) for stretch in stretches]

    def _stretched(self, positions: Floats) -> Floats:
        if not self._stretch.any():
            return positions
        distances = 0.5 + self._stretch * (positions - 0.5)
        logarithms = np.arcsinh(distances / _KNEE) / np.arcsinh(1 / _KNEE)
        return np.where(self._stretch, logarithms, positions)

    def features(self, positions: Floats) -> Floats:
        positions = np.where(np.isnan(positions), 0.5, positions)
        columns = [features := (self._stretched(positions) - self._centre) * self.zoom]
        if self._periodic.any():
            angles = 2 * np.pi * features[:, self._periodic]
            features[:, self._periodic] = np.sin(angles) / 3
            columns.append((1 - np.cos(angles)) / 3)
        for column, table in self._embeddings.items():
            rows = table[np.clip(positions[:, column] * len(table), 0, len(table) - 1).astype(int)]
            features[~np.isnan(rows).any(axis=1), column] = -1  # as if they were one option
            columns.append(np.nan_to_num(rows - 0.5))
        return np.hstack(columns)


def _zoom(box: Box, ranked: Floats) -> Floats:
    """As the better points converge, distances are measured against their spread."""
    spreads = np.full(box.dimension, _SPREAD)
    for column in np.flatnonzero(box.ordered & ~box.periodic):
        known = ranked[~np.isnan(ranked[:, column]), column]
        if len(known) > 4:
            better = known[: 1 + 2 * len(known) // 3]
            spreads[column] = max(better.std(), _LEAST_SPREAD * known.std())
    zoom = _SPREAD / np.maximum(spreads, np.maximum(1 / box.levels, 1e-9))
    # One variable that is stuck would have only ever shorter steps, so none exceeds their mean.
    if (straight := box.ordered & ~box.periodic).any():
        zoom = np.minimum(zoom, np.exp(np.log(np.maximum(zoom[straight], 1)).mean()))
    return np.where(box.unbounded.any(axis=0) & (spreads > _SPREAD), zoom, np.maximum(zoom, 1))

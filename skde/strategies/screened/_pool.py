"""The results that the strategy learns from: the best and the newest, so that costs are bounded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Population, Run, stored
from skde.numerics import Floats, Indices, Mask

WINDOW, _WINDOW_BEST = 112, 70  # the results that a model sees; those not best are the newest
_THINNED_EVERY = 64  # results
_BRANCHES_KEPT, _KEPT_IN_BRANCH = 32, 24


@stored
@dataclass(eq=False)
class Pool:
    """Results in order of arrival. It is the same however they were split into batches.

    Attributes
    ----------
    results : Population
        In the unit cube, with NaN for inactive variables.
    serials : ndarray
        The place of each among all the `count` results that have arrived.
    """

    results: Population
    serials: Indices
    count: int = 0

    @classmethod
    def empty(cls, dimension: int) -> Pool:
        return cls(Population(np.empty((0, dimension)), np.empty(0, complex)), np.empty(0, np.intp))

    def add(self, run: Run, evaluated: Population) -> None:
        while len(evaluated):
            room = _THINNED_EVERY - self.count % _THINNED_EVERY
            part, evaluated = evaluated[:room].copy(), evaluated[room:]
            part.points = self._positions(run.box, part.points)
            self.results = self.results.join(part) if self.count else part
            self.serials = np.concatenate([self.serials, self.count + np.arange(len(part))])
            self.count += len(part)
            if len(part) == room and len(self.results) > WINDOW:
                self._thin(run)

    def ranked(self, run: Run, rows: Indices) -> tuple[Indices, Population]:
        """Return some rows and their results, the best first, with scores that compare them."""
        # The newer of two equals comes first, which lets a search drift across a plateau.
        rows = rows[::-1]
        results = self.results[rows]
        scores = run.selection.score(run, results)
        order = scores.argsort(kind="stable")
        results = results[order]
        return rows[order], Population(results.points, scores[order], _raw(results))

    def window(self, run: Run, rows: Indices) -> Population:
        """Return those of some rows that a model should see, the best first."""
        rows, results = self.ranked(run, rows)
        return results if len(rows) <= WINDOW else results[_in_window(rows)]

    def _thin(self, run: Run) -> None:
        rows, results = self.ranked(run, np.arange(len(self.results)))
        kept = [rows[_in_window(rows)]]
        active = ~np.isnan(results.points)
        for group in groups(active)[:_BRANCHES_KEPT]:
            kept.append(rows[active[:, group.argmax()]][:_KEPT_IN_BRANCH])
        rows = np.unique(np.concatenate(kept))
        self.results, self.serials = self.results[rows], self.serials[rows]

    def _positions(self, box: Box, points: Floats) -> Floats:
        """Lend values to points that ended before they asked for all their variables.

        With one stand-in value, a failure would warn of nothing but that value.
        """
        # A range may have moved far away from the points of old trials.
        positions = np.clip((points - box.lower) / box.width, -10, 10)
        missing = np.isnan(positions)
        if missing.any():
            serials = self.count + np.arange(1, len(points) + 1)
            irrationals = np.sqrt(2) * np.cbrt(np.arange(2, box.dimension + 2))
            positions = np.where(missing, np.outer(serials, irrationals) % 1, positions)
        inside = np.clip(positions, 0, 1)
        snapped = to_positions(box, box.snap(to_points(box, inside)))
        return np.where(np.isnan(snapped) | (inside == positions), snapped, positions)


def to_points(box: Box, positions: Floats) -> Floats:
    """Return places in the unit cube as search coordinates."""
    return box.clip(box.lower + positions * box.width)


def to_positions(box: Box, points: Floats) -> Floats:
    """Return search coordinates as places in the unit cube, with NaN for inactive variables."""
    return np.where(box.active(points), (points - box.lower) / box.width, np.nan)


def groups(active: Mask) -> list[Mask]:
    """Return the groups of variables that are active in the same rows."""
    found: dict[bytes, Mask] = {}
    for column, rows in enumerate(active.T):
        found.setdefault(rows.tobytes(), np.zeros(active.shape[1], bool))[column] = True
    return list(found.values())


def _raw(results: Population) -> dict[str, Floats]:
    """Return the outputs, where "objectives" also holds a single one."""
    return {"objectives": results.values[:, None]} | results.outputs


def _in_window(ranked: Indices) -> Indices:
    others = ranked[_WINDOW_BEST:]
    newest = np.sort(others.argsort()[::-1][: WINDOW - _WINDOW_BEST])
    return np.concatenate([np.arange(_WINDOW_BEST), _WINDOW_BEST + newest])

"""What a few calls show of a model: how precise it is, and in which parameters it is linear."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from skde.numerics import EPS, Floats
from skde.numerics.marquardt import Linear

Curves = Callable[[Floats], Floats]

_SPACINGS = (1e-10, 1e-6, 1e-4, 3e-3)  # relative to the parameters, for the test of precision
_NODES = np.array([0.0, 1.0, 2.3, 3.1, 4.6])  # uneven, so that rounding cannot hide in their rhythm
_BEYOND_CUBIC = np.linalg.svd(np.vander(_NODES, 4).T)[2][-1]
_WORST_PRECISION = 1e-3
_NOTHING = 1e-100  # what is left of a model whose factor is just inside a bound of 0
_WITNESSES = 2  # points at which a parameter must show itself linear


def measure_precision(curves: Curves, point: Floats, lower: Floats, upper: Floats) -> float:
    """Return the relative error of a model's values: what no cubic explains over a short line.

    The line is lengthened until the values move, since a model may round them.
    """
    inward = np.where(upper - point > point - lower, 1.0, -1.0)
    direction = inward * np.abs(point) * (1 + np.arange(len(point)) / len(point)) / _NODES[-1]
    for spacing in _SPACINGS:
        table = curves((point + spacing * _NODES[:, None] * direction).clip(lower, upper))
        if not np.isfinite(table).all():
            break
        if np.count_nonzero(table[0] != table[1]) > np.count_nonzero(table[0]) / 4:
            table /= np.abs(table).max()
            error = np.linalg.norm(_BEYOND_CUBIC @ (table - table[0])) / np.linalg.norm(table[0])
            return float(min(np.fmax(error, EPS), _WORST_PRECISION))
    return EPS


def find_linear(
    curves: Curves, points: Floats, bounds: Floats, far: float, precision: float, at_once: int
) -> Linear:
    """Return parameters in which the model is jointly linear, as far as some `points` show.

    `far` is a value beyond any that a parameter is likely to have. The points are tried `at_once`
    at a time, and no more of them than it takes.
    """
    lower, upper = bounds
    origin = np.clip(0.0, lower, upper)
    far = max(far, 1e3 * np.abs(points).max())
    steps = np.where(upper - origin >= origin - lower, upper - origin, lower - origin).clip(
        -far, far
    )
    size = len(origin)
    # A factor of the whole model goes first: solving for it takes care of the data's unit.
    factors = _vanish(curves(np.where(np.eye(size, dtype=bool), origin, points[0])))
    found: list[int] = []
    for index in np.argsort(~factors, kind="stable"):
        witnesses = 0
        for first in range(0, len(points), at_once):
            line = _Line(curves, points[first : first + at_once], origin, found, index, precision)
            shown = line.count_straight(steps, lower[index], upper[index])
            witnesses = 0 if shown is None else witnesses + shown
            if shown is None or witnesses >= _WITNESSES:
                break
        if witnesses:
            found.append(index)
    indices = np.sort(np.array(found, np.intp))
    at_origin = points[: max(at_once, 3)].copy()
    at_origin[:, indices] = origin[indices]
    vanishes = bool(found) and bool(_vanish(curves(at_origin)).all())
    return Linear(indices, origin[indices], steps[indices], vanishes)


def _vanish(table: Floats) -> np.ndarray:
    return np.asarray(np.abs(table).max(axis=1) < _NOTHING)


class _Line:
    """Moves one parameter of some points, with those `found` to be linear at their origin."""

    def __init__(
        self,
        curves: Curves,
        points: Floats,
        origin: Floats,
        found: list[int],
        index: int,
        precision: float,
    ) -> None:
        self._curves, self._found, self._index = curves, found, index
        self._own = points[:, index] - origin[index]
        self._base = points.copy()
        self._base[:, [*found, index]] = origin[[*found, index]]
        self._tolerance = max(100 * precision, 1e-9)

    def count_straight(self, steps: Floats, low: float, high: float) -> int | None:
        """Count the points at which the parameter acts linearly; None if it is bent at any."""
        origin, step = self._base[0, self._index], steps[self._index]
        # Short moves come first, which spares most other parameters the far ones.
        zero, own, part = self._at([0.0, self._own, 0.37 * self._own])
        sound = np.abs(own).max(axis=1) < 1e100
        if self._is_bent(sound, part, -0.63 * zero, -0.37 * own):
            return None
        back = -0.37 if low <= origin - 0.37 * step <= high else 0.37
        far, other = self._at([step, back * step])
        share = (self._own / step)[:, None]
        if self._is_bent(sound, other, (back - 1) * zero, -back * far):
            return None
        if self._is_bent(sound, own, (share - 1) * zero, -share * far):
            return None
        if self._found:
            self._base[:, self._found] += steps[self._found]
            beside, both = self._at([0.0, step])
            if self._is_bent(sound, both, -beside, -far, zero):
                return None
        change = np.abs(far - zero).max(axis=1)
        seen = change > min(1e3 * self._tolerance, 0.1) * np.abs(zero).max(axis=1)
        return int((sound & seen).sum())

    def _at(self, moves: list[float | Floats]) -> Floats:
        points = np.repeat(self._base[None], len(moves), axis=0)
        for row, move in zip(points, moves):
            row[:, self._index] += move
        return self._curves(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)

    def _is_bent(self, sound: np.ndarray, *terms: Floats) -> bool:
        """Tell whether terms that would cancel on a straight line do not, or are no numbers."""
        table = np.array(terms)
        sizes, left = np.abs(table).max(axis=(0, 2)), np.abs(table.sum(axis=0)).max(axis=1)
        straight = (left <= self._tolerance * sizes + _NOTHING) & (sizes < math.inf)
        return bool((sound & ~straight).any())

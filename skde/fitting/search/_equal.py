"""The plain one of fits that the data cannot tell apart.

A model often has symmetries: a width may change its sign, a phase may go round, two peaks may swap,
and at evenly spaced observations a wave has aliases. None is known beforehand, so moves of each
sort are tried, and those that leave the cost as it was are symmetries. The plain fit is no alias,
and has the signs, the phases and the order of the guess. Without a guess, its signs are positive,
its phases near 0, and its components in ascending order.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from skde.numerics import Floats, Indices, Mask
from skde.numerics.marquardt import Squares

from ._problem import FitProblem

ALIAS = 1.6  # the roughness above which a curve may be an alias
_WHOLE_TURN = 1e-3  # moves the curve by less than this share of what a quarter turn does
_MOST_PAIRED = 30  # nonlinear parameters, beyond which there are too many pairs to try
_MOST_PASSES = 30
_SMOOTHER = 0.97  # a fit is smoother if its roughness is below this share of another's
_STEPS = 30  # of a descent from near a symmetric fit


def nearest(points: Floats, guess: Floats) -> int:
    """Return which of equal fits is nearest to the guess, or without one, has the least numbers."""
    sizes = np.maximum(np.abs(points).max(axis=0), np.nan_to_num(np.abs(guess))) + 1e-300
    distances = np.abs(points - np.nan_to_num(guess)) / sizes
    wrong = points * _wanted_signs(guess) < 0
    return int(((distances + wrong) @ np.where(np.isnan(guess), 0.01, 1.0)).argmin())


def unaliased(problem: FitProblem, squares: Squares, point: Floats, room: float) -> Floats:
    """Return a fit that is smoother between the observations and costs at most `room` more.

    Each parameter is tried as a frequency and as a period, folded to below half the sampling rate.
    A descent then finds the phase. Without a smoother fit, the `point` itself is returned.
    """
    level, roughness = squares.project(point[None])[1][0] + room, problem.roughness(point[None])[0]
    rates = [round(axis.span / axis.step) / axis.span for axis in problem.axes]
    # A frequency counts turns or radians, and a square of a wave has half turns.
    forms = list(itertools.product(rates, (1, 0.5, 2 * math.pi, math.pi), (1, -1), squares.stepped))
    for _ in squares.stepped:
        starts = np.tile(point, (len(forms), 1))
        for start, (rate, turn, power, index) in zip(starts, forms):
            frequency = abs(point[index]) ** power / turn
            folded = abs(frequency - rate * np.round(frequency / rate))
            start[index] = (folded * turn) ** power if folded < frequency else math.nan
        starts = starts[((squares.lower <= starts) & (starts <= squares.upper)).all(axis=1)]
        if not len(starts):
            break
        ends = squares.descend(starts, _STEPS, 1e-8, level)
        equals = ends.points[ends.costs <= level]
        smoothness = problem.roughness(equals) if len(equals) else np.array([math.inf])
        if not smoothness.min() < _SMOOTHER * roughness:
            break
        point, roughness = equals[smoothness.argmin()], smoothness.min()
        if roughness <= ALIAS:
            break
    return point


def _wanted_signs(guess: Floats) -> Floats:
    return np.where(guess < 0, -1.0, 1.0)


def drawn_to_guess(squares: Squares, point: Floats, guess: Floats, level: float) -> Floats:
    """Return a fit, and the equal ones that descents reach with a parameter put back to its guess.

    That finds the symmetries that no fixed move does, as of a time that repeats each period.
    """
    stepped = squares.stepped
    guessed = stepped[~np.isnan(guess[stepped])]
    if not len(guessed):
        return point[None]
    starts = np.tile(np.abs(point) * _wanted_signs(guess), (len(guessed), 1))
    starts[:, stepped] = point[stepped]
    starts[np.arange(len(guessed)), guessed] = guess[guessed]
    starts = starts.clip(squares.lower, squares.upper)
    ends = squares.without_projection().descend(starts, _STEPS, 1e-7, level)
    return np.vstack([point, ends.points[ends.costs <= level]])


class Symmetries:
    """The moves that keep the cost of a `point` below `level`, and that make fits plainer.

    A move permutes the parameters, changes signs and adds half turns. The linear parameters are
    then solved for again.
    """

    def __init__(self, squares: Squares, point: Floats, guess: Floats, level: float) -> None:
        self._squares, self._point, self._guess, self._level = squares, point, guess, level
        self._centres = np.clip(np.nan_to_num(guess), squares.lower, squares.upper)
        self._signs = _wanted_signs(guess) * (guess != 0)
        self._is_stepped = np.isin(np.arange(len(point)), squares.stepped)
        self._angles = np.zeros(len(point), bool)

    def plainest(self) -> Floats:
        """Return the plain one of the point's equals. Only moves that promise that are tried."""
        point = self._point[None]
        far = np.abs(self._point - self._centres)[self._is_stepped] > math.pi / 2
        if far.any() or (point * self._signs < 0).any():
            self._find_angles()
        elif self._is_stepped.sum() == 1:
            return self._point
        self._list_moves()
        return self.apply(self._squares, point, np.array([self._level]))[0]

    def learn(self) -> None:
        """Try every move at the point, and keep those that hold, to `apply` them to other fits."""
        self._find_angles()
        self._list_moves()
        moved = self._moved(self._point[None])[0]
        self._keep(~self._is_inside(moved) | self._holds(self._squares, moved, self._level)[1])

    def apply(self, squares: Squares, points: Floats, levels: Floats) -> Floats:
        """Return the plainest equals of some fits, which may cost up to their `levels`."""
        points, rows = self._wrapped(points), np.arange(len(points))
        for _ in range(_MOST_PASSES if len(self._order) else 0):
            here = points[rows]
            moved, gains = self._moved(here), self._gains_in_order(here)
            odd, wrong = self._oddness(here)[:, None], here * self._signs < 0
            # The sign of a linear parameter shows only once that is solved for.
            hopeful = wrong[:, ~self._is_stepped].any(axis=1, keepdims=True) & self._is_simple
            promising = hopeful | (self._oddness(moved) < odd - 1e-6) | (gains > 0)
            owners, moves = np.nonzero(promising & self._is_inside(moved))
            solved, holds = self._holds(
                squares.rows(rows[owners]), moved[owners, moves], levels[rows[owners]]
            )
            if len(points) == 1:
                self._keep(~np.isin(np.arange(len(self._order)), moves[~holds]))
            changes, gains = self._oddness(solved) - odd[owners, 0], gains[owners, moves]
            better = np.where(gains == 0, changes < -1e-6, changes < 0.5 * np.sign(gains))
            chosen = np.lexsort([-gains, changes.round(6), owners])
            chosen = chosen[(holds & better)[chosen]]
            chosen = chosen[np.unique(owners[chosen], return_index=True)[1]]
            rows = rows[owners[chosen]]
            points[rows] = solved[chosen]
            if not len(rows):
                break
        return points

    def _find_angles(self) -> None:
        """Mark the parameters that change the curve in a quarter turn, and not in a whole one."""
        squares, point = self._squares.without_projection(), self._point
        inward = np.where(squares.upper - point >= point - squares.lower, 1, -1)
        turns = 2 * math.pi * np.diag(inward)[self._is_stepped]
        moved = (point + np.vstack([0 * point, turns, turns / 4])).clip(
            squares.lower, squares.upper
        )
        curves = squares.curves(moved)
        whole, quarter = np.linalg.norm(curves[1:] - curves[0], axis=1).reshape(2, -1)
        self._angles[self._is_stepped] = whole < _WHOLE_TURN * quarter
        self._signs = self._signs * ~self._angles

    def _list_moves(self) -> None:
        """List changes of up to two signs, with an angle mirrored or turned by half, and swaps."""
        stepped, same = self._squares.stepped, np.arange(len(self._point))
        signed = [index for index in stepped if not self._angles[index]]
        singles = [[], *([index] for index in signed)]
        few = len(stepped) <= _MOST_PAIRED
        flips = [*singles[1:], *map(list, itertools.combinations(signed * few, 2))]
        turns: list[list[int]] = [[] for _ in flips]
        for angle, flip in itertools.product(
            np.flatnonzero(self._angles), singles if few else [[]]
        ):
            flips += [flip, [*flip, angle], [*flip, angle]]
            turns += [[angle], [angle], []]
        swaps = _swaps(len(stepped)) if few else []
        self._order = np.tile(same, (len(flips) + len(swaps), 1))
        self._factors, self._offsets = np.ones(self._order.shape), np.zeros(self._order.shape)
        for move, (flip, turn) in enumerate(zip(flips, turns)):
            self._factors[move, flip], self._offsets[move, turn] = -1, math.pi
        for order, (first, second) in zip(self._order[len(flips) :], swaps):
            order[stepped[first]], order[stepped[second]] = stepped[second], stepped[first]
        self._is_simple = ((self._order != same) | (self._factors < 0)).sum(axis=1) <= 2
        self._weights = self._sensitivities() if swaps else np.ones(len(same))

    def _keep(self, moves: Mask) -> None:
        self._order, self._is_simple = self._order[moves], self._is_simple[moves]
        self._factors, self._offsets = self._factors[moves], self._offsets[moves]

    def _moved(self, points: Floats) -> Floats:
        return self._wrapped(points[:, self._order] * self._factors + self._offsets)

    def _wrapped(self, points: Floats) -> Floats:
        turn, squares = 2 * math.pi, self._squares
        wrapped = points - turn * np.round((points - self._centres) / turn)
        wrapped += turn * (1.0 * (wrapped < squares.lower) - (wrapped > squares.upper))
        return np.where(self._angles, wrapped, points)

    def _is_inside(self, points: Floats) -> Mask:
        inside = (self._squares.lower <= points) & (points <= self._squares.upper)
        return np.asarray(inside.all(axis=-1))

    def _holds(
        self, squares: Squares, points: Floats, levels: Floats | float
    ) -> tuple[Floats, Mask]:
        solved, costs = squares.project(points.clip(squares.lower, squares.upper))
        return solved, costs <= levels

    def _oddness(self, points: Floats) -> Floats:
        """Count the wrong signs, and a little for each angle's distance from its guess."""
        # A negative height is plainer than a negative width.
        wrong = (points * self._signs < 0) @ (1 + 0.5 * self._is_stepped)
        return np.asarray(wrong + 0.01 * np.abs(points - self._centres) @ self._angles)

    def _gains_in_order(self, points: Floats) -> Floats:
        """Return how much nearer to the guess each swap brings each fit, or else to ascending."""
        before, after = points[:, None], points[:, self._order]
        weights = self._weights * self._weights[self._order]
        nearer = np.nan_to_num((before - after) * (before + after - 2 * self._guess))
        onward = np.sign(self._order - np.arange(points.shape[1]))
        ascending = onward * (before - after) * np.abs(before - after)
        nearer, ascending = np.vecdot(nearer, weights), np.vecdot(ascending, weights)
        return np.where(np.abs(nearer) > 1e-9 * np.abs(ascending), nearer, ascending)

    def _sensitivities(self) -> Floats:
        """Return how fast each parameter moves the curve. In an order, places outweigh widths."""
        squares, point = self._squares, self._point
        steps = 10 * math.sqrt(squares.precision) * np.abs(point) + 1e-300
        steps = np.where(point + steps <= squares.upper, steps, -steps)
        curves = squares.curves(np.vstack([point, point + np.diag(steps)[self._is_stepped]]))
        rates = np.zeros(len(point))
        rates[self._is_stepped] = np.linalg.norm(curves[1:] - curves[0], axis=1)
        return np.nan_to_num(rates / np.abs(steps))


def _swaps(count: int) -> list[tuple[Indices, Indices]]:
    """Return pairs of sets of positions that may be two components.

    A model lists its parameters component by component, or kind by kind: all places, all widths.
    """
    swaps = []
    for first, second in itertools.combinations(range(count), 2):
        gap, room = second - first, count - second
        runs = [np.arange(size) for size in range(1, min(gap, room, 5) + 1) if not gap % size]
        for stride in range(gap + 1, room):
            runs += [stride * np.arange(kinds) for kinds in (2, 3) if stride * (kinds - 1) < room]
        swaps += [(first + run, second + run) for run in runs]
    return swaps

"""Levenberg-Marquardt descents from many starts in step, within bounds.

Each row of an array is one descent, so a round of all of them takes two calls of the model. The
rows may share one target, as in a global search, or have one each, as in a map of fits.

Parameters in which the model is linear are not stepped but solved for at every point. This is
variable projection (Golub and Pereyra, 1973) with Kaufman's Jacobian (1975): the derivatives by the
other parameters, less what the linear ones can make up for. A robust loss acts through weights that
are renewed at each point.

A descent whose steps fail is probably in a curved valley. From then on it bends its steps by
geodesic acceleration (Transtrum and Sethna, 2012), which costs one more point for each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import EPS, Floats, Indices, Mask

_NUMBERS_AT_ONCE = 2**17  # in the arrays of a projection, which then stay in the processor's cache
_NUMBERS_IN_STEP = 2**21  # in the Jacobians of the descents that run together
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-14, 1e7
_SCALE_MEMORY = 0.5  # the scale of a parameter's damping falls by at most this factor in a step
_REWEIGHTINGS = 3  # of the linear parameters under a robust loss
_ACTIVE_SET_PASSES = 4
_SETBACKS = 2  # poor steps, after which a descent bends its steps
_PROBE, _MOST_BEND = 0.1, 0.4  # as shares of a step: where its bend is measured, and its limit
_LEAP, _RETAKES = 0.03, 2  # a change in a curve that is no derivative, and the tries to mend it
_SLOW_STEPS = 3  # in a row, that end a descent
_LAGGING = 0.02  # a step is slow if it closes less than this share of the gap to the leader


class Linear(NamedTuple):
    """The parameters in which a model is jointly linear, and where to evaluate their columns."""

    indices: Indices = np.empty(0, np.intp)
    origin: Floats = np.empty(0)
    steps: Floats = np.empty(0)  # from the origin, within the bounds
    vanishes: bool = False  # the model is 0 at the origin, which saves evaluating it there


class Ends(NamedTuple):
    """Where descents have ended."""

    points: Floats
    costs: Floats
    converged: Mask


class _Projected(NamedTuple):
    points: Floats
    costs: Floats
    curves: Floats
    weights: Floats | None  # of the residuals, the loss's included
    basis: Floats  # orthonormal rows that span the weighted columns of the free linear parameters

    def residuals(self, target: Floats) -> Floats:
        residuals = self.curves - target
        return residuals if self.weights is None else residuals * self.weights

    def signal(self) -> Floats:
        """Return the norm of each weighted curve, as a column."""
        curves = self.curves if self.weights is None else self.curves * self.weights
        return np.asarray(np.sqrt(np.vecdot(curves, curves))[:, None])

    def rows(self, rows: Indices | Mask) -> _Projected:
        weights = None if self.weights is None else self.weights[rows]
        points, costs, curves = self.points[rows], self.costs[rows], self.curves[rows]
        return _Projected(points, costs, curves, weights, self.basis[rows])


@dataclass(frozen=True, eq=False)
class Squares:
    """A sum of squares of ``weights * (curves(points) - target)``, or of their `loss`.

    Attributes
    ----------
    curves : callable
        Maps points of shape (S, N) to a new array of shape (S, M), with NaN where one fails.
    target, weights : ndarray
        Of shape (M,), or with a row for each point. The weights may be None.
    loss : callable or None
        Maps squared residuals to their terms of the cost, and to the derivatives of those.
    precision : float
        The relative error of the curves.
    central : bool
        Take central differences, which cost twice as much and suffer less from that error.
    """

    curves: Callable[[Floats], Floats]
    target: Floats
    lower: Floats
    upper: Floats
    weights: Floats | None = None
    loss: Callable[[Floats], tuple[Floats, Floats]] | None = None
    linear: Linear = field(default_factory=Linear)
    precision: float = EPS
    central: bool = False

    @cached_property
    def stepped(self) -> Indices:
        """The parameters that are not linear."""
        return np.delete(np.arange(len(self.lower)), self.linear.indices)

    def rows(self, rows: Indices | Mask | slice | int) -> Squares:
        """Return the problem for some of the points."""
        if self.target.ndim == 1:
            return self
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, target=self.target[rows], weights=weights)

    def without_projection(self) -> Squares:
        return replace(self, linear=Linear())

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the points with their best linear parameters, and their costs."""
        if not len(points):
            return points, np.empty(0)
        parts = [
            self.rows(part)._project(points[part])[:2]
            for part in self._parts(len(points), len(self.linear.indices), _NUMBERS_AT_ONCE)
        ]
        return np.concatenate([p for p, _ in parts]), np.concatenate([cost for _, cost in parts])

    def descend(
        self, starts: Floats, steps: int, tolerance: float, leader: float | None = None
    ) -> Ends:
        """Descend from each start until a step could gain only a share `tolerance` of the cost.

        Given the cost of a `leader`, the descents race: one that will not catch up is given up.
        """
        parts = [
            _Descents(self.rows(part), starts[part]).run(steps, tolerance, leader)
            for part in self._parts(len(starts), len(self.lower), _NUMBERS_IN_STEP)
        ]
        return Ends(*map(np.concatenate, zip(*parts)))

    def linearize(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the weighted residuals (S, M) and their derivatives (S, N, M), with no loss."""
        plain, rows = replace(self, linear=Linear(), loss=None), np.arange(len(points))
        here = plain._project(points)
        changes, steps = _Differences(plain, points).take(rows, here, here.signal(), lengthen=True)
        changes /= steps[:, :, None]
        return here.residuals(self.target), changes

    def weigh(self, curves: Floats) -> tuple[Floats, Floats | None]:
        """Return the costs of curves, and weights under which their squares have the same slope."""
        residuals, weights = curves - self.target, self.weights
        if weights is not None:
            residuals *= weights
            weights = np.broadcast_to(weights, residuals.shape)
        if self.loss is None:
            costs = np.vecdot(residuals, residuals)
        else:
            terms, slopes = self.loss(residuals**2)
            costs, weights = (
                terms.sum(axis=1),
                np.sqrt(slopes) * (1 if weights is None else weights),
            )
        return np.fmin(costs, np.inf), weights  # NaN becomes inf

    def columns(self, points: Floats) -> tuple[Floats | float, Floats]:
        """Return the curves at the linear parameters' origin, and what a step of each adds."""
        indices, origin, steps, vanishes = self.linear
        corners = np.repeat(points[None], len(indices) + (not vanishes), axis=0)
        corners[:, :, indices] = (origin + np.eye(len(corners), len(indices)) * steps)[:, None]
        table = self.curves(corners.reshape(-1, points.shape[1])).reshape(*corners.shape[:2], -1)
        return (0.0, table) if vanishes else (table[-1], table[:-1] - table[-1])

    def _parts(self, count: int, columns: int, numbers: int) -> list[slice]:
        size = max(1, numbers // ((columns + 1) * self.target.shape[-1]))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _project(self, points: Floats) -> _Projected:
        indices, origin, steps, vanishes = self.linear
        if not len(indices):
            curves = self.curves(points)
            costs, weights = self.weigh(curves)
            return _Projected(points, costs, curves, weights, curves[:, None][:, :0])
        base, columns = self.columns(points)
        ends = (np.array([self.lower[indices], self.upper[indices]]) - origin) / steps
        weights, target = self.weights, self.target - base
        for _ in range(1 if self.loss is None else _REWEIGHTINGS):
            amounts, basis = _solve_linear(columns, target, weights, ends, self.precision)
            curves = np.einsum("sl,lsm->sm", amounts, columns)
            if not vanishes:
                curves += base
            costs, weights = self.weigh(curves)
        points = points.copy()
        solved = np.where(np.isfinite(amounts), origin + amounts * steps, origin)
        points[:, indices] = solved.clip(self.lower[indices], self.upper[indices])
        return _Projected(points, costs, curves, weights, basis.swapaxes(0, 1))


class _Descents:
    """The state of descents that run in step. Derivatives are kept only as normal equations."""

    def __init__(self, squares: Squares, starts: Floats) -> None:
        self._squares, self._stepped = squares, squares.stepped
        count, size = len(starts), len(self._stepped)
        self._lower, self._upper = squares.lower[self._stepped], squares.upper[self._stepped]
        here = squares._project(starts)
        self._points, self._costs = here.points.copy(), here.costs.copy()
        self._normal, self._gradient = np.zeros((count, size, size)), np.zeros((count, size))
        self._scales, self._damping = np.zeros((count, size)), np.full(count, _FIRST_DAMPING)
        self._rounding = np.zeros(count)  # of each cost
        self._setbacks = np.zeros(count, int)
        self._slopes: Floats | None = None  # of the rows that bend, with their residuals' weights
        self._has_slopes = np.zeros(count, bool)
        self._differences = _Differences(squares, starts)
        self._live = np.flatnonzero(self._costs < np.inf)
        if size and len(self._live):
            self._measure(self._live, here if len(self._live) == count else here.rows(self._live))

    def run(self, steps: int, tolerance: float, leader: float | None) -> Ends:
        points, costs, live = self._points, self._costs, self._live
        converged, slow = costs < np.inf, np.zeros(len(costs), int)
        if not len(self._stepped):
            return Ends(points, costs, converged)
        for step in range(steps + 1):
            moves, predicted, possible, matrices = self._moves(live)
            enough = negligible = tolerance * costs[live] + self._rounding[live]
            if leader is not None and step:
                enough = np.maximum(enough, _LAGGING * (costs[live] - min(leader, costs.min())))
            stuck = self._damping[live] > _MOST_DAMPING
            going = (possible > enough) & (slow[live] < _SLOW_STEPS) & ~stuck
            converged[live] = ~(possible > negligible) | stuck | (~going & (enough == negligible))
            live = live[going]
            if step == steps or not len(live):
                break
            moves = moves[going]
            if (bending := self._has_slopes[live]).any():
                moves[bending] += self._bends(
                    live[bending], moves[bending], matrices[going][bending]
                )
            there = self._squares.rows(live)._project(self._moved(live, moves))
            gains = costs[live] - there.costs
            won, ratios = gains > 0, gains / predicted[going]
            factors = np.where(ratios > 0.75, 0.1, np.where(ratios > 0.25, 0.5, 3.0))
            damping = self._damping[live]
            self._setbacks[live] += ~(ratios > 0.75)
            self._damping[live] = np.where(won, damping * factors, np.maximum(10 * damping, 1e-7))
            # A short step in a narrow valley is no sign of the end while the damping still falls.
            crawls = (gains < enough[going]) & ((ratios < 0.75) | (damping < _LEAST_DAMPING))
            slow[live] = np.where(won, (slow[live] + 1) * crawls, slow[live])
            if won.any():
                moved, there = live[won], there if won.all() else there.rows(won)
                points[moved], costs[moved] = there.points, there.costs
                self._measure(moved, there)
        return Ends(points, costs, converged)

    def _moved(self, rows: Indices, moves: Floats) -> Floats:
        points = self._points[rows]
        points[:, self._stepped] = (points[:, self._stepped] + moves).clip(self._lower, self._upper)
        return points

    def _bends(self, rows: Indices, moves: Floats, matrices: Floats) -> Floats:
        """Return the second-order corrections of steps, from the residuals a little way along."""
        assert self._slopes is not None
        squares, scales = self._squares.rows(rows), self._scales[rows]
        residuals = squares._project(self._moved(rows, _PROBE * moves)).curves - squares.target
        straight = self._gradient[rows] + _PROBE * np.vecdot(self._normal[rows], moves[:, None])
        excess = np.vecdot(self._slopes[rows], residuals[:, None]) - straight
        bends = -_solve(matrices, excess / scales) / _PROBE**2
        modest = np.linalg.norm(bends, axis=1) < _MOST_BEND * np.linalg.norm(moves * scales, axis=1)
        return np.where(modest[:, None], bends / scales, 0.0)

    def _moves(self, rows: Indices) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the damped steps, their predicted gains, those of undamped ones, the matrices."""
        scales, at = self._scales[rows], self._points[rows][:, self._stepped]
        gradient = self._gradient[rows] / scales
        normal = self._normal[rows] / (scales[:, :, None] * scales[:, None])
        held = np.where(gradient > 0, at <= self._lower, at >= self._upper)
        if held.any():
            gradient, normal = gradient * ~held, normal * ~(held[:, :, None] | held[:, None])
        damping = np.full((2, len(rows), 1, 1), _LEAST_DAMPING)
        damping[0, :, 0, 0] += self._damping[rows]
        matrices = normal + damping * np.eye(len(self._stepped))
        moves, undamped = -_solve(matrices, gradient)
        low, high = (self._lower - at) * scales, (self._upper - at) * scales
        beyond = ((moves < low) | (moves > high)).any(axis=1)
        if beyond.any():
            parts = matrices[0], gradient, low, high, moves
            moves[beyond] = _within_bounds(*(part[beyond] for part in parts))
        predicted = -np.vecdot(moves, 2 * gradient + np.vecdot(normal, moves[:, None]))
        return moves / scales, predicted, np.abs(np.vecdot(undamped, gradient)), matrices[0]

    def _measure(self, rows: Indices, here: _Projected) -> None:
        """Take forward differences at new points, and form the normal equations."""
        squares, signal = self._squares.rows(rows), here.signal()
        changes, probes = self._differences.take(rows, here, signal)
        residuals = here.residuals(squares.target)
        if here.basis.size:
            changes -= (changes @ here.basis.swapaxes(1, 2)) @ here.basis
        normal = changes @ changes.swapaxes(1, 2)
        # What is left of a column may be only rounding, as of a factor beside a linear one.
        left = np.sqrt(np.einsum("sjj->sj", normal))
        inverse = np.where(left > 10 * squares.precision * signal, 1 / probes, 0.0)
        self._normal[rows] = normal * inverse[:, :, None] * inverse[:, None]
        self._gradient[rows] = np.vecdot(changes, residuals[:, None]) * inverse
        if len(self._stepped) > 1 and (bending := self._setbacks[rows] >= _SETBACKS).any():
            if self._slopes is None:
                self._slopes = np.empty((len(self._points), *changes.shape[1:]))
            weights = 1.0 if here.weights is None else here.weights[bending, None]
            self._slopes[rows[bending]] = changes[bending] * inverse[bending, :, None] * weights
            self._has_slopes[rows[bending]] = True
        scales = np.maximum(left * np.abs(inverse), _SCALE_MEMORY * self._scales[rows])
        self._scales[rows] = np.maximum(scales, 1e-150)
        error = squares.precision * signal[:, 0]
        self._rounding[rows] = error * (error + np.sqrt(here.costs / residuals.shape[1]))


class _Differences:
    """Finite differences, with a step for each row and parameter that adapts to what it shows."""

    def __init__(self, squares: Squares, starts: Floats) -> None:
        self._squares, self._stepped = squares, squares.stepped
        self._lower, self._upper = squares.lower[self._stepped], squares.upper[self._stepped]
        self._root = squares.precision ** (1 / 3 if squares.central else 1 / 2)
        sizes = np.abs(starts[:, self._stepped])
        self._sizes = np.where(sizes > 0, sizes, np.fmin(1.0, self._upper - self._lower))
        self._lengths = math.sqrt(squares.precision) * self._sizes

    def take(
        self, rows: Indices, here: _Projected, signal: Floats, lengthen: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the weighted changes of the curves, and the steps that made them.

        Steps that prove far too long are taken again, and to `lengthen` also those too short.
        """
        changes, shares, steps = self._once(rows, here, signal)
        # A step relative to the parameter may leap over a narrow feature far from 0.
        longest = 1e3 * self._root if lengthen else min(30 * math.sqrt(self._root), _LEAP)
        shortest = 1e-3 * self._root * lengthen
        for _ in range(_RETAKES):
            if not (
                again := ((shares > max(longest, 10 * self._root)) | (shares < shortest)).any(
                    axis=1
                )
            ).any():
                break
            retaken, shortest = self._once(rows[again], here.rows(again), signal[again]), 0.0
            changes[again], shares[again], steps[again] = retaken
        return changes, steps

    def _once(
        self, rows: Indices, here: _Projected, signal: Floats
    ) -> tuple[Floats, Floats, Floats]:
        at = here.points[:, self._stepped]
        sizes = np.abs(at)
        longest = max(1e-3, 3 * self._root) * np.maximum(sizes, self._sizes[rows])
        lengths = np.maximum(np.minimum(self._lengths[rows], longest), 4 * EPS * sizes)
        forward = (at + lengths <= self._upper) | (self._upper - at > at - self._lower)
        moved = np.where(forward, at + lengths, at - lengths).clip(self._lower, self._upper)
        changes = self._curves_with(here.points, moved)
        if self._squares.central:
            at = (2 * at - moved).clip(self._lower, self._upper)
            changes -= self._curves_with(here.points, at)
        else:
            changes -= here.curves[:, None]
        if here.weights is not None:
            changes *= here.weights[:, None]
        shares = np.sqrt(np.vecdot(changes, changes)) / (signal + 1e-150)
        if (failed := ~(shares < np.inf)).any():
            changes[failed], shares[failed] = 0.0, 0.0
        # The next steps aim at a change that balances rounding against curvature.
        self._lengths[rows] = lengths * np.fmin(3 * self._root / shares, 1e3)
        return changes, shares, moved - at

    def _curves_with(self, points: Floats, values: Floats) -> Floats:
        """Return the curves (S, N, M) with each stepped parameter in turn set to its value."""
        count = len(self._stepped)
        probes = np.repeat(points[:, None], count, axis=1)
        probes[:, np.arange(count), self._stepped] = values
        return self._squares.curves(probes.reshape(-1, points.shape[1])).reshape(*values.shape, -1)


def _solve_linear(
    columns: Floats, target: Floats, weights: Floats | None, ends: Floats, precision: float
) -> tuple[Floats, Floats]:
    """Return the best amounts of columns (L, S, M) between two `ends`, and a basis of the free."""
    table = np.empty((len(columns) + 1, *columns.shape[1:]))
    table[:-1], table[-1] = columns, target
    if weights is not None:
        table *= weights
    amounts, triangle = _orthogonalize(table, precision)
    low, high = ends.min(axis=0), ends.max(axis=0)
    rows = np.flatnonzero(((amounts < low) | (amounts > high)).any(axis=1))
    if len(rows):
        triangle = triangle[rows]
        norms = np.sqrt(np.einsum("sij,sij->sj", triangle, triangle))[:, :-1] + 1e-150
        unit = triangle[:, :, :-1] / norms[:, None]
        normal = unit.swapaxes(1, 2) @ unit + 1e3 * EPS * np.eye(len(columns))
        gradient = -np.einsum("sij,si->sj", unit, triangle[:, :, -1])
        inside = _within_bounds(normal, gradient, low * norms, high * norms, amounts[rows] * norms)
        free = (low * norms < inside) & (inside < high * norms)
        amounts[rows] = inside / norms
        # The free columns span a part of the basis, which is found in its own coordinates.
        part = np.zeros((len(table), *free.shape))
        part[:-1] = np.moveaxis(unit * free[:, None], 2, 0)
        _orthogonalize(part, precision)
        table[:-1, rows] = (part[:-1].swapaxes(0, 1) @ table[:-1, rows].swapaxes(0, 1)).swapaxes(
            0, 1
        )
    return amounts, table[:-1]


def _orthogonalize(table: Floats, precision: float) -> tuple[Floats, Floats]:
    """Fit the last row of each (L + 1, M) table by the others, with modified Gram-Schmidt.

    Those become an orthonormal basis. Return their amounts, and the triangular factor. A row that
    depends on earlier ones gets no share.
    """
    size = len(table) - 1
    triangle = np.zeros((table.shape[1], size, size + 1))
    inverses = np.empty((table.shape[1], size))
    for k in range(size):
        squares, taken = np.vecdot(table[k], table[k]), triangle[:, :k, k]
        new = squares > precision**1.5 * np.vecdot(taken, taken) + 1e-290
        inverses[:, k] = np.where(new, squares**-0.5, 0.0)
        table[k] *= inverses[:, k, None]
        shares = np.vecdot(table[k + 1 :], table[k])
        triangle[:, k, k], triangle[:, k, k + 1 :] = squares * inverses[:, k], shares.T
        if k + 1 < size:
            table[k + 1 :] -= shares[:, :, None] * table[k]
    amounts = np.zeros_like(inverses)
    for k in reversed(range(size)):
        rest = triangle[:, k, -1] - np.vecdot(triangle[:, k, :-1], amounts)
        amounts[:, k] = rest * inverses[:, k]
    return amounts, triangle


def _within_bounds(
    normal: Floats, gradient: Floats, low: Floats, high: Floats, free_minima: Floats
) -> Floats:
    """Minimize quadratics within bounds, by a few passes of a primal-dual active set method."""
    x, identity = free_minima.clip(low, high), np.eye(gradient.shape[1])
    held = x != free_minima
    for _ in range(_ACTIVE_SET_PASSES if len(identity) > 1 else 0):
        matrices = np.where(held[:, :, None], identity, normal)
        solved = np.where(held, x, _solve(matrices, np.where(held, x, -gradient)))
        x = solved.clip(low, high)
        slopes = gradient + np.vecdot(normal, x[:, None])
        before, held = held, (x != solved) | (held & np.where(slopes > 0, x <= low, x >= high))
        if (held == before).all():
            break
    return x


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return vectors / matrices[..., 0]
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one singular matrix fails them all
        inverses = np.linalg.pinv(np.where(np.isfinite(matrices), matrices, 0.0))
        return np.vecdot(inverses, vectors[..., None, :])

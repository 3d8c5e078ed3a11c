"""Fits of many curves at once, which lend each other their fits as starts.

One curve gets the whole global search. Its fit, variants of it and later the other curves' fits
make a *library*. Each curve descends from the entry that matches it best. If that leaves more than
noise, or explains little, the curve gets rounds of differential evolution: its own fit crossed with
the library's. The worst of those that still resist get the whole search, for as long as that pays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skde.numerics import Floats, Indices, Mask
from skde.numerics.covariance import covariances
from skde.numerics.marquardt import Ends, Squares

from ._solve import Settings
from .model._model import Model
from .search._best import Found, find_best
from .search._equal import ALIAS, Symmetries, unaliased
from .search._patterns import Axis, is_white, patterned
from .search._problem import FitProblem, exact_cost
from .search._search import NEAR
from .search._starts import Starts

_ENTRIES, _VARIANTS = 192, 64  # fits in the library, and the variants beside them
_NUMBERS_IN_LIBRARY = 2**22  # of its curves, which limits it for very long ones
_CHILDREN = 16  # of a curve in a round
_IDLE_ROUNDS, _MOST_ROUNDS = 3, 20
_IDLE_SEARCHES = 2  # in a row, after which the curves that resist are taken to be at their best
_MOST_EXEMPLARS = 8  # curves that are searched for a first fit
_MOST_MISSES = 8  # steep fits in a row that prove to be no aliases
_STRAY = 30  # times what nine fits in ten stay below
_GROSS = 4.5  # standard deviations of a pattern, for which a curve may get a search of its own
_EARNED = 0.25  # of a further search, by each stack, in case the curves have changed their kind
_STEPS, _TRIAL_STEPS = 60, 8  # of a descent, and of one that has yet to beat its parent
_CLOSE_ENOUGH, _SAME = 1e-4, 0.05  # in chi-square
_LITTLE = 0.5  # a fit that leaves this share of a curve's variance explains little


class Stack(NamedTuple):
    """Curves as rows of real numbers. Their weights are 0 at gaps, and None if all are 1."""

    target: Floats
    weights: Floats | None

    @property
    def counts(self) -> Indices:
        if self.weights is None:
            return np.full(len(self.target), self.target.shape[1])
        return np.count_nonzero(self.weights, axis=1)

    def deviations(self) -> Floats:
        """Return each curve less its mean, weighted."""
        if self.weights is None:
            return self.target - self.target.mean(axis=1, keepdims=True)
        means = np.average(self.target, axis=1, weights=self.weights**2, keepdims=True)
        return np.asarray((self.target - means) * self.weights)


class StackFits(NamedTuple):
    points: Floats
    covariance: Floats
    chi2: Floats
    freedom: Indices
    success: Mask


@dataclass(eq=False)
class _Work:
    """A stack while it is being fitted."""

    squares: Squares
    stack: Stack
    ends: Ends
    freedom: Indices
    flat_costs: Floats  # of each curve's mean
    exact_costs: Floats
    doubted: Mask  # by its own global search

    def units(self, rows: Indices | slice = slice(None)) -> Floats:
        """Return by how much each cost rises at one standard error."""
        return np.maximum(self.ends.costs[rows] / self.freedom[rows], self.exact_costs[rows])

    def offer(self, rows: Indices, ends: Ends) -> Floats:
        """Take the ends that are better, and return their gains in chi-square."""
        costs = self.ends.costs[rows]
        better = ends.costs < costs - np.nan_to_num(_SAME * self.units(rows) * ~ends.converged)
        for own, new in zip(self.ends, ends):
            own[rows[better]] = new[better]
        return np.where(better, (costs - ends.costs) / self.units(rows), 0.0)


class Library:
    """Fits stack after stack. The `model`'s data have the x, and one curve's shape and type."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings, self._rng = model, settings, settings.rng
        self._entries: Floats = np.empty((0, len(model.parameters.lower)))
        self._idle_searches = 0.0

    def begin(self, stack: Stack) -> bool:
        """Search the clearest of some curves, to learn the model; return whether any has a fit."""
        deviations = stack.deviations()
        clearness = (
            np.nan_to_num(patterned(deviations) / np.vecdot(deviations, deviations)) * stack.counts
        )
        # The very clearest may be odd in other ways.
        order = np.roll(np.argsort(-clearness, kind="stable"), -(len(clearness) // 20))
        for row in order[:_MOST_EXEMPLARS]:
            problem, found = self._search(stack, row, self._entries)
            if found is not None and found.cost < math.inf:
                self._learn(stack, row, problem, found)
                return True
            self._model.first_error = self._model.first_error or problem.model.first_error
        return False

    def fit(self, stack: Stack) -> StackFits:
        squares = replace(self._problem.squares(), target=stack.target, weights=stack.weights)
        freedom = np.maximum(stack.counts - self._entries.shape[1], 1)
        starts = np.tile(self._model.parameters.start, (len(freedom), 1))
        if self._settings.effort and len(squares.stepped):
            starts = self._match(squares, stack)
        flat_costs = replace(squares, target=stack.deviations(), weights=None).weigh(np.zeros(1))[0]
        ends = squares.descend(starts, _STEPS, _CLOSE_ENOUGH / freedom.max())
        exact = exact_cost(flat_costs, squares.weigh(np.zeros(1))[0], squares.precision)
        work = _Work(squares, stack, ends, freedom, flat_costs, exact, np.zeros(len(freedom), bool))
        if self._settings.effort and len(squares.stepped):
            self._improve(work)
        return self._conclude(work)

    def _search(self, stack: Stack, row: int, seeds: Floats) -> tuple[FitProblem, Found | None]:
        """Give one curve the whole global search."""
        data, settings, parameters = self._model.data, self._settings, self._model.parameters
        y, size = stack.target[row], data.y.size
        data = data._replace(y=y[:size] + 1j * y[size:] if len(y) > size else y)
        if stack.weights is not None:
            used = stack.weights[row, :size] > 0
            data = data._replace(used=used, weights=stack.weights[row, :size][used])
        problem = FitProblem(self._model.on(data), settings.loss)
        if parameters.is_guessed or not settings.effort:
            seeds = np.vstack([seeds, parameters.start])
        return problem, find_best(problem, seeds, None, self._rng, settings.effort, broadcast=True)

    def _learn(self, stack: Stack, row: int, problem: FitProblem, found: Found) -> None:
        """Learn from one curve's search how to call the model, its symmetries and some starts."""
        parameters, data = problem.parameters, self._model.data._replace(x=problem.model.data.x)
        whole = FitProblem(problem.model.on(data), problem.loss)
        self._starts = Starts(whole.axes, stack.target[row], parameters, self._rng)
        self._starts.attend_to(whole.per_observation(self._bridged(stack, whole.axes)[row]))
        if not self._settings.effort:
            problem.survey(self._starts, found.point[None], self._rng, broadcast=True)
        whole.model = self._model = problem.model.on(data)
        whole.linear, whole.precision, self._problem = problem.linear, problem.precision, whole
        self._is_alias_meant = found.smoother is not None
        self._entries, self._symmetries = found.point[None], None
        if len((squares := problem.squares()).stepped):
            level = found.cost + _SAME * problem.unit(found.cost)
            self._symmetries = Symmetries(squares, found.point, parameters.guess, level)
            self._symmetries.learn()

    def _variants(self, count: int) -> Floats:
        """Return entries moved by the differences of others, and fresh points of their sizes."""
        first, second, third = self._entries[
            self._rng.integers(len(self._entries), size=(3, count))
        ]
        moved = self._starts.fold(first + self._rng.random((count, 1)) * (second - third))
        fresh = (second == third).all(axis=1) | (self._rng.random(count) < 0.3)
        self._starts.renew()
        variants = np.where(fresh[:, None], self._starts.around(first[0], count), moved)
        roughness = self._problem.roughness(np.vstack([first[0], variants]))  # leave out aliases
        return variants[roughness[1:] <= max(ALIAS, 1.5 * roughness[0])]

    def _match(self, squares: Squares, stack: Stack) -> Floats:
        """Return for each curve the entry that would fit it best, under the mean weights."""
        size = _NUMBERS_IN_LIBRARY // ((len(squares.linear.indices) + 1) * stack.target.shape[1])
        variants = self._variants(_VARIANTS + _ENTRIES - len(self._entries))
        entries = np.vstack([self._entries, variants])[: max(size, 1)]
        base, columns = squares.columns(entries)
        base = base + np.zeros((len(entries), stack.target.shape[1]))
        curves, weights = stack.target, np.ones(1)
        if stack.weights is not None:
            shapes = stack.weights / stack.weights.max(axis=1, keepdims=True)
            curves, weights = self._bridged(stack, self._problem.axes), shapes.mean(axis=0)
        curves, base, columns = curves * weights, base * weights, columns * weights
        sound = np.isfinite(base).all(axis=1) & np.isfinite(columns).all(axis=(0, 2))
        base[~sound], columns[:, ~sound] = 0.0, 0.0
        costs = np.where(sound, np.vecdot(base, base), math.inf) - 2 * (
            curves @ base.T if base.any() else 0
        )
        if len(columns):
            columns /= np.abs(columns).max(axis=2, keepdims=True) + 1e-300
            bases, triangles = np.linalg.qr(np.moveaxis(columns, 0, 2))
            bases *= (np.abs(np.einsum("sll->sl", triangles)) > 1e-9)[:, None]
            for basis in np.moveaxis(bases, 2, 0):
                costs = costs - np.square(curves @ basis.T - np.vecdot(base, basis))
        return np.asarray(
            entries[np.broadcast_to(costs, (len(curves), len(entries))).argmin(axis=1)]
        )

    def _bridged(self, stack: Stack, axes: list[Axis]) -> Floats:
        """Return the curves with each gap filled by the mean of the values on its two sides."""
        if stack.weights is None:
            return stack.target
        size = self._model.data.y.size
        order = np.arange(size)[axes[0].order if axes else slice(None)]
        curves = stack.target.reshape(-1, size).copy()
        known, places = stack.weights.reshape(-1, size)[:, order] > 0, np.arange(size)
        if not known.all():
            before = np.maximum.accumulate(np.where(known, places, -1), axis=1)
            after = np.minimum.accumulate(np.where(known, places, size)[:, ::-1], axis=1)[:, ::-1]
            sides = np.where(before < 0, after, before), np.where(after == size, before, after)
            curves[:, order] = sum(np.take_along_axis(curves, order[side], 1) for side in sides) / 2
        return curves.reshape(stack.target.shape)

    def _residuals(self, work: _Work, rows: Indices) -> Floats:
        """Return one residual for each observation, with outliers tamed as the loss tames them."""
        squares = work.squares.rows(rows)
        residuals = squares.curves(work.ends.points[rows]) - squares.target
        if squares.weights is not None:
            residuals *= squares.weights
        if squares.loss is not None:
            residuals *= squares.loss(residuals**2)[1]
        return residuals.reshape(len(rows), -1, self._model.data.y.size).sum(axis=1)

    def _patience(self, work: _Work, rows: Indices) -> Floats:
        """Return the rounds without gain that each fit deserves: none if it looks right."""
        if not len(rows):
            return np.zeros(0)
        residuals, costs = self._residuals(work, rows), work.ends.costs[rows]
        counts = work.stack.counts[rows] * residuals.shape[1] // work.stack.target.shape[1]
        white = is_white(residuals, self._problem.axes, counts) | (costs <= work.units(rows))
        weak = ~work.ends.converged[rows] | (costs >= _LITTLE * work.flat_costs[rows])
        # If whole searches mend nothing, the patterns are the model's fault and no reason to go on.
        misfits = self._idle_searches > _IDLE_SEARCHES * self._settings.effort - 1
        gross = self._patterns(work, rows, residuals) > 0
        # Two components that cancel each other at huge heights can pass for one and a half.
        sizes = np.abs(work.ends.points)
        strays = (sizes[rows] > _STRAY * np.quantile(sizes, 0.9, axis=0)).any(axis=1) & ~weak
        return np.where((gross & (not misfits)) | strays, _IDLE_ROUNDS, weak | ~white)

    def _patterns(self, work: _Work, rows: Indices, residuals: Floats) -> Floats:
        """Return the share of each curve's variance that is left as a pattern beyond all chance."""
        axes = self._problem.axes
        residuals = residuals[:, axes[0].order] if axes else residuals
        chance = _GROSS * np.vecdot(residuals, residuals) / np.sqrt(work.freedom[rows])
        shares = (patterned(residuals) - chance) / work.flat_costs[rows]
        return np.where(
            work.ends.costs[rows] <= work.units(rows), 0.0, np.nan_to_num(shares, nan=1)
        )

    def _improve(self, work: _Work) -> None:
        effort, rows = self._settings.effort, np.arange(len(work.freedom))
        patience, idle = self._patience(work, rows), np.zeros(len(rows))
        self._unalias(work, rows[patience == 0])
        self._admit(work, rows[patience == 0])
        self._idle_searches = max(self._idle_searches - _EARNED, 0.0)
        for _ in range(math.ceil(_MOST_ROUNDS * effort)):
            if not len(due := rows[idle < np.maximum(patience * effort, effort - 1)]):
                break
            idle[due] += 1
            gained = due[self._evolve(work, due, guided=idle[due] > 1) > self._by_chance(work) / 2]
            self._unalias(work, gained)
            patience[gained], idle[gained] = self._patience(work, gained), 0
            self._admit(work, gained[patience[gained] == 0])
        self._search_worst(work, rows[patience > 0])

    def _unalias(self, work: _Work, rows: Indices) -> None:
        """Fold back the waves that a descent has taken to an alias."""
        problem, (points, costs, _), misses = self._problem, work.ends, 0
        rows = rows[costs[rows] < _LITTLE * work.flat_costs[rows]]
        if self._is_alias_meant or not len(rows):
            return
        for row in rows[problem.roughness(points[rows]) > ALIAS]:
            squares, point = work.squares.rows(row), points[row]
            plain = unaliased(problem, squares, point, NEAR * work.units()[row])
            misses = misses + 1 if plain is point else 0
            if misses == _MOST_MISSES:  # the curves are steep for another reason
                return
            points[row], costs[row] = plain, squares.project(plain[None])[1][0]

    def _evolve(self, work: _Work, rows: Indices, guided: Mask) -> Floats:
        """Descend from the best of each curve's children, and return the gains."""
        squares, tolerance = work.squares, _CLOSE_ENOUGH / work.freedom.max()
        sorts = self._children(work, rows, guided)
        gains = np.zeros(len(rows))
        for children in sorts:  # each has its turn, since some would only return to their parent
            costs = squares.rows(np.tile(rows, len(children))).project(np.concatenate(children))[1]
            starts = children[costs.reshape(-1, len(rows)).argmin(axis=0), np.arange(len(rows))]
            ends = squares.rows(rows).descend(starts, _TRIAL_STEPS, 1e3 * tolerance)
            if (ahead := ends.costs < work.ends.costs[rows]).any():
                ends = squares.rows(rows[ahead]).descend(ends.points[ahead], _STEPS, tolerance)
                gains[ahead] += work.offer(rows[ahead], ends)
        return gains

    def _children(self, work: _Work, rows: Indices, guided: Mask) -> list[Floats]:
        """Return entries and variants, and each curve's fit crossed with those: (child, curve, N).

        The crosses of `guided` curves come from their residuals instead, as in a single search.
        """
        stepped, own = work.squares.stepped, work.ends.points[rows]
        count = _CHILDREN * (1 + len(stepped) // 3)
        donors = np.vstack([self._entries, self._variants(_ENTRIES)])
        donors = donors[self._rng.integers(len(donors), size=(count, len(rows)))]
        changed = np.zeros(donors.shape, bool)
        few = self._starts.choose_few(count * len(rows), len(stepped))
        changed[:, :, stepped] = few.reshape(count, len(rows), -1)
        crosses, none = np.where(changed, donors, own), np.zeros(own.shape[1], bool)
        residuals = self._residuals(work, rows[guided]) if guided.any() else ()
        for place, signal in zip(np.flatnonzero(guided), residuals):
            self._starts.attend_to(signal)
            bred = self._starts.breed(own[[place]], count, stepped, none, free=True)
            scanned = self._rng.permutation(self._starts.scan(own[place], stepped))
            crosses[:, place] = np.vstack([scanned[: count // 2], bred])[:count]
        return [donors[: count // 2], crosses]

    def _search_worst(self, work: _Work, rows: Indices) -> None:
        """Give the whole search to the curves that leave most pattern, while that mends them."""
        if not len(rows):
            return
        shares = self._patterns(work, rows, self._residuals(work, rows))
        for place in np.argsort(-shares, kind="stable"):
            row = int(rows[place])
            if self._idle_searches >= _IDLE_SEARCHES * self._settings.effort:
                break
            if shares[place] <= 0 and work.ends.costs[row] < _LITTLE * work.flat_costs[row]:
                continue
            self._idle_searches += 1
            if (found := self._search(work.stack, row, work.ends.points[[row]])[1]) is None:
                continue
            work.doubted[row] = found.doubt is not None
            end = Ends(found.point[None], np.array([found.cost]), np.array([found.converged]))
            if work.offer(np.array([row]), end)[0] > self._by_chance(work):
                self._idle_searches = 0
                self._admit(work, np.array([row]))

    def _by_chance(self, work: _Work) -> float:
        """Return a gain in chi-square that a search seldom wrings from noise."""
        return 2 * math.log(work.stack.target.shape[1]) + 3 * self._entries.shape[1]

    def _admit(self, work: _Work, rows: Indices) -> None:
        """Put fits into the library, in place of up to half of its entries."""
        new = self._rng.permutation(work.ends.points[rows])
        kept = self._rng.permutation(self._entries)[: max(_ENTRIES - len(new), _ENTRIES // 2)]
        self._entries = np.vstack([kept, new[: _ENTRIES - len(kept)]])

    def _conclude(self, work: _Work) -> StackFits:
        squares, (points, costs, converged) = work.squares, work.ends
        loss, absolute, units = self._settings.loss, self._settings.absolute_sigma, work.units()
        if self._symmetries is not None:
            points = self._symmetries.apply(squares, points, costs + _SAME * units)
        residuals, slopes = squares.linearize(points)
        chi2 = terms = np.vecdot(residuals, residuals)
        if loss is not None:
            terms = loss(residuals**2)[0].sum(axis=1)
            slopes *= np.sqrt(loss.curvatures(residuals))[:, None]
        accuracy = 10 * math.sqrt(squares.precision)
        covariance, freedom = covariances(slopes, residuals, absolute, work.stack.counts, accuracy)
        if loss is not None and not absolute:
            covariance *= (terms / chi2)[:, None, None]
        success = converged & ~work.doubted & (terms <= costs + units)
        success &= np.isfinite(covariance).all(axis=(1, 2))
        if len(squares.stepped):  # a curve with next to no signal has many fits
            success &= work.flat_costs - costs > self._by_chance(work) * (
                1.0 if absolute else units
            )
        points[~np.isfinite(chi2)] = math.nan
        return StackFits(points, covariance, chi2, freedom, success)

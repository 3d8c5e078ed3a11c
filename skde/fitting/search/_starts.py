"""Starts for a fit, on the scales of its data, so that no unit is special.

Nothing is known of what a parameter means. But it is likely to be a place within the data, a length
or its inverse, a frequency or a period that they show, a size of the observations, or a pure
number. So there is one pool of such values, and each parameter draws from it: freely, or near the
magnitude that it has in a guess or a good fit. Places and waves also come from the residuals of the
best fit so far, which show what that still lacks.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from skde.fitting.model._parameters import Parameters
from skde.numerics import Floats, Indices, Mask

from ._patterns import Axis, middle

_SHARE = 12  # values in the pool, for each share that a kind has
_NEGATIVE = 0.15  # the chance of a minus sign on a length, a rate or a number
_NEAR = 0.7  # decades within which a value is near a magnitude
_OTHER_SIGN = 0.2  # the weight of a value near a magnitude, if its sign differs
_SCANNED = 2  # of the highest peaks in a periodogram
_ENOUGH = 3  # suitable values in the pool
_ANYWHERE = 0.3  # the chance of a draw from all of a parameter's bounds, and not from the pool
_RUNS = np.array([1, 1, 2, 2, 2, 3, 4])  # how many parameters side by side a variant changes
_SCATTERED = 0.3  # the chance that they are not side by side
_SOURCES = np.repeat(range(5), [7, 4, 3, 2, 4])  # of the new values, in the order of `breed`


class Starts:
    """Draws points within the bounds. `sizes` are the observations' magnitudes, without weights."""

    def __init__(
        self, axes: list[Axis], sizes: Floats, parameters: Parameters, rng: Generator
    ) -> None:
        self._axes, self._sizes, self._rng = axes, sizes, rng
        self._lower, self._upper, self.guess = parameters.lower, parameters.upper, parameters.guess
        self.size = float(np.abs(sizes).max()) or 1.0
        self._of_data: Floats | None = None
        self._of_residuals: Floats = np.empty(0)

    def attend_to(self, signal: Floats) -> bool:
        """Take places and waves from the data, or later from residuals; tell if a wave is real."""
        features: list[Floats] = [np.empty(0)]
        waves: list[Floats] = [np.empty(0)]
        for axis in self._axes:
            frequencies, heights = axis.periodogram(signal)
            highest = heights.argsort()[-_SCANNED:]
            waves.append(frequencies[highest[heights[highest] > axis.highest_by_chance()]])
            features += [self._places(axis, signal), self._waves(axis, frequencies, heights)]
        self._of_residuals, self._real_waves = np.concatenate(features), np.concatenate(waves)
        if self._of_data is None:
            self._of_data = self._of_residuals
            self.renew()
        return bool(len(self._real_waves))

    def renew(self) -> None:
        """Fill the pool with fresh values."""
        self._plain = np.concatenate([self._numbers(), *(self._along(axis) for axis in self._axes)])

    def draw(self, count: int, near: Floats | None = None) -> Floats:
        """Return fresh points, each parameter `near` a magnitude unless that is 0 or NaN."""
        rng, size = self._rng, len(self._lower)
        pool = np.concatenate([self._plain, self._of_data, self._of_residuals])
        weights = 1.0 * ((self._lower[:, None] <= pool) & (pool <= self._upper[:, None]))
        known = np.zeros(size, bool) if near is None else np.abs(near) > 0
        if near is not None and known.any():
            ratios = pool / near[known, None]
            distances = np.square(np.log10(np.abs(ratios)) / _NEAR)
            weights[known] *= np.where(ratios < 0, _OTHER_SIGN, 1.0) / (1 + distances * distances)
        totals = weights.cumsum(axis=1)
        marks = rng.random((size, count)) * totals[:, -1:]
        points = pool[[row.searchsorted(mark) for row, mark in zip(totals, marks)],].T
        # Where the pool has little to offer, the bounds or the magnitude itself must do.
        bounded = np.isfinite(self._upper - self._lower) & ~known
        chances = np.maximum(1 - totals[:, -1] / _ENOUGH, _ANYWHERE * bounded)
        if not chances.any():
            return points
        others = self._within_bounds(count)
        if near is not None:
            others = np.where(known, near * np.exp(rng.normal(size=points.shape)), others)
        return self.fold(np.where(rng.random(points.shape) < chances, others, points))

    def around(self, centre: Floats, count: int) -> Floats:
        """Return points that keep, nudge or redraw each parameter of a guess."""
        if np.isnan(centre).all():
            return self.draw(count)
        choices = self._rng.random((count, len(centre)))
        nudged = np.where(choices < 0.15, centre, self._nudge(np.tile(centre, (count, 1))))
        keeps = (choices < 0.45) & (np.abs(centre) > 0)
        return np.where(keeps, nudged, self.draw(count, centre))

    def breed(
        self, parents: Floats, count: int, stepped: Indices, idle: Mask, free: bool
    ) -> Floats:
        """Return variants of the `parents`, which come best first, in their `stepped` parameters.

        Each has a few parameters changed. These often lie side by side, as those of one peak do, or
        are those that are `idle` in the best parent. Unless draws are `free`, they keep near the
        parents' magnitudes.
        """
        rng, size = self._rng, len(stepped)
        children = parents[(len(parents) * rng.random(count) ** 3).astype(int)]
        changed = self.choose_few(count, size)
        if idle.any():
            children[::3] = parents[0]
            changed[::3] = idle[stepped] & (rng.random(changed[::3].shape) < 0.8)
        shape = count, len(idle)
        alike = self.draw(count, np.where(idle, math.nan, parents[0]))
        sources = {
            "alike": alike,
            "fresh": self.draw(count) if free else alike,
            "nudged": self._nudge(children),
            # Peaks are alike, so a value that suits one parameter may suit another.
            "borrowed": self._choice(parents[:, stepped].ravel(), shape),
            "residuals": self._choice(np.append(self._of_residuals, 0.0), shape) if free else alike,
        }
        donors = np.choose(self._choice(_SOURCES, shape), list(sources.values()))
        donors = np.where((self._lower <= donors) & (donors <= self._upper), donors, alike)
        children[:, stepped] = np.where(changed, donors[:, stepped], children[:, stepped])
        return children

    def scan(self, parent: Floats, stepped: Indices) -> Floats:
        """Return a fit with each parameter in turn set to each wave that its residuals show.

        Every other time, the next parameter is moved by a quarter turn, in case it is the phase.
        """
        values = _as_parameters(self._real_waves).ravel()
        points = np.tile(parent, (2, len(stepped), len(values), 1))
        for place, index in enumerate(stepped):
            points[1, place, :, stepped[(place + 1) % len(stepped)]] += math.pi / 2
            points[:, place, :, index] = values
        return self.fold(points.reshape(-1, len(parent)))

    def choose_few(self, count: int, size: int) -> Mask:
        """Return rows that mark a few of `size` parameters, mostly side by side."""
        rng = self._rng
        first, length = rng.integers(size, size=(count, 1)), self._choice(_RUNS, (count, 1))
        run = (np.arange(size) - first) % size < length
        scattered = (np.arange(size) == first) | (rng.random((count, size)) < 1.5 / (size + 1))
        return np.where(rng.random((count, 1)) < _SCATTERED, scattered, run)

    def _choice(self, values: np.ndarray, shape: int | tuple[int, ...]) -> np.ndarray:
        return values[(len(values) * self._rng.random(shape)).astype(np.intp)]

    def fold(self, points: Floats) -> Floats:
        """Reflect points into the bounds."""
        points = np.where(points < self._lower, 2 * self._lower - points, points)
        points = np.where(points > self._upper, 2 * self._upper - points, points)
        return points.clip(self._lower, self._upper)

    def _nudge(self, points: Floats) -> Floats:
        rng, shape = self._rng, points.shape
        nudged = points * np.exp(self._between(0.02, 1.0, shape) * rng.normal(size=shape))
        for axis in self._axes:  # the size of what may be a place is no guide to its moves
            places = (axis.low <= points) & (points <= axis.low + axis.span)
            moved = points + self._between(axis.step, axis.span / 4, shape) * rng.normal(size=shape)
            nudged = np.where(places & (rng.random(shape) < 0.5), moved, nudged)
        return self.fold(nudged)

    def _within_bounds(self, count: int) -> Floats:
        """Return points that are even between two bounds, or any distance inside a single one."""
        low, high, shape = self._lower, self._upper, (count, len(self._lower))
        shares = self._rng.random(shape)
        shares = np.where(self._rng.random(shape) < 0.5, shares, 1e-3**shares)
        from_high = np.abs(high) < np.abs(low)
        end = np.where(from_high, high, low)
        reach = np.where(np.isfinite(high - low), high - low, 100 * np.abs(end) + (end == 0))
        return np.where(np.isfinite(end), end + np.where(from_high, -1, 1) * shares * reach, shares)

    def _between(self, low: float, high: float, shape: int | tuple[int, ...]) -> Floats:
        return np.asarray(low * (high / low) ** self._rng.random(shape))

    def _signed(self, kinds: list[Floats]) -> Floats:
        values = np.concatenate(kinds)
        return np.where(self._rng.random(len(values)) < _NEGATIVE, -values, values)

    def _numbers(self) -> Floats:
        """Return values that owe nothing to the predictors."""
        rng, size, share = self._rng, self.size, _SHARE * max(len(self._axes), 1)
        lengths = [length for axis in self._axes for length in (axis.span, 1 / axis.span)]
        scales = [1.0, size, 1 / size, *lengths]
        return self._signed(
            [
                self._between(0.1, 10, 4 * share),
                rng.uniform(0, 2 * math.pi, 2 * share),
                self._between(1e-3, 1e3, share),
                np.abs(self._choice(self._sizes, share)) + 1e-3 * size,
                size * self._between(0.1, 10, share),
                self._between(0.1, 100, share // 2) / size,
                math.log(size) + rng.normal(0, 2, share // 2),
                # A model may have constants of nature in it, which hide the units.
                self._between(1e-6 * min(scales), 1e6 * max(scales), 2 * share),
                self._between(1e-30, 1e30, share // 2),
            ]
        )

    def _along(self, axis: Axis) -> Floats:
        """Return places and lengths on an axis, and what is made of those."""
        rng, share, few = self._rng, _SHARE, _SHARE // 2
        places = self._choice(axis.values, 3 * share)
        reach = max(axis.span, abs(axis.low))
        lengths = self._between(axis.step, 2 * axis.span, 10 * share)
        lengths[::5] = np.abs(places[: 2 * share]) + axis.step
        lengths[1::10] = reach * self._between(0.1, 30, share)
        sizes = self.size * self._between(0.1, 10, few)
        some = self._choice(lengths, few)
        made = [some**2, some**-2, sizes / some, some / sizes, sizes * some, 1 / (sizes * some)]
        return np.concatenate(
            [
                places + axis.step * rng.normal(0, 0.5, len(places)),
                axis.low + axis.span * rng.uniform(-0.2, 1.2, share),
                np.log(some) / self._choice(np.log([math.e, 1 / math.e, 10, 0.1]), few),
                self._signed([lengths[: 5 * share], 1 / lengths[5 * share :], *made]),
            ]
        )

    def _places(self, axis: Axis, signal: Floats) -> Floats:
        """Return places where the signal stands out."""
        totals = signal - middle(signal)
        totals *= 1 / (np.abs(totals).max() + 1e-300)
        totals *= totals
        np.cumsum(np.square(totals, out=totals), out=totals)
        rows = totals.searchsorted(totals[-1] * self._rng.random(3 * _SHARE))
        return np.asarray(axis.values[rows] + axis.step * self._rng.normal(0, 0.5, len(rows)))

    def _waves(self, axis: Axis, frequencies: Floats, heights: Floats) -> Floats:
        """Return a periodogram's peaks as frequencies and periods, in turns and in radians."""
        if not len(frequencies) or not heights.sum() > 0:
            return np.empty(0)
        rng, count = self._rng, 4 * _SHARE
        totals = np.sqrt(heights).cumsum()
        drawn = frequencies[totals.searchsorted(totals[-1] * rng.random(count))]
        drawn = np.abs(drawn + rng.normal(0, 0.1 / axis.span, count))
        drawn /= 1 + (rng.random(count) < 0.15)  # a square of a wave has twice its frequency
        return _as_parameters(drawn)[np.arange(count) % 3, np.arange(count)]


def _as_parameters(frequencies: Floats) -> Floats:
    return np.array([frequencies, 2 * math.pi * frequencies, 1 / frequencies])

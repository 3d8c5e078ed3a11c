"""A model and its data as a sum of squares, with what has been learned of the model."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from skde.fitting.model._data import FitData, Loss, as_arrays
from skde.fitting.model._model import Model, agree
from skde.numerics import EPS, Floats
from skde.numerics.marquardt import Linear, Squares

from ._patterns import Axis, middle, read_axes
from ._starts import Starts
from ._survey import find_linear, measure_precision

_SAMPLE, _MANY = 800, 4000  # observations that a search looks at, if there are over so many
_HUGE = 200_000  # observations, from which memory counts for more than a descent's speed
_TRIAL_POINTS, _MOST_TRIALS = 6, 40  # plain calls that show how a model behaves, and their rounds
_BROADCAST_POINTS = 16  # for the test of linearity, where points cost little
_EXACT = 1e-9  # residuals below this share of the data's spread count as those of an exact fit
_SHIFT = 1e-3  # of the step between observations, to take the slope of a curve
_FEWEST_STEPS = 6  # along an axis, for a wave to have an alias there


def exact_cost(flat_cost: Any, signal: Any, precision: float) -> Any:
    """Return the cost of an exact fit, given those of a constant and of a curve of zeros."""
    return _EXACT**2 * flat_cost + (10 * precision) ** 2 * signal + 1e-300


class FitProblem:
    """The cost of a point, on all of the data or on a sample.

    Attributes
    ----------
    surveyed : FitData
        The data, or a fixed sample of them, on which the model's properties are tested.
    sampled : bool
        The data are many and the model takes each by itself, so a search can do with a sample.
    """

    def __init__(self, model: Model, loss: Loss | None) -> None:
        self.model, self.loss, self.parameters = model, loss, model.parameters
        self.target = model.data.weighted(model.data.y.ravel())
        self.freedom = max(len(self.target) - len(self.parameters.lower), 1)
        self.linear, self.precision, self.sampled = Linear(), EPS, False
        self.surveyed = model.data
        self.flat_cost = self.cost(self.target - self.target.mean())  # of a constant
        self._signal = float(self.target @ self.target)
        self._witnesses: Floats = np.empty((0, len(self.parameters.lower)))

    @cached_property
    def axes(self) -> list[Axis]:
        """The predictors, or else the order of the observations."""
        data = self.model.data
        axes = read_axes(data.predictors())
        self._has_predictors = bool(axes)
        return axes or read_axes([data.counted(np.arange(float(data.y.size)))])

    def squares(self, data: FitData | None = None) -> Squares:
        target = self.target if data is None else data.weighted(data.y.ravel())
        curves = partial(self.model.curves, data=data)
        lower, upper = self.parameters.lower, self.parameters.upper
        return Squares(curves, target, lower, upper, None, self.loss, self.linear, self.precision)

    def lean_squares(self) -> Squares:
        """Return the squares of all data, without projection where its tables would be huge."""
        squares = self.squares()
        return squares.without_projection() if len(self.target) > _HUGE else squares

    def residuals(self, point: Floats) -> Floats:
        """Return the weighted residuals, from a plain call."""
        data = self.model.data
        values = self.model.plain_values(point[None], data)[0]
        values -= data.y.ravel()
        return data.weighted(values)

    def roots(self, point: Floats) -> Floats:
        """Return residuals whose sum of squares is the cost, whatever the loss."""
        residuals = self.residuals(point)
        if self.loss is None:
            return residuals
        return np.asarray(np.copysign(np.sqrt(self.loss(residuals**2)[0]), residuals))

    def cost(self, residuals: Floats) -> float:
        cost = residuals @ residuals if self.loss is None else self.loss(residuals**2)[0].sum()
        return float(np.fmin(cost, math.inf))

    def unit(self, cost: float) -> float:
        """Return by how much a cost rises at one standard error, going by the scatter."""
        return max(cost / self.freedom, self.exact_cost)

    @property
    def exact_cost(self) -> float:
        """The cost below which residuals are only rounding."""
        return float(exact_cost(self.flat_cost, self._signal, self.precision))

    def per_observation(self, residuals: Floats) -> Floats:
        """Return one number for each observation, with outliers tamed as the loss tames them."""
        if self.loss is not None:
            residuals = residuals * self.loss(residuals**2)[1]
        return (
            residuals.reshape(2, -1).sum(axis=0)
            if self.model.data.y.dtype.kind == "c"
            else residuals
        )

    def sample(self, signal: Floats, rng: Generator) -> FitData | None:
        """Return a sample that favours where `signal` stands out, weighted to make up for that."""
        if not self.sampled:
            return None
        chances = signal - middle(signal)
        chances *= 1 / (np.abs(chances).max() + 1e-300)
        np.square(np.square(chances, out=chances), out=chances)
        chances += 2 * chances.mean() + 1e-300
        totals = chances.cumsum()
        marks = (np.arange(_SAMPLE) + rng.random(_SAMPLE)) * (totals[-1] / _SAMPLE)
        rows, counts = np.unique(totals[:-1].searchsorted(marks), return_counts=True)
        return self.model.data.sample(rows, np.sqrt(counts * totals[-1] / _SAMPLE / chances[rows]))

    def survey(self, starts: Starts, seeds: Floats, rng: Generator, broadcast: bool) -> bool:
        """Learn how the model may be called; return whether it gave numbers anywhere."""
        model, data = self.model, self.model.data
        self.sampled = data.counted(data.y.ravel()).size > _MANY
        self.sampled = (
            self.sampled and not data.is_correlated and self._is_pointwise(starts, seeds, rng)
        )
        data = self._plain_sample(rng) if self.sampled else data
        points, values = self._sound_points(starts, seeds, data)
        if not len(points):
            return False
        if not isinstance(data.x, np.ndarray):  # pandas takes a hundred times as long as NumPy
            arrays = data._replace(x=as_arrays(data.x))
            if agree(model.plain_values(points[:2], arrays), values[:2]):
                model.data, data = model.data._replace(x=as_arrays(model.data.x)), arrays
        if broadcast and data.y.size * len(points) < 2**21:
            again = np.arange(max(len(points), 2)) % len(points)
            model.learn_to_broadcast(points[again], values[again], data)
        if model.broadcasts and not self.parameters.is_guessed:
            points = np.vstack([points, starts.draw(_BROADCAST_POINTS - len(points))])
        self._witnesses, self.surveyed = points, data
        self._far = 1e3 * starts.size * max([1.0, *(max(a.span, 1 / a.span) for a in self.axes)])
        self.reconsider(points[0])
        return True

    def reconsider(self, point: Floats) -> None:
        """Measure the precision at a point, and test linearity there first."""
        curves = partial(self.model.curves, data=self.surveyed)
        bounds = np.array([self.parameters.lower, self.parameters.upper])
        self.precision = measure_precision(curves, point, *bounds)
        if (point != self._witnesses[0]).any():
            self._witnesses = np.vstack([point, self._witnesses])
        at_once = max(1, _SAMPLE * self.model.broadcasts // self.surveyed.y.size)
        self.linear = find_linear(
            curves, self._witnesses, bounds, self._far, self.precision, at_once
        )

    def remeasure(self, point: Floats) -> None:
        """Measure the precision anew. At a point drawn by chance it may be far from the fit's."""
        curves = partial(self.model.curves, data=self.surveyed)
        self.precision = measure_precision(
            curves, point, self.parameters.lower, self.parameters.upper
        )

    def roughness(self, points: Floats) -> Floats:
        """Return how much steeper each curve is at the observations than from one to the next.

        That is at most pi / 2 for a wave that the observations resolve, and more for its aliases.
        It is 0 if the model takes no other x than the data's.
        """
        data, roughness = self.model.data, np.zeros(len(points))
        if not self._has_predictors:
            return roughness
        values = data.counted(self.model.values(points, data))
        for axis in self.axes:
            if axis.span < _FEWEST_STEPS * axis.step:
                continue
            shift = max(_SHIFT, 10 * math.sqrt(self.precision)) * axis.step
            slopes = data.counted(self.model.values(points, data.shifted(axis.position, shift)))
            slopes -= values
            steep = np.linalg.norm(slopes, axis=1) * axis.step / shift
            del slopes
            rises = np.linalg.norm(np.diff(values[:, axis.order]), axis=1)
            roughness = np.fmax(roughness, steep / (rises + 1e-300))
        return roughness

    def _plain_sample(self, rng: Generator) -> FitData:
        data = self.model.data
        count = data.y.size if data.used is None else int(data.used.sum())
        self._rows = np.unique(rng.integers(count, size=_SAMPLE))
        return data.sample(self._rows, np.ones(len(self._rows)))

    def _is_pointwise(self, starts: Starts, seeds: Floats, rng: Generator) -> bool:
        """Tell whether the model gives a sample the values that it has among all the data."""
        model, sample = self.model, self._plain_sample(rng)
        points, values = self._sound_points(starts, seeds, sample, rounds=3)
        model.first_error = None
        for point, part in zip(points[:2], values):
            whole = model.data.counted(model.plain_values(point[None], model.data))[:, self._rows]
            if not agree(whole, part[None]):
                return False
        return bool(len(points))

    def _sound_points(
        self, starts: Starts, seeds: Floats, data: FitData, rounds: int = _MOST_TRIALS
    ) -> tuple[Floats, np.ndarray]:
        """Return a few points where the model gives numbers, and those. Flat curves come last."""
        points, tables = [], []
        for trial in range(rounds):
            near_guess = trial < rounds / 2
            drawn = (
                starts.around(starts.guess, _TRIAL_POINTS)
                if near_guess
                else starts.draw(_TRIAL_POINTS)
            )
            drawn = drawn if trial else np.vstack([seeds[:1], drawn])
            values = self.model.plain_values(drawn, data)
            self.model.settle_work()
            sound = np.abs(data.counted(values)).max(axis=1) < 1e100
            points.append(drawn[sound])
            tables.append(values[sound])
            table = data.counted(np.concatenate(tables))
            spreads = np.abs(table - table[:, :1]).max(axis=1)
            varies = spreads > 1e-3 * np.abs(table).max(axis=1)
            if varies.sum() >= 3 or len(table) >= 3 * _TRIAL_POINTS or self.model.exhausted:
                break
        order = np.argsort(~varies, kind="stable")[: _TRIAL_POINTS + 1]
        return np.concatenate(points)[order], np.concatenate(tables)[order]

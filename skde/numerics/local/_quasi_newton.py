"""BFGS with a line search, for a value within bounds.

Variables that the gradient presses against a bound are held there, and the others follow the
quasi-Newton direction. The line search fits parabolas, and tries several lengths at once if a
batch has free slots. Above 80 variables the inverse Hessian is kept in limited-memory form. See
Nocedal and Wright, Numerical Optimization (2006), chapters 3, 6 and 7.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from skde.numerics import EPS, Floats

from ._problem import Iterate, LocalProblem, Step

_MOST_DENSE = 80  # variables
_MOST_PAIRS = 20
_MOST_GROWTH = 10.0
_FIRST_LENGTHS = (1.0, 0.4, 2.5, 0.1)
_MOST_TRIES = 10
_SHORT = 0.3  # a step length that shows the model to be poor
_CLOSE_ENOUGH = 0.4  # a relative gap between the best and the predicted length that ends the search
_MOST_SHORTFALL = 5  # with exact gradients a step is cheap, and may be this many times too short
_FIRST_SHARE = 0.1  # of the scale: the first step if no curvature is known
_LEVEL = 1e-4  # an exact gradient's effect over the scale at a minimum, as a share of the decrease

Try = tuple[float, float]  # a step length, and the change in value there


@dataclass(eq=False)
class QuasiNewton:
    """The BFGS model, and the line search under way.

    Two-sided differences measure each variable's second derivative. That sets the first step, and
    the size and the bias of one-sided differences, so that the units of the variables and of the
    objective do not matter.
    """

    needs_curvatures: ClassVar[bool] = True
    curvatures: Floats  # the second derivative along each variable
    inverse: InverseHessian | None = None
    learned: InverseHessian | None = None  # `inverse` before errors dominated, for a warm start
    second_difference: float = 0.0  # the largest among the latest two-sided probes
    last_step: Floats | None = None
    direction: Floats = field(default_factory=lambda: np.empty(0))
    # The step lengths of the `trials`, as multiples of `direction`.
    lengths: list[float] = field(default_factory=list)
    tried: list[Try] = field(default_factory=list)
    trials: Floats = field(default_factory=lambda: np.empty(0))
    chosen: int = -1
    exact: bool = False  # the gradients are the caller's, so no curvature is measured

    @property
    def agreed(self) -> bool:
        return min(self.tried, key=lambda each: each[1])[0] >= _SHORT

    def probe_sizes(self, problem: LocalProblem, here: Iterate) -> Floats:
        stiffness = np.abs(self.curvatures)
        if here.is_noisy:  # where the errors hide a curvature, the slope says how far to reach
            length = here.length
            stiffness = np.maximum(stiffness, np.abs(here.slopes[:, 0] * length).mean() / length**2)
        return 3 * np.sqrt(here.errors(problem.value)[0] / stiffness)

    def basis(self) -> Floats | None:
        if self.inverse is None or self.inverse.inverse.ndim < 2:
            return None
        triangle, failed = lapack.dpotrf(self.inverse.inverse)
        return None if failed else np.asarray(triangle)

    def learn(
        self,
        problem: LocalProblem,
        here: Iterate,
        slopes: Floats,
        curvatures: Floats | None,
        steps: Floats | None,
    ) -> None:
        if curvatures is None or steps is None:
            self._learn_exactly(here, slopes)
            return
        gradient, curvature = slopes[:, 0], curvatures[:, 0]
        if len(steps) == 1:
            gradient = gradient - 0.5 * self.curvatures * steps[0]
        else:
            least = 8 * here.errors(problem.value)[0] / steps[0] ** 2
            # A curvature that the errors hide is no larger, so the next probe reaches further.
            known = self.curvatures
            hidden = np.minimum(np.abs(known), least / 4) if here.is_noisy else known
            self.curvatures = np.where(np.abs(curvature) > least, curvature, hidden)
            self.second_difference = float((np.abs(self.curvatures) * steps[0] ** 2).max())
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        if self.inverse is not None and self.last_step is not None and len(steps) == 1:
            change = np.where(self.last_step != 0, gradient - here.slopes[:, 0], 0.0)
            self.inverse = self.inverse.updated(self.last_step, change)
        here.slopes, self.last_step = gradient[:, None], None

    def _learn_exactly(self, here: Iterate, slopes: Floats) -> None:
        step, self.last_step, self.exact = self.last_step, None, True
        if self.inverse is not None and step is not None:
            change = slopes[:, 0] - here.slopes[:, 0]
            self.curvatures = np.abs(change) / here.scale / np.abs(step / here.scale).max()
            change = np.where(step != 0, change, 0.0)
            self.inverse = self.inverse.rescaled(step, change).updated(step, change)
        here.slopes = slopes

    def begin_step(self, problem: LocalProblem, here: Iterate, afresh: bool) -> Step:
        gradient = here.slopes[:, 0]
        if (self.inverse is None or afresh) and self.exact:
            stiffness = np.abs(gradient * here.scale).max() / _FIRST_SHARE or 1.0
            self.inverse = InverseHessian.diagonal(here.scale**2 / stiffness, guessed=True)
        elif self.inverse is None or afresh:
            stiffness = np.maximum(np.abs(self.curvatures), np.abs(gradient) / here.scale)
            self.inverse = InverseHessian.diagonal(np.where(stiffness > 0, 1 / stiffness, 0.0))
        at_lower, at_upper = here.point <= problem.lower, here.point >= problem.upper
        held = (at_lower & (gradient > 0)) | (at_upper & (gradient < 0))
        direction = -self.inverse.solve(np.where(held, 0.0, gradient))
        direction[held | (at_lower & (direction < 0)) | (at_upper & (direction > 0))] = 0.0
        direction /= max(1.0, np.abs(direction / here.scale).max())
        if not _least_gain(here) < -(direction @ gradient) < np.inf:
            return Step.STATIONARY
        self.direction, self.tried = direction, []
        return self._try(here, list(_FIRST_LENGTHS[: 1 + problem.batch_size // 2]))

    def take_results(
        self, problem: LocalProblem, here: Iterate, points: Floats, outputs: Floats
    ) -> Step:
        rises = outputs[:, 0] - here.value
        row, lowest = int(rises.argmin()), min([0.0, *(rise for _, rise in self.tried)])
        if not self.tried and rises[0] < 0.6 * rises[row]:
            row = 0  # prefer the full quasi-Newton step if it is nearly as good
        self.chosen = row if rises[row] < lowest else -1
        self.tried += zip(self.lengths, rises.tolist())
        slope = float(self.direction @ here.slopes[:, 0])
        lengths = _next_lengths(self.tried, slope, _least_gain(here), len(self.lengths))
        length, rise = min(self.tried, key=lambda each: each[1])
        if lengths and not (self.exact and rise < 0 and lengths[0] < _MOST_SHORTFALL * length):
            return self._try(here, lengths)
        return Step.TAKEN if min(lowest, rises[row]) < 0 else Step.FAILED

    def moved(self, problem: LocalProblem, here: Iterate, point: Floats, outputs: Floats) -> bool:
        self.last_step = point - here.point
        here.scale = np.maximum(here.scale, problem.scale_at(point))
        if here.value - outputs[0] > 1e4 * here.errors(problem.value)[0]:
            self.learned = self.inverse
        return False

    def effects(self, problem: LocalProblem, here: Iterate) -> Floats:
        return (np.abs(here.slopes[:, 0]) + np.abs(self.curvatures) * here.scale) * here.scale

    def is_smooth(self, problem: LocalProblem, here: Iterate, decrease: float) -> bool:
        if self.exact:
            gradient = here.slopes[:, 0]
            held = np.where(gradient > 0, here.point <= problem.lower, here.point >= problem.upper)
            return bool((np.abs(gradient * here.scale)[~held] < _LEVEL * decrease).all())
        # At a kink the probes rise in proportion to their size, far more than they were sized for.
        # Probes that have shrunk to fit it show a curvature out of all proportion instead.
        sharpness = (np.abs(self.curvatures) * here.magnitude**2).max()
        level = self.second_difference <= 1e5 * here.errors(problem.value)[0] + 1e-16 * decrease
        return bool(level and decrease > 0 and sharpness <= 1e8 * decrease)

    def _try(self, here: Iterate, lengths: list[float]) -> Step:
        self.lengths = lengths
        self.trials = here.point + np.multiply.outer(lengths, self.direction)
        return Step.TRYING


def _least_gain(here: Iterate) -> float:
    return max(2 * EPS * abs(here.value), float(here.noise[0]) / 2)


@dataclass(frozen=True, eq=False)
class InverseHessian:
    """A matrix in few dimensions; in many, a diagonal and the latest steps (L-BFGS)."""

    inverse: Floats
    pairs: list[tuple[Floats, Floats, float]] = field(default_factory=list)
    guessed: bool = False  # `inverse` rests on no curvature

    @classmethod
    def diagonal(cls, inverse: Floats, guessed: bool = False) -> InverseHessian:
        return cls(np.diag(inverse) if len(inverse) <= _MOST_DENSE else inverse, [], guessed)

    def rescaled(self, step: Floats, change: Floats) -> InverseHessian:
        """Size a guess by the curvature along a step (Nocedal and Wright, 6.20 and 7.20)."""
        image = self.inverse @ change if self.inverse.ndim == 2 else self.inverse * change
        factor = (step @ change) / (change @ image)
        if not (self.guessed and 0 < factor < np.inf):
            return self
        inverse = factor * self.inverse
        if inverse.ndim == 1:  # the diagonal of the BFGS update (Gilbert and Lemaréchal, 1989)
            moves = step / inverse
            curvatures = 1 / inverse + change**2 / (step @ change) - moves**2 / (moves @ step)
            inverse = np.where(curvatures > 0, 1 / curvatures, inverse)
        return replace(self, inverse=inverse)

    def updated(self, step: Floats, change: Floats) -> InverseHessian:
        """Take in the `change` of the gradient over a `step`, if it shows upward curvature."""
        product = step @ change
        if not 0 < product < np.inf:
            return self
        if self.inverse.ndim == 1:
            pair = step, change, float(product)
            return replace(self, pairs=[*self.pairs[1 - _MOST_PAIRS :], pair])
        image = self.inverse @ change
        # BFGS is slow to correct steps that are too short, so scale up first (Al-Baali, 1998).
        growth = float(np.fmin(np.fmax(product / (change @ image), 1.0), _MOST_GROWTH))
        image *= growth
        half = np.multiply.outer(step / product, (1 + change @ image / product) / 2 * step - image)
        return InverseHessian(growth * self.inverse + half + half.T)

    def solve(self, gradient: Floats) -> Floats:
        """Return the inverse Hessian times `gradient`."""
        if self.inverse.ndim == 2:
            return self.inverse @ gradient
        weights = []
        for step, change, product in reversed(self.pairs):
            weights.append(step @ gradient / product)
            gradient = gradient - weights[-1] * change
        result = self.inverse * gradient
        for step, change, product in self.pairs:
            result += (weights.pop() - change @ result / product) * step
        return result


def _next_lengths(tried: list[Try], slope: float, least_gain: float, most: int) -> list[float]:
    """Return the lengths to try next, or none to end the search. `slope` is at length 0."""
    tried, rounds = sorted(tried), len(tried) / most
    place = min(range(len(tried)), key=lambda index: tried[index][1])
    length, rise = tried[place]
    if rounds >= _MOST_TRIES:
        return []
    if rise >= 0:
        length, rise = tried[0]
        if -slope * length <= least_gain:
            return []
        guess = min(max(_tangent_vertex(slope, length, rise), 0.1 * length), 0.5 * length)
        return [guess / 4**power for power in range(most)]
    if most > 2:  # with so many lengths tried at once, another round is not worth its points
        return []
    line, longest = [(0.0, 0.0), *tried], place == len(tried) - 1
    if not place:
        guess = _tangent_vertex(slope, length, rise)
    else:
        guess = _vertex(*(line[-3:] if longest else line[place : place + 3]))
    guess = min(guess, 8 * length)
    bracketed = not longest and (len(tried) > 2 or guess >= tried[place + 1][0])
    return [] if bracketed or abs(guess / length - 1) < _CLOSE_ENOUGH else [guess]


def _tangent_vertex(slope: float, length: float, rise: float) -> float:
    """Return the lowest place of the parabola with `slope` at 0 and `rise` at `length`."""
    curvature = rise - slope * length
    return -slope * length**2 / (2 * curvature) if curvature > 0 else math.inf


def _vertex(a: Try, b: Try, c: Try) -> float:
    """Return the lowest place of the parabola through three points; inf if it has none."""
    if not a[0] < b[0] < c[0]:
        return b[0]
    left, right = (b[1] - a[1]) / (b[0] - a[0]), (c[1] - b[1]) / (c[0] - b[0])
    if not 0 < right - left < math.inf:
        return math.inf
    return (a[0] + b[0]) / 2 - left * (c[0] - a[0]) / (2 * (right - left))
